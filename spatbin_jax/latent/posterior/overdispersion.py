"""A score test for differences between locations that are independent of each other, beside the field.

Each location's responses act as one noisy measurement of its latent effect, so this is the test of a Gaussian model.
"""

from typing import Any

import numpy as np
from scipy import special

from spatbin_jax.geometry.distances import clusters
from spatbin_jax.inference.structure import TIME
from spatbin_jax.latent.covariance.draws import matrices_of
from spatbin_jax.latent.layout.units import distinct
from spatbin_jax.latent.observations.visits import dense
from spatbin_jax.latent.posterior.effects import Posterior
from spatbin_jax.runtime.devices import dense_bucket

_MOST_LOCATIONS, _STEP = 800, 1e-4

# The locations must outnumber the coefficients by this many, or the coefficients have absorbed their differences.
_FEWEST_SPARE = 10

# If the field's own parameters can imitate all but this share of such differences, there is nothing left to test.
_LEAST_LEFT = 1e-3


def overdispersion_p_value(given: Posterior) -> float | str:
    """One-sided; or why there is none. For large data it rests on one compact part of the region.

    With times, the differences are those of each location at each time.
    """
    inputs, params = given.conditioner.inputs, given.estimate.params
    labels = clusters(inputs["position"], -(-len(inputs["position"]) // _MOST_LOCATIONS))
    precision, shift, by_design = given.sums
    used = np.flatnonzero((labels == np.argmax(np.bincount(labels, precision))) & (precision > 0))

    def covariance(**changes: Any) -> np.ndarray:
        padded = np.resize(used, (1, dense_bucket(len(used))))  # so that data of like size share compiled code
        return matrices_of(given.model.covariance, {**params, **changes}, inputs, padded)[0, : len(used), : len(used)]

    design = dense(by_design[used]) / precision[used, None]
    design = design[:, design.any(axis=0)]
    place = distinct({name: inputs[name][used] for name in ("position", TIME) if name in inputs})[1]
    if place.max() + 1 - design.shape[1] < _FEWEST_SPARE:
        return "There are too few locations beside the coefficients."
    field = covariance()
    inverse = np.linalg.inv(field + np.diag(1 / precision[used]))
    # The fitted coefficients have absorbed a part of the measurements, which is taken out of the test.
    weighted = inverse @ design
    inverse -= weighted @ np.linalg.pinv(design.T @ weighted, hermitian=True) @ weighted.T
    # The field's own size is covered by the whole covariance's scale, together with the other terms' variances.
    shapes = [name for name in given.model.covariance.domains if name not in ("variance", "nugget")]
    slopes = [(covariance(**{name: params[name] * (1 - _STEP)}) - field) / _STEP for name in shapes]
    changes = [1.0 * (place[:, None] == place), field, *slopes]
    residuals = inverse @ (shift[used] / precision[used])
    products = [inverse @ change for change in changes]
    scores = [residuals @ change @ residuals - np.trace(one) for change, one in zip(changes, products, strict=True)]
    covariances = np.array([[2 * np.sum(one * other.T) for other in products] for one in products])
    # What the field's parameters could explain by moving is taken out too.
    contrast = np.r_[1, -np.linalg.lstsq(covariances[1:, 1:], covariances[1:, 0])[0]]
    variance = contrast @ covariances @ contrast
    if not variance > _LEAST_LEFT * covariances[0, 0]:
        return "The model's own terms already let each location differ."
    # Where a few close pairs carry the test, the score is skewed. A chi-squared with the same skewness gives its tail.
    combined, score = np.tensordot(contrast, products, 1), contrast @ scores / np.sqrt(variance)
    skewness = 8 * np.sum(combined @ combined * combined.T) / variance**1.5
    df = 8 / max(skewness, 0.01) ** 2
    return float(special.chdtrc(df, max(df + score * np.sqrt(2 * df), 0)))
