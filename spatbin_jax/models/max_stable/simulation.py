"""Drawing responses from the max-stable model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from spatbin_jax.geometry.knots import nearest_knots
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.max_stable.assumptions import Assumptions, MaxStableChoices
from spatbin_jax.models.max_stable.data import log_weights
from spatbin_jax.numerics.extremes import draw_log_positive_stable, gev_log_rate


def draw_responses(
    model: Assumptions,
    params: Mapping[str, Any],
    choices: MaxStableChoices | None,
    sites: Sites,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    knots, params = model.knot_positions(sites, choices), model.with_shape(params)
    near = nearest_knots(sites.coords, knots, model.nearest)
    index, weights = near.index, log_weights(params, near, np) / params["alpha"]
    rates = gev_log_rate(sites.predictor(params["beta"]), params.get("shape", 0.0), np) / params["alpha"]
    found = []
    for size in map(len, np.array_split(np.arange(count), min(count, 1 + count * index.size // 2_000_000))):
        effects = draw_log_positive_stable(params["alpha"], (size, len(knots)), rng)
        hazard = np.exp(np.minimum(rates + special.logsumexp(effects[:, index] + weights, axis=2), 50))
        found.append(rng.binomial(sites.trials.astype(int), -np.expm1(-hazard)))
    return np.concatenate(found)
