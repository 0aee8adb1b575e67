"""Where the search for a field's parameters begins."""

from collections.abc import Callable

import numpy as np

from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.whole_prior import WholePrior
from spatbin_jax.latent.fitting.objectives import Searched

_DECADES_APART = 1.5  # of the ranges from which a search starts


def centre_angle(space: Space, start: np.ndarray, value_at: Callable[[np.ndarray], float]) -> tuple[Space, np.ndarray]:
    """Centre the search for a free angle on the best of four directions, since an angle has no natural ends.

    A prior on the angle has centred it already.
    """
    if not any(one.name == "angle" and not one.fixed and one.prior is None for one in space.spatial):
        return space, start
    index = space.index("angle")
    starts = [np.where(np.arange(len(start)) == index, angle, start) for angle in (0.0, 45.0, 90.0, 135.0)]
    best = max(starts, key=lambda theta: np.nan_to_num(value_at(theta), nan=-np.inf))
    return space.having(Parameter("angle", best[index], best[index] - 90, best[index] + 90)), best


def ranges_to_try(parameter: Parameter, sites: Sites) -> list[float]:
    """A user's prior may raise a peak of its own, anywhere between the sites' spacing and its median."""
    if not isinstance(prior := parameter.prior, WholePrior):
        return []
    first, last = np.clip([sites.scales.spacing, float(prior.quantiles(0.5))], parameter.lower, parameter.upper)
    steps = int(np.ceil(abs(np.log10(last / first)) / _DECADES_APART))
    return np.geomspace(first, last, 1 + steps).tolist()


def backed_off(objective: Searched, space: Space, start: np.ndarray) -> np.ndarray:
    """A smooth field with no nugget is singular to rounding at long ranges, so start where it is not."""
    start = np.clip(start, *space.bounds)
    if not any(one.name == "range" for one in space.spatial):
        return start
    index = space.index("range")
    while not np.isfinite(objective(start)[0]) and start[index] > space.bounds[0][index] + 0.7:
        start[index] -= 0.7
    return start


def starting_point(objective: Searched, space: Space, start: np.ndarray) -> tuple[Space, np.ndarray]:
    """The space to search and the point to start from. The objective is told of that space's limits."""
    trial = objective.roughest()
    start = backed_off(trial, space, start)
    space, start = centre_angle(space, start, lambda theta: trial(theta)[0])
    objective.space, objective.bounds, objective.warm = space, space.bounds, trial.warm
    return space, start
