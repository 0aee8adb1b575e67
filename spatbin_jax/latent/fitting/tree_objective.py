"""The tree's likelihood as the search sees it, with each evaluation starting from the factors of earlier ones."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.log_prior import plus_log_prior, prior_derivatives
from spatbin_jax.inference.objective import DOUBLE, SINGLE, Objective
from spatbin_jax.inference.optimize import Optimum, one_step_on
from spatbin_jax.inference.parameters import Space
from spatbin_jax.latent.fitting.objectives import Searched
from spatbin_jax.latent.fitting.penalised import without
from spatbin_jax.latent.fitting.penalty import Penaliser, Penalty
from spatbin_jax.latent.layout.batches import Curvature
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.latent.tree.dealing import InBatches
from spatbin_jax.latent.tree.planning import Planned
from spatbin_jax.latent.tree.sweeps import Coefficients, Model, Slopes, Sweeper, Swept, as_carried
from spatbin_jax.numerics.elementary import added
from spatbin_jax.numerics.fixed_point import Accelerator
from spatbin_jax.numerics.interpolation import interpolation_weights
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.devices import in_dtype

# Squared distances, in standard errors. From the first, a Newton step ends the search. Data that a dense fit would
# take by default are searched as finely as it would search them.
_LAST_STEP, _LAST_STEP_IF_SMALL, _SMALL = 0.05, 1e-4, 1200
# The most that the factors' errors may be: in the search, as a share of that distance; and at the end, where
# differences of gradients give the curvature.
_SEARCH_SHARE, _FOR_CURVATURE = 0.4, 5e-6

# The steps of those differences are at most this many standard errors, and this much of a parameter's own scale.
# In float32 they are longer.
_STEP_IN_ERRORS, _LONGEST_STEP, _LONGER = 0.1, 0.015, 2

# Away from the peak, the search bears errors of this share of its squared distance.
_EXCUSED = 0.01

_MOST_DIFFERENCED = 20  # coefficients
_MOST_SWEEPS, _REMEMBERED = 200, 10
_PATIENCE, _MOST_FROM_ROUNDING = 4, 0.01
_NEAR = 2.0  # in `scales`. Factors from further away would mislead more than those that ignore the other rows
_GAIN_OF_A_SWEEP = 200  # at best, a sweep divides the factors' squared distance by about this much


class Solved(NamedTuple):
    theta: np.ndarray
    factors: np.ndarray
    swept: Swept  # at those factors
    distance: float  # of those from their fixed point
    slopes: Slopes | None = None  # the whole of them, once they have been asked for


def _left_by_rounding(distances: list[float]) -> float:
    """Rounding can stop the factors short, as with millions of trials. A small distance that stays then does."""
    has_stalled = len(distances) > _PATIENCE and min(distances[-_PATIENCE:]) > min(distances[:-_PATIENCE]) / 2
    return _MOST_FROM_ROUNDING if has_stalled else 0.0


class TreeObjective(Searched):
    """The vector holds the unpenalised coefficients and the spatial parameters. Smooths are integrated at the root."""

    caution = 1

    def __init__(self, model: LatentRegression, method: str, planned: Planned, space: Space, precision: str) -> None:
        data, planner, plan = planned
        self.model, self.data, self.planner, self.plan = model, data, planner, plan
        self.engine, self.space, self.bounds = model.engine(method), space, space.bounds
        self.dtype, self.blocks = np.dtype(precision), planner.leaves(plan, data)
        self.precision = SINGLE if self.dtype == np.float32 else DOUBLE
        leaves = self.blocks.stacked(np.arange(len(self.blocks)), model.covariance, design=True)
        leaves = in_dtype(replace(leaves, X=as_carried(leaves.X)), self.dtype)
        compiled = Model(self.engine, model.smooths)
        self.sweeper = Sweeper(compiled, planner.tree(plan, self.dtype), leaves, InBatches)
        self.times = leaves.times
        self.tolerance = _LAST_STEP if data.units > _SMALL else _LAST_STEP_IF_SMALL
        self._for_search = _SEARCH_SHARE * self.tolerance
        # The smooths' coefficients, in a vector that has them after the other coefficients.
        self.places = slice(space.coefficients, space.coefficients + model.penalised_columns)
        self.pure: Objective | None = None  # the same function under JAX's transformations, for a user's optimiser
        self._known: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED)
        self._latest: Solved | None = None
        self._information = np.zeros((0, 0))
        self._follow = np.zeros((model.penalised_columns, len(space.spatial)))

    @property
    def scales(self) -> np.ndarray:
        """A sizeable move in each parameter."""
        lower, upper = (limits[self.space.coefficients :] for limits in self.bounds)
        own = np.where([one.log or one.fixed for one in self.space.spatial], 1, (upper - lower) / 4)
        return np.r_[np.ones(self.space.coefficients), own]

    def values(self, theta: np.ndarray) -> np.ndarray:
        params = self.space.values(theta)
        return np.array([params[one.name] for one in self.space.spatial])

    def holding(self, theta: np.ndarray) -> Coefficients:
        return Coefficients.holding(theta[: self.space.coefficients], self.model.penalised_columns)

    def typical_precision(self, factors: np.ndarray) -> float:
        return max(float(np.vdot(self.times, factors[:, 0]) / self.times.sum()), 1e-12)

    def continue_from(self, earlier: "TreeObjective", theta: np.ndarray) -> None:
        """Take over what a search of the same rows on another tree had learned, when it ended at `theta`."""
        self._information, solved = earlier._information, earlier.at(theta)
        assert solved is not None
        by_leaf = earlier.by_entry(solved.swept.entries.proposal)[:, self.blocks.entries]
        self._known.append((theta, np.where(self.blocks.entries < 0, 0, by_leaf).swapaxes(0, 1).astype(self.dtype)))

    def rough_information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray | None:
        """With the factors held, each difference takes one sweep. It overstates the curvature a little."""
        if self._information.size or (here := self.at(theta)) is None:
            return self._information if self._information.size else None

        def gradient_at(moved: np.ndarray) -> np.ndarray:
            swept = self.sweeper.sweep(self.values(moved), self.holding(moved), here.factors, scored=True)
            return self.gradient(moved, swept.slopes)

        moving = self.space.coefficients + np.flatnonzero(free[self.space.coefficients :])
        self._information = self._differenced(theta, self.gradient(theta, here.swept.slopes), gradient_at, moving)[0]
        return self._information

    def _starts(self, theta: np.ndarray) -> Iterator[np.ndarray]:
        """Factors from earlier points, if any is near; and those that ignore the other rows."""
        known = np.array([point for point, _ in self._known]).reshape(-1, len(theta))
        if len(near := np.flatnonzero(np.abs((known - theta) / self.scales).max(axis=1, initial=0) < _NEAR)):
            (weights,) = interpolation_weights(known[near] / self.scales, theta[None] / self.scales)
            yield added(weight * self._known[place][1] for weight, place in zip(weights.tolist(), near, strict=True))
        yield self.sweeper.first_factors(self.values(theta), self.holding(theta))

    def solved(
        self, theta: np.ndarray, coefficients: Coefficients, accuracy: float, scored: bool, is_search: bool = False
    ) -> Solved | None:
        """With factors that are within `accuracy` of their fixed point; None if they do not get there."""
        values = self.values(theta)
        for factors in self._starts(theta):
            accelerator, may_end = Accelerator(), bool(self._known) or not scored
            distances = []
            for _ in range(_MOST_SWEEPS):
                swept = self.sweeper.sweep(values, coefficients, factors, scored and may_end)
                proposal, residual = swept.entries.proposal, swept.entries.residual
                distance = float(np.vdot(residual, residual)) / self.typical_precision(proposal)
                if not np.isfinite(distance + swept.evidence):
                    if (shorter := accelerator.retreat()) is None:
                        break
                    factors = shorter
                    continue
                allowed = accuracy + (_EXCUSED * self._distance_to_peak(theta, swept) if is_search else 0)
                if swept.entries.drift is not None:
                    # This evidence is not stationary in the factors, so their error enters it unsquared.
                    allowed = (accuracy / 4) ** 2
                distances.append(distance)
                allowed = max(allowed, _left_by_rounding(distances))
                if may_end and distance < allowed:
                    others = [one for one in self._known if not np.array_equal(one[0], theta)]
                    self._known = deque([*others, (theta.copy(), proposal)], maxlen=_REMEMBERED)
                    return Solved(theta.copy(), factors, swept, distance)
                # The score adds half to a sweep's cost, so it waits until the next sweep may be the last.
                may_end = distance < _GAIN_OF_A_SWEEP * allowed or not scored
                factors = accelerator.following(factors, proposal, residual)
        return None

    def _distance_to_peak(self, theta: np.ndarray, swept: Swept) -> float:
        """Squared, in standard errors. Until the curvature has been measured, it is that of the coefficients alone."""
        slope, own = prior_derivatives(self.space, theta)
        gradient = self.gradient(theta, swept.slopes) + slope
        if self._information.size:
            information = self._information + own
            moving = np.flatnonzero(self.space.free & ~Box(*self.bounds).touching(theta))
        else:
            information, moving = swept.information[1:, 1:], np.arange(self.space.coefficients)
        information, gradient = information[np.ix_(moving, moving)], gradient[moving]
        if not np.all(np.isfinite(information)):
            return 0.0
        return abs(gradient @ np.linalg.lstsq(information, gradient)[0])

    def gradient(self, theta: np.ndarray, slopes: Any) -> np.ndarray:
        speeds = np.where([one.log for one in self.space.spatial], self.values(theta), 1)
        return np.r_[slopes.carried[1 : 1 + self.space.coefficients], slopes.values * speeds]

    def _evaluated(self, theta: np.ndarray, is_search: bool) -> tuple[Solved | None, np.ndarray]:
        """With the gradient. Unless it is for the search, it is for the curvature."""
        accuracy, solved = self._for_search if is_search else _FOR_CURVATURE, self._latest
        if solved is None or not np.array_equal(solved.theta, theta) or not (is_search or solved.distance < accuracy):
            solved = self.solved(theta, self.holding(theta), accuracy, scored=True, is_search=is_search)
        if solved is None:
            return None, np.full(len(theta), np.nan)
        if solved.slopes is None:
            slopes = self.sweeper.whole_slopes(self.values(theta), self.holding(theta), solved.factors, solved.swept)
            solved = solved._replace(slopes=slopes)
        return solved, self.gradient(theta, solved.slopes)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        solved, gradient = self._evaluated(theta, is_search=True)
        if solved is None:
            return np.nan, gradient
        self._latest, value = solved, float(solved.swept.evidence + self.data.constant)
        # The factors' errors blur the value, so that near the top a line search must go by the slope.
        self.precision = self.precision._replace(rounding=max(self.precision.rounding, self._for_search / abs(value)))
        return value, gradient

    def at(self, theta: np.ndarray) -> Solved | None:
        """The last evaluation, if it was here."""
        if self._latest is None or not np.array_equal(self._latest.theta, theta):
            self(theta)
        return self._latest if self._latest is not None and np.array_equal(self._latest.theta, theta) else None

    def _swept_at(self, theta: np.ndarray) -> Swept:
        solved = self.at(theta)
        assert solved is not None  # the search has been there
        return solved.swept

    def settle_at(self, theta: np.ndarray) -> bool:
        return self.at(theta) is not None

    def _in_coefficients(self, theta: np.ndarray, information: np.ndarray) -> np.ndarray:
        """From the data's information in what is carried: that in all the coefficients, with the smooths' prior."""
        own = slice(1, 1 + self.places.stop)
        information = (information[own, own] + information[own, own].T) / 2
        penaliser = Penaliser(self.model, self.space)
        information[self.places, self.places] += penaliser.precision(theta[self.space.coefficients :])[0]
        return information

    def curvature(self, theta: np.ndarray, spatial: np.ndarray | None = None) -> Curvature:
        solved = self.at(theta)
        assert solved is not None
        information = solved.swept.information
        if spatial is not None:
            theta = np.r_[theta[: self.space.coefficients], spatial]
            information = self.sweeper.information(self.values(theta), solved.factors)
        return Curvature(without(self._in_coefficients(theta, information), self.places)[0], broad=None)

    def _steps(self, theta: np.ndarray, moving: np.ndarray) -> np.ndarray:
        """Rows that move the spatial parameters. They follow any ridge, or its slight curvature would be lost."""
        lower, upper = (limits[moving] for limits in self.bounds)
        stretch = _LONGER if self.dtype == np.float32 else 1
        longest = np.minimum(stretch * _LONGEST_STEP * self.scales[moving], (upper - lower) / 10)
        room = np.minimum(theta[moving] - lower, upper - theta[moving])
        if not self._information.size or np.any(room < longest / 100):
            # With the factors held, as they are at first, a far shorter step loses no digits.
            share = 1 if self._information.size or self.dtype == np.float32 else 1 / 20
            return np.diag(np.where(theta[moving] + longest > upper, -longest, longest) * share)
        longest = np.minimum(longest, room / 10)
        values, vectors = np.linalg.eigh(self._information[np.ix_(moving, moving)] * np.outer(longest, longest))
        return (vectors / np.sqrt(np.maximum(np.abs(values) / (stretch * _STEP_IN_ERRORS) ** 2, 1))).T * longest

    def _differenced(
        self,
        theta: np.ndarray,
        gradient: np.ndarray,
        gradient_at: Callable[[np.ndarray], np.ndarray],
        moving: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The information, and the steps in the `moving` parameters. The root gives it for other coefficients."""
        count, information = self.space.coefficients, np.zeros((len(theta), len(theta)))
        information[:count, :count] = self.curvature(theta).information
        steps = self._steps(theta, moving)
        falls = [gradient - gradient_at(theta + np.bincount(moving, step, len(theta))) for step in steps]
        rows = np.linalg.solve(steps, np.reshape(falls, (len(moving), len(theta))))
        information[moving], information[:, moving] = rows, rows.T
        information[np.ix_(moving, moving)] = (rows[:, moving] + rows[:, moving].T) / 2
        return information, steps

    def information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
        progress.report("Curvature")
        here, gradient = self._evaluated(theta, is_search=False)
        if here is None:
            return np.full((len(theta), len(theta)), np.nan)
        self._latest, changes = here, []

        def gradient_at(moved: np.ndarray) -> np.ndarray:
            there, gradient = self._evaluated(moved, is_search=False)
            changes.append(self._of_smooths(there or here) - self._of_smooths(here))
            return gradient

        # The root's curvature holds the factors still, which is a few percent wrong under Laplace's approximation.
        count, moving = self.space.coefficients, np.flatnonzero(free)
        if here.swept.entries.drift is None or count > _MOST_DIFFERENCED:
            moving = moving[moving >= count]
        information, steps = self._differenced(theta, gradient, gradient_at, moving)
        if np.all(np.isfinite(information)):
            self._information = information
            follow = np.linalg.solve(steps, np.reshape(changes, (len(steps), len(self._follow))))
            self._follow[:, free[count:]] = follow[moving >= count].T
        return information

    def search(self, run: Callable[..., Optimum], start: np.ndarray) -> Optimum:
        optimum = run(start)
        if optimum.failure:
            return optimum
        # The curvature was measured on finer factors than the search's, which also give a better gradient.
        nearer = one_step_on(self._refined(optimum) or optimum, self.bounds)
        return self._refined(nearer) or optimum

    def _refined(self, optimum: Optimum) -> Optimum | None:
        """With the height and the gradient that the finest factors give there."""
        if (solved := self._evaluated(optimum.theta, is_search=False)[0]) is None:
            return None
        self._latest = solved
        value, gradient = plus_log_prior(self, self.space)(optimum.theta)
        return replace(optimum, value=value, gradient=gradient)

    def traceable(self) -> tuple[Callable[..., Any], Any]:
        assert self.pure is not None
        return self.pure.traceable()

    def by_entry(self, by_leaf: np.ndarray) -> np.ndarray:
        """From (leaves, ..., entries of a leaf) to (..., entries of the data)."""
        values = np.zeros((*by_leaf.shape[1:-1], len(self.data.sign) + 1))
        values[..., self.blocks.entries] = np.moveaxis(by_leaf, 0, -2)
        return values[..., :-1]

    def places_of(self, entries: np.ndarray) -> tuple[np.ndarray, ...]:
        """Where these of the data's entries are in an array by leaf."""
        table = self.blocks.entries
        return np.unravel_index(
            self.by_entry(np.arange(table.size).reshape(table.shape))[entries].astype(int), table.shape
        )

    def latent_factors(self, swept: Swept, coefficients: np.ndarray) -> np.ndarray:
        """(2, entries), as functions of the latent effect alone, given all the coefficients."""
        precision, shift = self.by_entry(swept.entries.proposal)
        return np.array([precision, shift - precision * (self.data.X @ coefficients)])

    def factors(self, theta: np.ndarray) -> np.ndarray | None:
        solved = self.at(theta)
        if solved is None:
            return None
        return self.latent_factors(solved.swept, solved.swept.carried.mean[1 : 1 + self.places.stop])

    def _of_smooths(self, solved: Solved) -> np.ndarray:
        return solved.swept.carried.mean[1:][self.places]

    @property
    def u(self) -> np.ndarray:
        """The mean of the smooths' coefficients at the last evaluation."""
        assert self._latest is not None
        return self._of_smooths(self._latest)

    def penalty(self, theta: np.ndarray) -> Penalty:
        covariance = self._swept_at(theta).carried.covariance[1:, 1:][self.places, self.places]
        precision = Penaliser(self.model, self.space).precision(theta[self.space.coefficients :])[0]
        return Penalty(precision, covariance, log_volume=np.nan)

    def joint_information(self, theta: np.ndarray) -> np.ndarray:
        """In the coefficients, the smooths' coefficients and the spatial parameters."""
        count, own = self.space.coefficients, self.places
        of_coefficients = self._in_coefficients(theta, self._swept_at(theta).information)
        follow = np.hstack([without(of_coefficients, own)[1], self._follow])
        # The smooths' coefficients are normal about a mean that follows the rest.
        contrast = np.insert(-follow, [count] * len(follow), np.eye(len(follow)), axis=1)
        joint = contrast.T @ of_coefficients[own, own] @ contrast
        rest = np.delete(np.arange(len(joint)), own)
        joint[np.ix_(rest, rest)] += self._information if self._information.size else np.nan
        return joint
