"""The correlations of the binary responses that a probit implies, and their Fréchet-Hoeffding bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from spatbin_jax.geometry.distances import evenly
from spatbin_jax.geometry.pairs import PairFinder
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.numerics.tetrachoric import threshold_covariance
from spatbin_jax.wording import measure

_ALL_PAIRS_UP_TO = 1000


def _pairs(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs; or of many sites, each with its nearest, and all pairs of an even spread."""
    spread = evenly(len(coords), _ALL_PAIRS_UP_TO if len(coords) <= _ALL_PAIRS_UP_TO else 500)
    first, second = (spread[index] for index in np.triu_indices(len(spread), 1))
    if len(spread) == len(coords):
        return first, second
    near = PairFinder(coords).nearest(1)
    fresh = ~(np.isin(near.first, spread) & np.isin(near.second, spread))
    return np.r_[first, near.first[fresh]], np.r_[second, near.second[fresh]]


def implied_correlations(field: Field, params: Mapping[str, Any], sites: Sites) -> dict[str, np.ndarray]:
    first, second = _pairs(sites.coords)
    axes = sites.geometry.local_axes(sites.coords, sites.coords).T
    gaps = axes[:, first] - axes[:, second]
    latent = field.variance(params) * field.correlation_at(params, gaps)
    predictor = sites.predictor(params["beta"])
    yes, no = special.log_ndtr(predictor), special.log_ndtr(-predictor)
    odds, spread = yes - no, np.exp((yes + no) / 2)
    covariance = threshold_covariance(predictor[first], predictor[second], np.arcsin(latent))
    lowest, highest = (np.exp(-np.abs(odds[first] + side * odds[second]) / 2) for side in (1, -1))
    # The quadrature's error must not carry a correlation past its bound.
    correlation = np.minimum(covariance / np.maximum(spread[first] * spread[second], 1e-300), highest)
    found = {"first": first, "second": second, "distance": np.linalg.norm(gaps, axis=0), "latent": latent}
    return found | {"correlation": correlation, "lower_bound": -lowest, "upper_bound": highest}


def describe_correlations(found: Mapping[str, np.ndarray], sites: Sites) -> tuple[str, dict[str, float]]:
    details = {}
    for name, pair in (("largest", np.argmax(found["correlation"])), ("smallest", np.argmin(found["correlation"]))):
        details[f"{name}_correlation"] = float(found["correlation"][pair])
        details[f"{name}_correlation_distance"] = float(found["distance"][pair])
    largest, near, smallest, far = details.values()
    among = "" if len(sites) <= _ALL_PAIRS_UP_TO else ", among nearest neighbours and a sample of other pairs,"
    return (
        f"The responses' correlations{among} run from {largest:.3f} (at a distance of {measure(near, sites.unit)}) "
        f"to {smallest:.3f} (at {measure(far, sites.unit)})."
    ), details
