"""The latent likelihood as the optimiser sees it: a function of the coefficients and the spatial parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import linalg

from spatbin_jax.inference.objective import DOUBLE, SINGLE, DifferencedObjective, Objective
from spatbin_jax.inference.optimize import Optimum, one_step_on
from spatbin_jax.inference.parameters import Space
from spatbin_jax.latent.approximations.engine import Engine
from spatbin_jax.latent.layout.batches import Batches, Contributions, Curvature, Sample
from spatbin_jax.latent.layout.blocks import Conditional
from spatbin_jax.latent.layout.data import Responses
from spatbin_jax.latent.layout.signed_curvature import signed_information
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.observations.traced_visits import TracedVisits
from spatbin_jax.latent.observations.visits import Visits
from spatbin_jax.numerics.derivatives import streamed_sum
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.devices import over_blocks

# Each sample of blocks is this many times the last, and the first has at least this many.
_GROWTH, _FEWEST_SAMPLED = 8, 100

# Squared distances from the maximum, in standard errors. From the first, a Newton step lands within the second.
_LAST_STEP, _ACCURACY = 0.05, 1e-3
# The share by which a measured curvature may be wrong.
_CURVATURE_ERROR = 0.05

# The spatial parameters' errors are known to about a twentieth from the first number of blocks, which will do for a
# search, and to about a hundredth from the second.
_ENOUGH_FOR_A_SEARCH, _ENOUGH_FOR_ERRORS = 384, 1024

# How the curvature in the coefficients changes is known as well from this many, if each coefficient has a few rows.
_ENOUGH_FOR_CHANGES, _COEFFICIENTS_A_BLOCK = 128, 4


class Searched(Objective, ABC):
    """What the searches and the fitter need of a latent likelihood, however it is laid out."""

    engine: Engine
    space: Space
    bounds: tuple[np.ndarray, np.ndarray]
    data: Responses
    tolerance: float  # the squared distance from the maximum, in standard errors, at which a search may stop
    warm: Any = None  # what a sample of the objective hands on, if it has samples

    @abstractmethod
    def settle_at(self, theta: np.ndarray) -> bool:
        """Make the warm starts those of `theta`, and say whether the iterations converged there."""

    @abstractmethod
    def factors(self, theta: np.ndarray) -> np.ndarray | None:
        """(2, entries), or None if they do not converge."""

    @abstractmethod
    def curvature(self, theta: np.ndarray, spatial: np.ndarray | None = None) -> Curvature:
        """In the coefficients, with the factors held as they are at `theta`, and if given at other `spatial` values."""

    def samples(self) -> Iterator["LatentObjective"]:
        """Cheaper estimates of this objective to climb first, the roughest first."""
        return iter(())

    def search(self, run: Callable[..., Optimum], start: np.ndarray) -> Optimum:
        """The estimate, by `run`, which climbs from a start to within this objective's `tolerance`."""
        return run(start)

    def roughest(self) -> "Searched":
        return next(self.samples(), self)


