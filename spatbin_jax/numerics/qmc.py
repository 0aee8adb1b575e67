"""Randomised Sobol points."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@functools.lru_cache(maxsize=8)
def _net(dimensions: int, count: int) -> np.ndarray:
    from scipy.stats import qmc

    # One fixed scramble evens out the high dimensions; the randomness comes from the shifts.
    points = qmc.Sobol(dimensions, bits=32, rng=0).random_base2((count - 1).bit_length())[:count]
    return (points.T * 2.0**32).astype(np.uint32)


def antithetic_sobol(key: Array, dimensions: int, randomisations: int, pairs: int, dtype: Any) -> Array:
    """(dimensions, randomisations, 2 × pairs) points inside the unit cube: digital shifts, with their mirrors."""
    digits = _net(dimensions, pairs)[:, None, :] ^ jax.random.bits(key, (dimensions, randomisations, 1), jnp.uint32)
    kept = min(32, int(jnp.finfo(dtype).nmant) - 1)
    points = ((digits >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept
    return jnp.concatenate([points, 1 - points], axis=2)
