"""Solving a fit again at other values of its spatial parameters, with the coefficients integrated out."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from spatbin_jax.geometry.distances import evenly
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.prior_scores import PriorScores
from spatbin_jax.inference.whole_prior import WholePrior
from spatbin_jax.latent.approximations.with_coefficients import (
    Detecting,
    Integrated,
    NormalPrior,
    Problem,
    integrated_at,
)
from spatbin_jax.latent.covariance.local_noise import LocalNoise, neighbourhoods
from spatbin_jax.latent.fitting.objectives import LatentObjective, Searched
from spatbin_jax.latent.fitting.penalty import Penaliser
from spatbin_jax.latent.fitting.tree_objective import TreeObjective
from spatbin_jax.latent.layout.data import PaddedRows
from spatbin_jax.latent.layout.units import Params, spatial_part
from spatbin_jax.latent.observations.visits import Visits
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.latent.tree.sweeps import Coefficients, Swept, as_carried
from spatbin_jax.numerics.interpolation import Spline, interpolation_weights
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import quick_jit
from spatbin_jax.runtime.devices import MATRICES, at_once, coarse_bucket, in_batches, joined, on_cpu, some_devices

_WATCHED_ENTRIES = 2500
_POINTS_AT_ONCE = 16  # on a GPU
_FIRST_ROUND = 4

# On a tree, the accuracy of a point's factors. It moves the log-likelihood by about a tenth of this.
_FOR_WEIGHTS = 0.3
# There, a point is interpolated if its log-likelihood is known this well. That takes this many more solved points than
# a quadratic has terms.
_INTERPOLATED_WITHIN, _SPARE_POINTS = 0.2, 4
_EDGE = 1e-6


def scales_of(estimate: Estimate) -> dict[int, PriorScores]:
    """By the place of each free spatial parameter."""
    space = estimate.space
    return {place: PriorScores(one) for place, one in enumerate(space.spatial, space.coefficients) if not one.fixed}


def has_given_priors(space: Space) -> bool:
    return any(isinstance(one.prior, WholePrior) for one in space.spatial)


def _within_limits(space: Space, thetas: np.ndarray) -> np.ndarray:
    """A user's prior may reach past the limits, where the likelihood is taken to stay level. An angle has none."""
    limited = [True] * space.coefficients + [one.name != "angle" for one in space.spatial]
    return np.where(limited, np.clip(thetas, *space.bounds), thetas)


class Solutions(NamedTuple):
    """At one point, or along a first axis at several."""

    loglik: Any
    settled: Any
    change: Any  # the coefficients' mean, less the estimate's
    covariance: Any
    mean: Any  # of the watched entries' whole predictors
    variance: Any