class LatentObjective(DifferencedObjective, Searched):
    """Solves each block to full precision, and takes the Hessian from differences in every parameter."""

    has_scores = True

    def __init__(self, engine: Engine, batches: Batches, space: Space, visits: Visits | None = None) -> None:
        self.engine, self.batches, self.space, self.data = engine, batches, space, batches.blocks.data
        self.visits = visits
        self.term, self.sample = Conditional(engine, batches.blocks.near), batches.sample()
        super().__init__(replace(space, coefficients=0).flatten(self.term), self.data, None, space.bounds)
        self.warm, self.precision = batches.cold(self.term), SINGLE if batches.dtype == np.float32 else DOUBLE
        # Blocks are an approximation, and each evaluation is dear, so a hundredth of a standard error will do.
        self.tolerance = 1e-4 if len(batches.blocks) > 1 else 1e-8
        self.inner_tolerance, self.latest = 0.0, (np.zeros(0), Contributions(np.zeros(0), np.zeros(0), []))

    @property
    def is_large(self) -> bool:
        return self.sample.size >= _ENOUGH_FOR_A_SEARCH

    def predictor(self, theta: np.ndarray) -> np.ndarray:
        """By entry. For visits, a second column has the log-chance of each site's history."""
        coefficients = theta[: self.data.X.shape[1]]
        linear = self.data.X @ coefficients + self.data.offset
        return linear if self.visits is None else np.column_stack([linear, self.visits.log_histories(coefficients)])

    def _with_designs(self, theta: np.ndarray, by_entry: np.ndarray) -> list[tuple[np.ndarray, Any]]:
        """The scores in each column of the predictor, and that column's gradient in the coefficients."""
        if self.visits is None:
            return [(by_entry, self.data.X)]
        return [
            (by_entry[..., 0], self.data.X),
            (by_entry[..., 1], self.visits.gradients(theta[: self.data.X.shape[1]])),
        ]

    def _contributions(self, theta: np.ndarray, sample: Sample, tolerance: float) -> Contributions:
        spatial, warm = theta[self.space.coefficients :], self.warm[: sample.batches]
        return self.batches.contributions(self.loglik, spatial, self.predictor(theta), tolerance, warm)

    def _total(self, theta: np.ndarray, contributions: Contributions, sample: Sample) -> tuple[float, np.ndarray]:
        entries, total = self.batches.entries[: len(sample.weights)], sample.weights @ contributions.totals
        score = np.zeros(self.data.X.shape[1])
        for by_entry, design in self._with_designs(theta, contributions.by_entry):
            weighted = (by_entry * sample.weights[:, None]).ravel()
            score += np.bincount(entries.ravel() + 1, weighted, len(self.data.sign) + 1)[1:] @ design
        return float(total[0]), np.r_[score, total[1:]]

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        contributions = self._contributions(theta, self.sample, self.inner_tolerance)
        value, gradient = self._total(theta, contributions, self.sample)
        if np.isfinite(value):
            self.warm, self.latest = contributions.warm + self.warm[len(contributions.warm) :], (theta, contributions)
        return value, gradient

    def settle_at(self, theta: np.ndarray) -> bool:
        if not np.array_equal(self.latest[0], theta) and not np.isfinite(self(theta)[0]):
            return False
        self.warm = self.latest[1].warm + self.warm[self.sample.batches :]
        return True

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """(places in the sample's batches, parameters)."""
        self.settle_at(theta)
        contributions, X, entries = self.latest[1], self.data.X, self.batches.entries[: len(self.sample.weights)]
        pieces = np.array_split(np.arange(len(entries)), 1 + entries.size * X.shape[1] // 2_000_000)
        by_term = sum(
            np.concatenate([(by_entry[rows, None] @ design.take(entries[rows], axis=0))[:, 0] for rows in pieces])
            for by_entry, design in self._with_designs(theta, contributions.by_entry)
        )
        return np.hstack([by_term, contributions.totals[:, 1:]])

    def curvature(self, theta: np.ndarray, spatial: np.ndarray | None = None) -> Curvature:
        self.settle_at(theta)
        params = self.space.values(theta if spatial is None else np.r_[theta[: self.space.coefficients], spatial])
        return self._curvature(theta, params, self.warm, self.sample)

    def _curvature(self, theta: np.ndarray, params: Params, warm: list[Any], sample: Sample) -> Curvature:
        X, predictor = self.data.X, self.predictor(theta)
        if self.data.chances is None:
            return self.batches.curvature(self.term, params, X, predictor, warm, sample)
        found = self.batches.posteriors(self.term, params, predictor, warm, sample)
        information = signed_information(self.batches.blocks, found, X, self.visits, theta[: X.shape[1]])
        # The part that comes from whole blocks is not known, so the sandwich may act on all of it.
        return Curvature(information, broad=information)

    def factors(self, theta: np.ndarray) -> np.ndarray | None:
        return self.batches.factors(self.term, self.predictor(theta), self.warm) if self.settle_at(theta) else None

    def rough_information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray | None:
        # Each block is nearly a true conditional likelihood, so its score's square estimates its information.
        if len(self.batches.blocks) < 10 * len(theta):
            return None
        scores = self.scores(theta)
        return (scores.T * self.sample.weights) @ scores

    def traceable(self) -> tuple[Callable[..., Any], Any]:
        # A compiled line search adds the blocks up itself. It runs on one device, so that none waits for another.
        loglik = self.space.flatten(self.term)

        def term(theta: Array, block: Any) -> Array:
            return loglik(theta, block, jax.tree.map(jax.numpy.asarray, self.term.cold(block)))[0]

        loop = partial(over_blocks, size=self.batches.blocks.units.shape[1])

        def total(theta: Array, blocks: Any) -> Any:
            if (visits := self.visits) is not None:
                traced = TracedVisits(visits.y, visits.trials, visits.design, visits.offset, visits.site)
                histories = traced.log_histories(theta[: self.space.coefficients])
                blocks = replace(blocks, chances=blocks.chances.at[..., 0].set(histories[self.batches.blocks.entries]))
            return streamed_sum(term, loop, theta, blocks), None

        return total, (self._with_design,)

    @cached_property
    def _with_design(self) -> Any:
        return jax.device_put(
            self.batches.blocks.stacked(np.arange(len(self.batches.blocks)), self.engine.covariance, design=True)
        )


class LeanObjective(LatentObjective):
    """For many blocks or many coefficients, by expectation propagation.

    It solves each block only as finely as the standard errors need, climbs on a growing sample of blocks, and has the
    curvature in all the coefficients from one pass.
    """

    caution = 1

    def __init__(
        self, engine: Engine, batches: Batches, space: Space, weight: float, visits: Visits | None = None
    ) -> None:
        """`weight` is a typical trial's precision."""
        super().__init__(engine, batches, space, visits)
        self._weight, self._guess = weight, np.zeros((0, 0))
        self._aim_for(_LAST_STEP, _ACCURACY)

    def _aim_for(self, tolerance: float, accuracy: float) -> None:
        """Squared distances in standard errors: at which to stop, and by which the gradient may mislead."""
        # The factors' errors all lean one way after a step, so they add up over the trials where noise would cancel.
        trials = self.data.times.sum()
        self.tolerance, self.inner_tolerance = tolerance, 1.5 * np.sqrt(accuracy * self._weight / trials)
        # Those errors also blur the value, so that near the top a line search must go by the slope.
        self.precision = self.precision._replace(rounding=max(self.precision.rounding, 30 * accuracy / trials))

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        # The first evaluation only points the way.
        with nullcontext() if self.latest[0].size else self.roughly():
            return super().__call__(theta)

    @contextmanager
    def roughly(self) -> Iterator[None]:
        """Solve the blocks less finely, for evaluations that are far from the maximum."""
        usual, self.inner_tolerance = self.inner_tolerance, 5 * self.inner_tolerance
        try:
            yield
        finally:
            self.inner_tolerance = usual

    def search(self, run: Callable[..., Optimum], start: np.ndarray) -> Optimum:
        optimum = run(start)
        if optimum.failure or not self.settle_at(optimum.theta):
            return optimum
        # So short a step is safe without looking, and the factors and scores from before it still serve.
        optimum = one_step_on(optimum, self.bounds)
        self.latest = optimum.theta, self.latest[1]
        return optimum

    def samples(self) -> Iterator[LatentObjective]:
        count = len(self.batches.blocks)
        sizes = [count / _GROWTH**power for power in range(10, 0, -1) if count / _GROWTH**power > _FEWEST_SAMPLED]
        for sample in map(self.batches.sample, sizes or [_FEWEST_SAMPLED]):
            if sample.weights.max() > 2.5:
                part = copy(self)
                part.sample, part.latest = sample, (np.zeros(0), self.latest[1])
                # A sample's own maximum is only this near to that of all the blocks.
                part._aim_for(sample.weights.max(), 0.03 * sample.weights.max())
                yield part
                self.warm, self._guess = part.warm, part._guess
                self.tolerance = max(_LAST_STEP, part._longest_last_step())

    def _longest_last_step(self) -> float:
        """The squared length, in standard errors, of the longest Newton step that may end the search unchecked.

        A step misses the maximum because the curvature was measured on a sample, and because the curvature changes
        along the step. That change is small where the spatial parameters are well determined, as in large data.
        """
        own = slice(self.space.coefficients, None)
        free, spatial = self.space.free[own], self.latest[0][own]
        if not (free.any() and spatial.size and self._guess.size and np.all(np.isfinite(self._guess))):
            return 0.0
        room = np.minimum(spatial - self.bounds[0][own], self.bounds[1][own] - spatial)
        scales = np.minimum(room, 1)[free]
        flattest = np.linalg.eigvalsh(self._guess[np.ix_(free, free)] * np.outer(scales, scales))[0]
        if not flattest > 0:
            return 0.0
        # The squared length d at which the squared error, d (_CURVATURE_ERROR² + d / flattest), reaches _ACCURACY.
        return float(np.roots([1 / flattest, _CURVATURE_ERROR**2, -_ACCURACY]).max())

    def rough_information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray | None:
        if len(self.batches.blocks) < 10 * len(self.space.spatial):
            return None
        self.settle_at(theta)
        scores = self.latest[1].totals[:, 1:]
        self._guess = (scores.T * self.sample.weights) @ scores
        return linalg.block_diag(self.curvature(theta).information, self._guess)

    def information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
        return self.measured(theta, free, rough=False)

    def measured(self, theta: np.ndarray, free: np.ndarray, rough: bool) -> np.ndarray:
        """The information. If `rough`, its rows for the spatial parameters are from fewer blocks."""
        progress.report("Curvature")
        n_coefficients, found = self.space.coefficients, np.zeros((len(theta), len(theta)))
        found[:n_coefficients, :n_coefficients] = self.curvature(theta).information
        if len(moving := n_coefficients + np.flatnonzero(free[n_coefficients:])):
            sample = self._for_changes if rough else self._for_differences
            steps, tolerance = self._steps(theta, moving), self._finer
            moved = [theta + np.bincount(moving, step, len(theta)) for step in steps]
            here, *there = (
                self._total(one, self._contributions(one, sample, tolerance), sample)[1] for one in (theta, *moved)
            )
            rows = np.linalg.solve(steps, here - np.array(there))
            found[moving], found[:, moving] = rows, rows.T
            found[np.ix_(moving, moving)] = (rows[:, moving] + rows[:, moving].T) / 2
        self._guess = found[n_coefficients:, n_coefficients:]
        return found

    @property
    def _for_differences(self) -> Sample:
        if self.sample.size <= _ENOUGH_FOR_ERRORS:
            return self.sample
        part = self.batches.sample(max(_ENOUGH_FOR_ERRORS, self.sample.size / 16))
        return part.calibrated(self.sample, self.latest[1].totals[:, 1:])

    @property
    def _for_changes(self) -> Sample:
        fewest = max(_ENOUGH_FOR_CHANGES, self.space.coefficients / _COEFFICIENTS_A_BLOCK)
        return self.batches.sample(max(fewest, len(self.batches.blocks) / 16))

    @property
    def _finer(self) -> float:
        return min(self.inner_tolerance / 10, 1e-4)

    def sampled_curvature(self, theta: np.ndarray) -> np.ndarray:
        """In the coefficients, on a sample of blocks that is the same for every `theta`, so that differences hold."""
        sample, params = self._for_changes, self.space.values(theta)
        warm = self._contributions(theta, sample, 10 * self._finer).warm
        return self._curvature(theta, params, warm, sample).information

    def _steps(self, theta: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """Rows that move the spatial parameters. They follow any ridge, or its slight curvature would be lost."""
        lower, upper = (limit[moving] for limit in self.bounds)
        longest, own = np.minimum(0.02, 0.01 * (upper - lower)), np.ix_(*2 * [moving - self.space.coefficients])
        inside = np.all(np.minimum(theta[moving] - lower, upper - theta[moving]) > longest)
        if inside and self._guess.size and np.all(np.isfinite(self._guess)):
            values, vectors = np.linalg.eigh(self._guess[own] * np.outer(longest, longest))
            return (vectors / np.sqrt(np.maximum(values, 1))).T * longest
        return np.diag(np.where(theta[moving] + longest > upper, -longest, longest) / 4)
