"""The GEV link and the positive-stable law. `xp` is NumPy or jax.numpy."""

from typing import Any

import jax.numpy as jnp
import numpy as np


def gev_log_rate(predictor: Any, shape: Any, xp: Any = jnp) -> Any:
    """log(1/z), where z = (1 - shape × predictor)^(1/shape) and P(yes) = 1 - exp(-1/z). Infinite past the support."""
    predictor = xp.clip(predictor, -1e30, 1e30)
    u = shape * predictor
    small, inside = xp.abs(u) < 1e-3, u < 1
    safe = xp.where(small | ~inside, 0.5, u)
    ratio = xp.where(
        small, sum(xp.where(small, u, 0) ** power / (power + 1) for power in range(7)), -xp.log1p(-safe) / safe
    )
    return xp.where(u >= 1, xp.where(predictor > 0, np.inf, -np.inf), predictor * ratio)


def gev_probability(predictor: Any, shape: Any = 0.0, xp: Any = jnp) -> Any:
    """P(yes) under the GEV link: the complementary log-log at shape 0, and exactly 0 or 1 past the support."""
    return -xp.expm1(-xp.exp(xp.minimum(gev_log_rate(predictor, shape, xp), 50)))


def log_positive_stable(alpha: Any, angle: Any, log_exponential: Any, xp: Any = jnp) -> Any:
    """The logarithm of a variable with Laplace transform exp(-s^alpha), by Kanter's representation.

    `angle` is uniform on (0, π), and exp(log_exponential) is a standard exponential.
    """
    rest = xp.maximum(1 - alpha, 1e-30)
    tail = xp.log(xp.sin(rest * angle)) - log_exponential
    return xp.log(xp.sin(alpha * angle)) + (rest * tail - xp.log(xp.sin(angle))) / alpha


def draw_log_positive_stable(alpha: Any, size: Any, rng: np.random.Generator) -> np.ndarray:
    return log_positive_stable(alpha, np.pi * (1 - rng.random(size)), np.log(rng.exponential(size=size)), np)