class PointSolver(ABC):
    """It keeps what it finds at each point."""

    # Whether the few points that are kept must also show how the spatial parameters themselves vary.
    watches_scores: bool

    def __init__(self, estimate: Estimate, model: LatentRegression, objective: Searched) -> None:
        self.estimate, self.model, self.engine, self.data = estimate, model, objective.engine, objective.data
        self.scales = scales_of(estimate)
        self.penaliser = Penaliser(model, estimate.space)
        # The ordinary coefficients, then the smooths', then the effects of any penalised groups.
        self.beta = estimate.params["beta"]
        if (effects := estimate.choices.penalised_effects) is not None:
            self.beta = np.r_[self.beta, effects.mean]
        self.unpenalised = len(self.beta) - self.penaliser.size
        self.watched = evenly(len(self.data.sign), _WATCHED_ENTRIES)
        self.thetas: list[np.ndarray] = []
        self.solved: list[Solutions] = []

    @abstractmethod
    def _solutions(self, points: np.ndarray, thetas: np.ndarray) -> list[Solutions]:
        """`points` are the normal scores of `thetas`."""

    @abstractmethod
    def factors(self, point: int) -> np.ndarray | None:
        """(2, entries) at one of the points so far: in the latent effect alone, with the coefficients at their mean.

        The point's solution is exact from then on. None if it turns out to have none.
        """

    def _in_noise_units(self, loglik: Any, log_scale: Any) -> Any:
        """Without a prior of their own, the coefficients are flat on the scale of the local noise."""
        return loglik - self.unpenalised * log_scale * (self.estimate.space.coefficient_prior is None)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The log-likelihood at each of these normal scores, with the coefficients integrated out."""
        logliks: list[float] = []
        while len(logliks) < len(points):
            # Each round starts from the factors of all earlier points, so later rounds can be larger. Their sizes must
            # not depend on the number of devices, or the results would.
            size = max(_FIRST_ROUND, len(self.thetas))
            logliks.extend(self._solve(points[len(logliks) :][:size]))
        return np.array(logliks)

    def _solve(self, points: np.ndarray) -> np.ndarray:
        progress.report(f"Averaging over the spatial parameters: {len(self.thetas)} values")
        thetas = np.tile(self.estimate.optimum.theta, (len(points), 1))
        for (place, scale), scores in zip(self.scales.items(), points.T, strict=True):
            thetas[:, place] = scale.working(scores)
        thetas = _within_limits(self.estimate.space, thetas)
        solutions = self._solutions(points, thetas)
        self.thetas.extend(thetas)
        self.solved.extend(solutions)
        logliks = np.array([one.loglik for one in solutions])
        return np.where(np.isfinite(logliks), logliks, -np.inf)

    def results(self, kept: np.ndarray) -> tuple[np.ndarray, Solutions]:
        """At these of the points so far."""
        solutions = Solutions(*map(np.array, zip(*[self.solved[point] for point in kept], strict=True)))
        thetas, count = np.array(self.thetas)[kept], self.estimate.space.coefficients
        thetas[:, :count] += solutions.change[:, :count]
        return thetas, solutions


def _detecting(visits: Visits, coefficients: np.ndarray, entries: np.ndarray) -> Detecting:
    count = len(visits.y)
    rows = np.pad(np.arange(count), (0, coarse_bucket(count) - count), constant_values=-1)
    return Detecting(
        gradients=PaddedRows(visits.gradients(coefficients), np.zeros(len(visits.first)), float).take(entries),
        roots=PaddedRows(visits.roots(coefficients), np.zeros(count), float).take(rows),
        entry=visits.site[rows],
    )


class DensePoints(PointSolver):
    watches_scores = True

    def __init__(
        self,
        estimate: Estimate,
        model: LatentRegression,
        objective: LatentObjective,
        mode: np.ndarray,
        tilt: np.ndarray | None,
    ) -> None:
        """`mode` is the objective's own vector at the estimate. If the objective is not the likelihood that was
        maximised, `tilt` is the gradient of what it lacks.
        """
        super().__init__(estimate, model, objective)
        self.tilt = 0 * estimate.optimum.theta if tilt is None else tilt
        data, start = self.data, objective.factors(mode)
        assert start is not None  # the search ended there
        blocks = objective.batches.blocks
        block = jax.tree.map(lambda values: values[0], blocks.stacked(np.zeros(1, int), model.covariance, design=False))
        entries = blocks.entries[0]
        block, detecting = replace(block, offset=(data.X @ self.beta + data.offset)[entries]), None
        if (visits := objective.visits) is not None:
            block.chances[:, 0] = visits.log_histories(self.beta)[entries]
            detecting = _detecting(visits, self.beta, entries)
        self.problem = Problem(
            block=block,
            X=PaddedRows(data.X, np.zeros(len(data.sign)), float).take(entries),
            weight=np.average(np.abs(start[0]), weights=data.times),
            neighbourhoods=neighbourhoods(data),
            detecting=detecting,
        )
        bytes_each = 8 * MATRICES * block.units**2
        self.mesh = some_devices(8, bytes_each)
        self.width = (self.mesh.size if self.mesh else 1) * (1 if on_cpu() else at_once(_POINTS_AT_ONCE, bytes_each))
        self._factors: list[np.ndarray] = []
        self.at_mode = np.where(entries < 0, 0, start[:, entries])
        self.settled: list[tuple[np.ndarray, np.ndarray]] = []  # the normal scores of some points, and their factors

    def _prior(self, theta: np.ndarray) -> tuple[NormalPrior, float]:
        """That of the coefficients; and the logarithm of its constant factor, but for a constant."""
        count, width = len(self.beta), self.problem.X.shape[1]
        # The padding columns are zeros, and a precision of one leaves the integral as it is.
        precision = np.diag(1.0 * (np.arange(width) >= count))
        mean = np.zeros(width)
        mean[:count] = -self.beta
        if (normal := self.estimate.space.coefficient_prior) is not None:
            precision[: len(normal.mean), : len(normal.mean)] = normal.precision
            mean[: len(normal.mean)] += normal.mean
        penalised = slice(self.unpenalised, count)
        spatial = theta[self.estimate.space.coefficients :]
        precision[penalised, penalised], log_determinant = self.penaliser.precision(spatial)
        shift = precision @ mean
        constant = float(log_determinant - mean @ shift) / 2
        shift[: self.unpenalised] += self.tilt[: self.unpenalised]
        return NormalPrior(precision, shift), constant

    def _starts(self, points: np.ndarray) -> np.ndarray:
        """Factors for these points, interpolated between those of the points before."""
        if len(self.settled) < _FIRST_ROUND:
            return np.broadcast_to(self.at_mode, (len(points), *self.at_mode.shape))
        known, factors = map(np.array, zip(*self.settled, strict=True))
        spread = np.vstack([known, points]).std(axis=0)
        return np.tensordot(interpolation_weights(known / spread, points / spread), factors, 1)

    def _rescaled_start(self, params: Params) -> np.ndarray:
        """The mode's factors, weakened as the latent effect grows. It serves points too far apart to interpolate."""
        model, inputs = self.model, self.data.inputs
        there, here = (
            model.link.own_variance + model.link.noise(one) + np.mean(model.covariance.diagonal(one, inputs))
            for one in (params, self.estimate.params)
        )
        return self.at_mode * min(here / there, 1) ** np.array([[1], [0.5]])

    def _solutions(self, points: np.ndarray, thetas: np.ndarray) -> list[Solutions]:
        params = [spatial_part(self.estimate.space.values(theta)) for theta in thetas]
        priors, constants = zip(*map(self._prior, thetas), strict=True)
        starts = map(self._rescaled_start, params) if has_given_priors(self.estimate.space) else self._starts(points)
        each = list(zip(params, priors, starts, strict=True))

        def start(batch: np.ndarray) -> Integrated:
            stacked = jax.tree.map(lambda *parts: np.array(parts), *[each[one] for one in batch])
            return integrated_at(self.engine, self.model.local_noise, self.mesh, self.problem, *stacked)

        # The last batch is filled up with the first points again.
        batches = np.resize(np.arange(len(points)), (-(-len(points) // self.width), self.width))
        found = jax.tree.map(lambda values: values[: len(points)], joined(in_batches(start, batches, len(batches))))
        self._factors.extend(found.factors[:, :, : len(self.data.sign)])
        self.settled.extend(zip(points[found.settled], found.following[found.settled], strict=True))
        logliks = found.loglik + np.array(constants) + (thetas - self.estimate.optimum.theta) @ self.tilt
        own = slice(len(self.beta))
        columns = Solutions(
            loglik=self._in_noise_units(logliks, found.log_scale),
            settled=found.settled,
            change=found.change[:, own],
            covariance=found.covariance[:, own, own],
            mean=found.mean[:, self.watched],
            variance=found.variance[:, self.watched],
        )
        return list(map(Solutions._make, zip(*columns, strict=True)))

    def factors(self, point: int) -> np.ndarray:
        return self._factors[point]


@partial(quick_jit, static_argnums=0)
def _log_scale(local: LocalNoise, params: Params, near: Any) -> Any:
    return local.log_scale(params, near)


class TreePoints(PointSolver):
    """A point costs a sweep, so most are interpolated. Each that is kept costs every later map two sweeps more, so
    only those are kept that the coefficients and the sites need.
    """

    watches_scores = False

    def __init__(self, estimate: Estimate, model: LatentRegression, objective: TreeObjective) -> None:
        super().__init__(estimate, model, objective)
        self.objective, self.near = objective, neighbourhoods(self.data)
        self._exact: list[tuple[np.ndarray, Solutions]] = []
        self.places = objective.places_of(self.watched)
        integrated = as_carried(np.ones(len(self.beta), bool))
        precision, shift = np.zeros((len(integrated), len(integrated))), np.zeros(len(integrated))
        if (normal := estimate.space.coefficient_prior) is not None:
            own = slice(1, 1 + len(normal.mean))
            precision[own, own], shift[own] = normal.precision, normal.precision @ normal.mean
        self.coefficients = Coefficients(as_carried(0 * self.beta, first=1.0), integrated, precision, shift)

    def _exactly(self, theta: np.ndarray) -> tuple[Solutions, Swept | None]:
        searched = np.delete(theta, self.objective.places)
        solved = self.objective.solved(searched, self.coefficients, accuracy=_FOR_WEIGHTS, scored=False)
        if solved is None:
            return Solutions(np.nan, False, None, None, None, None), None
        swept, params, own = solved.swept, self.estimate.space.values(theta), slice(1, 1 + len(self.beta))
        of_field = {name: np.float64(params[name]) for name in self.model.field.domains}
        log_scale = float(_log_scale(self.model.local_noise, of_field, self.near))
        solution = Solutions(
            loglik=self._in_noise_units(float(swept.evidence), log_scale),
            settled=True,
            change=swept.carried.mean[own] - self.beta,
            covariance=swept.carried.covariance[own, own],
            mean=swept.entries.mean[self.places] + self.data.offset[self.watched],
            variance=swept.entries.variance[self.places],
        )
        return solution, swept

    def _unbounded(self, theta: np.ndarray) -> np.ndarray:
        """The free parameters on scales without ends, on which the likelihood's ridges are straight."""
        space, coordinates = self.estimate.space, []
        for place in self.scales:
            one, value = space.spatial[place - space.coefficients], theta[place]
            share = np.clip((value - one.lower) / (one.upper - one.lower), _EDGE, 1 - _EDGE)
            coordinates.append(special.logit(share) if one.name == "nugget" else value)
        return np.array(coordinates)

    def _interpolated(self, at: np.ndarray) -> Solutions | None:
        """From the points that were solved; None unless those settle the log-likelihood here."""
        if len(self._exact) < Spline.terms(len(at)) + _SPARE_POINTS:
            return None
        known = Solutions(*map(np.array, zip(*(solution for _, solution in self._exact), strict=True)))
        weights, error = Spline(np.array([point for point, _ in self._exact])).at(at, known.loglik)
        # A point far below the highest has little weight, and so can bear a larger error.
        if not error < _INTERPOLATED_WITHIN * (1 + max(known.loglik.max() - weights @ known.loglik, 0) / 2):
            return None
        # By way of square roots, so that no variance comes out negative.
        root = np.tensordot(weights, np.linalg.cholesky(known.covariance), 1)
        return Solutions(
            loglik=weights @ known.loglik,
            settled=True,
            change=weights @ known.change,
            covariance=root @ root.T,
            mean=weights @ known.mean,
            variance=(weights @ np.sqrt(known.variance.clip(0))) ** 2,
        )

    def _solution(self, theta: np.ndarray) -> Solutions:
        at = self._unbounded(theta)
        if (solution := self._interpolated(at)) is None:
            solution = self._exactly(theta)[0]
            self._exact += [(at, solution)] if solution.settled else []
        return solution

    def _solutions(self, points: np.ndarray, thetas: np.ndarray) -> list[Solutions]:
        return list(map(self._solution, thetas))

    def factors(self, point: int) -> np.ndarray | None:
        self.solved[point], swept = self._exactly(self.thetas[point])
        return None if swept is None else self.objective.latent_factors(swept, self.beta + self.solved[point].change)
