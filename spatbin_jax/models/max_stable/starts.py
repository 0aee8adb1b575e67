"""Where the search begins."""

import numpy as np

from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.regression import independence_fit
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites


def starting_coefficients(sites: Sites, shape: float) -> np.ndarray:
    """Coefficients that mimic a logistic regression under this link, adjusted so that every response is possible."""
    rate = np.logaddexp(0, sites.predictor(independence_fit(sites).beta))

    def nearest_to(rate: np.ndarray) -> np.ndarray:
        target = np.log(rate) if shape == 0 else -np.expm1(-shape * np.log(rate)) / shape
        return np.linalg.lstsq(sites.X, target - sites.offset)[0]

    beta, flat = nearest_to(np.maximum(rate, 1e-8)), nearest_to(np.full(len(sites), rate.mean()))
    return next(
        (
            one
            for one in (flat + (beta - flat) / 2**k for k in range(10))
            if np.all(shape * sites.predictor(one) < 0.99)
        ),
        flat,
    )


def starting_points(space: Space, beta: np.ndarray, settings: Settings) -> list[np.ndarray]:
    """Few events can suit a narrow kernel or a wide one, so a free bandwidth is started three times."""
    start = settings.start(space.start(beta))
    if settings.near is not None or "bandwidth" in {**settings.fixed, **settings.initial}:
        return [start]
    return [start + change * (np.arange(len(start)) == space.index("bandwidth")) for change in (0, -0.7, 0.7)]
