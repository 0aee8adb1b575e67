"""Profile likelihoods: the one profiler, and the intervals that it gives."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from spatbin_jax.errors import ConvergenceWarning, warn
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.settings import Refit, Settings
from spatbin_jax.wording import measure


class Profiler:
    """Refits with one spatial parameter held at each of several values."""

    def __init__(self, fit: Callable[[Settings], Estimate], settings: Settings, name: str) -> None:
        self._fit, self._settings, self.name = fit, settings, name
        self.fits: dict[float, Estimate] = {}

    def held_at(self, value: float) -> Settings:
        return replace(self._settings, fixed={**self._settings.fixed, self.name: value})

    def visit(self, value: float, near: Estimate | None) -> Estimate:
        """The fit at this value. It starts from the fit `near`, and keeps its choices so that the heights compare."""
        refit = self._settings.refit if near is None else Refit(near.choices, near.optimum.theta)
        self.fits[value] = self._fit(replace(self.held_at(value), refit=refit))
        return self.fits[value]

    def warn_of_failures(self) -> None:
        if failed := [measure(value) for value, fit in self.fits.items() if fit.optimum.failure]:
            warn(
                f"The profile did not converge at {self.name} = {', '.join(failed)}; it may be low there.",
                ConvergenceWarning,
            )


def profile_interval(points: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
    """The outermost crossings of the likelihood-ratio threshold, or the ends of `points`, which are sorted.

    Between points, the root of the fall is taken as linear, which is exact for a parabola.
    """
    root, threshold = np.sqrt(2 * (values.max() - values)), special.ndtri((1 + level) / 2)
    first, last = np.flatnonzero(root <= threshold)[[0, -1]]
    pairs = [first, max(first - 1, 0)], [last, min(last + 1, len(points) - 1)]
    return np.array([np.interp(threshold, root[pair], points[pair]) for pair in pairs])


def best_on_grid(fit: Callable[[Settings], Estimate], settings: Settings, name: str, grid: Sequence[float]) -> Estimate:
    """The best of the fits at each value of a positive parameter. Its standard errors take that value as known."""
    profiler, near = Profiler(fit, settings, name), None
    for value in grid:
        near = profiler.visit(value, near)
    profiler.warn_of_failures()
    heights = np.array([one.optimum.value for one in profiler.fits.values()])
    peak = grid[int(np.argmax(heights))]
    initial = {name: value for name, value in profiler.fits[peak].params.items() if name != "beta"}
    best = fit(replace(profiler.held_at(peak), initial=initial))
    ends = np.exp(profile_interval(np.log(grid), heights, 0.95))
    note = (
        f"The {name} is the best of {len(grid)} values from {grid[0]:g} to {grid[-1]:g}, with a profile interval. "
        "The other standard errors take it as known."
    )
    counted = best.uncertainty.effective_parameters + 1
    return replace(
        best,
        uncertainty=replace(
            best.uncertainty, intervals={**best.uncertainty.intervals, name: tuple(ends)}, effective_parameters=counted
        ),
        notes=(*best.notes, note),
        details={**best.details, f"{name}_grid": np.array(grid), f"{name}_profile": heights},
    )
