"""From the posterior's mode to the weighted points that stand for the whole posterior.

A dense fit is solved at some dozens of values of the spatial parameters, and the few that give the same intervals are
kept. A large fit has one point, whose coefficients' covariance allows for the spatial parameters being uncertain.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import sparse, special

from spatbin_jax.geometry.distances import evenly
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.importance import Explored, explore, explore_widely, thinned
from spatbin_jax.inference.mixture import Mixture, Normals
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.prior_scores import PriorScores, learned, smoothed
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.whole_prior import WholePrior
from spatbin_jax.latent.approximations.with_coefficients import (
    Detecting,
    Integrated,
    NormalPrior,
    Problem,
    integrated_at,
)
from spatbin_jax.latent.choices import PenalisedEffects
from spatbin_jax.latent.covariance.local_noise import neighbourhoods
from spatbin_jax.latent.fitting.expansion import given_coefficients
from spatbin_jax.latent.fitting.objectives import LatentObjective
from spatbin_jax.latent.fitting.penalty import Penaliser
from spatbin_jax.latent.layout.data import PaddedRows
from spatbin_jax.latent.layout.units import Params, spatial_part, take
from spatbin_jax.latent.observations.entries import entries_of_rows
from spatbin_jax.latent.observations.visits import Visits
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.numerics.interpolation import interpolation_weights
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.devices import MATRICES, at_once, coarse_bucket, in_batches, joined, on_cpu, some_devices

# Points are kept until the watched quantiles' errors together are this share of a standard deviation.
_TOLERANCE, _MOST_KEPT = 0.1, 16
_WATCHED_LEVELS, _WATCHED_ENTRIES = (0.025, 0.5, 0.975), 2500
_FEWEST_EFFECTIVE, _MOST_UNSETTLED = 10, 0.01
_MOST_PAST = 0.01  # the share of a posterior that may lie past a limit without a note
_STRAY = 0.25  # a mode with less than this share of the posterior on one side does not stand for it
_POINTS_AT_ONCE = 16  # on a GPU
_FIRST_ROUND = 4


def _scales(estimate: Estimate) -> dict[int, PriorScores]:
    """By the place of each free spatial parameter."""
    space = estimate.space
    return {place: PriorScores(one) for place, one in enumerate(space.spatial, space.coefficients) if not one.fixed}


def _has_given_priors(space: Space) -> bool:
    return any(isinstance(one.prior, WholePrior) for one in space.spatial)


def _within_limits(space: Space, thetas: np.ndarray) -> np.ndarray:
    """A user's prior may reach past the limits, where the likelihood is taken to stay level. An angle has none."""
    limited = [True] * space.coefficients + [one.name != "angle" for one in space.spatial]
    return np.where(limited, np.clip(thetas, *space.bounds), thetas)


def _with_learned(estimate: Estimate, scales: dict[int, PriorScores], posteriors: list[Normals]) -> Estimate:
    """`posteriors` are those of the parameters' normal scores."""
    space, found = estimate.space, {}
    for (place, scale), posterior in zip(scales.items(), posteriors, strict=True):
        parameter = space.spatial[place - space.coefficients]
        found[parameter.name] = learned(parameter, scale, posterior)
    return replace(estimate, learned=found)


def with_sampled_priors(estimate: Estimate) -> Estimate:
    """After MCMC, what the data did to each prior."""
    assert estimate.uncertainty.draws is not None
    draws, scales = np.concatenate(estimate.uncertainty.draws), _scales(estimate)
    weights = np.full(len(draws), 1 / len(draws))
    posteriors = [smoothed(weights, scale.score(draws[:, place])) for place, scale in scales.items()]
    return _with_learned(estimate, scales, posteriors)


def as_one_point(estimate: Estimate) -> Estimate:
    uncertainty, own, scales = estimate.uncertainty, slice(estimate.space.coefficients), _scales(estimate)
    posteriors = []
    for place, scale in scales.items():
        centre = uncertainty.centre[place]
        spread = scale.slope(centre) * np.sqrt(uncertainty.covariance[place, place])
        posteriors.append(Normals(np.ones(1), np.full((1, 1), scale.score(centre)), np.full((1, 1), spread)))
    covariance = uncertainty.covariance.copy()
    covariance[own, own] = uncertainty.averaged_covariance(estimate.space.coefficients)
    mixture = Mixture(np.ones(1), {}, estimate.optimum.theta[None, own], covariance[None, own, own], factors=None)
    uncertainty = replace(
        uncertainty, covariance=covariance, centre=estimate.optimum.theta, sensitivity=None, recentring=None
    )
    return _with_learned(replace(estimate, uncertainty=uncertainty, mixture=mixture), scales, posteriors)


def _detecting(visits: Visits, coefficients: np.ndarray, entries: np.ndarray) -> Detecting:
    count = len(visits.y)
    rows = np.pad(np.arange(count), (0, coarse_bucket(count) - count), constant_values=-1)
    return Detecting(
        gradients=PaddedRows(visits.gradients(coefficients), np.zeros(len(visits.first)), float).take(entries),
        roots=PaddedRows(visits.roots(coefficients), np.zeros(count), float).take(rows),
        entry=visits.site[rows],
    )


class _Solver:
    """Solves a dense fit at other values of its spatial parameters, and keeps what it found."""

    def __init__(
        self, estimate: Estimate, model: LatentRegression, objective: LatentObjective, start: Any, tilt: np.ndarray
    ) -> None:
        self.estimate, self.model, self.engine, self.tilt = estimate, model, objective.engine, tilt
        self.scales = _scales(estimate)
        self.data = data = objective.data
        self.penaliser = Penaliser(model, estimate.space)
        # The ordinary coefficients, then the smooths', then the effects of any penalised groups.
        self.beta = estimate.params["beta"]
        if (effects := estimate.choices.penalised_effects) is not None:
            self.beta = np.r_[self.beta, effects.mean]
        self.unpenalised = len(self.beta) - self.penaliser.size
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
        self.thetas: list[np.ndarray] = []
        self.solved: list[Integrated] = []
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
        mode = self.estimate.optimum.theta
        thetas = np.tile(mode, (len(points), 1))
        for (place, scale), scores in zip(self.scales.items(), points.T, strict=True):
            thetas[:, place] = scale.working(scores)
        thetas = _within_limits(self.estimate.space, thetas)
        params = [spatial_part(self.estimate.space.values(theta)) for theta in thetas]
        priors, constants = zip(*map(self._prior, thetas), strict=True)
        starts = map(self._rescaled_start, params) if _has_given_priors(self.estimate.space) else self._starts(points)
        each = list(zip(params, priors, starts, strict=True))

        def start(batch: np.ndarray) -> Integrated:
            stacked = jax.tree.map(lambda *parts: np.array(parts), *[each[one] for one in batch])
            return integrated_at(self.engine, self.model.local_noise, self.mesh, self.problem, *stacked)

        # The last batch is filled up with the first points again.
        batches = np.resize(np.arange(len(points)), (-(-len(points) // self.width), self.width))
        found = jax.tree.map(lambda values: values[: len(points)], joined(in_batches(start, batches, len(batches))))
        self.thetas.extend(thetas)
        self.solved.append(found)
        self.settled.extend(zip(points[found.settled], found.following[found.settled], strict=True))
        logliks = found.loglik + np.array(constants) + (thetas - mode) @ self.tilt
        if self.estimate.space.coefficient_prior is None:
            logliks -= self.unpenalised * found.log_scale
        return np.where(np.isfinite(logliks), logliks, -np.inf)

    def results(self, kept: np.ndarray) -> tuple[np.ndarray, Integrated]:
        """At these of the points so far, without the padding."""
        found = jax.tree.map(lambda values: values[kept], joined(self.solved))
        own, entries = slice(len(self.beta)), slice(len(self.data.sign))
        thetas = np.array(self.thetas)[kept]
        n_coefficients = self.estimate.space.coefficients
        thetas[:, :n_coefficients] += found.change[:, :n_coefficients]
        return thetas, found._replace(
            change=found.change[:, own],
            covariance=found.covariance[:, own, own],
            factors=found.factors[:, :, entries],
            mean=found.mean[:, entries],
            variance=found.variance[:, entries],
        )


def _watched(solver: _Solver, weights: np.ndarray, thetas: np.ndarray, found: Integrated) -> tuple[Normals, np.ndarray]:
    """The coefficients, the rows' predictors, and what those would be far from any data; and how much each counts.

    None of it depends on the order of the rows, on how trials are grouped into rows, or on the covariates' units.
    """
    data, model = solver.data, solver.model
    rows = evenly(len(data.sign), _WATCHED_ENTRIES)
    every = Mixture(weights, {}, solver.beta + found.change, found.covariance, factors=None)
    X = data.X.toarray() if sparse.issparse(data.X) else data.X
    own = X[:, : solver.unpenalised]
    orthonormal = np.linalg.cholesky((own.T * data.times) @ own + 1e-9 * np.eye(own.shape[1])).T
    coefficients = every.of(np.pad(orthonormal, ((0, 0), (0, solver.penaliser.size))))
    far = every.of(X[rows])
    params = [solver.estimate.space.values(theta) for theta in thetas]
    at = take(data.inputs, data.which[rows])
    unknown = np.array([model.covariance.diagonal(one, at) + np.zeros(len(rows)) for one in params])
    # A site's probability rests on its predictor in units of the noise, if there is any.
    units = np.sqrt([[model.link.noise(one) or 1.0] for one in params])
    means = [coefficients.means, found.mean[:, rows] / units, (far.means + data.offset[rows]) / units]
    spreads = [
        coefficients.spreads,
        np.sqrt(found.variance[:, rows].clip(0)) / units,
        np.sqrt(far.spreads**2 + unknown) / units,
    ]
    shares = data.times[rows] / data.times[rows].sum()
    importance = np.sqrt(np.r_[np.ones(solver.unpenalised), shares, shares])
    return Normals(weights, np.hstack(means), np.hstack(spreads)), importance


def _errors(watched: Normals, importance: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(points, features): what each point alone would get wrong, roughly in standard deviations."""
    columns = []
    for level in _WATCHED_LEVELS:
        density = np.exp(-(special.ndtri(level) ** 2) / 2) / np.sqrt(2 * np.pi)
        columns.append((special.ndtr(watched.scores(watched.quantile(level))) - level) * importance / density)
    # Totals over areas, and groups' effects, rest on the spatial parameters in ways that single sites do not show.
    centred = scores - watched.weights @ scores
    columns += [centred, centred**2 - watched.weights @ centred**2]
    return np.hstack(columns)


def _failure(explored: Explored, settled: np.ndarray) -> str | None:
    if explored.weights @ ~settled > _MOST_UNSETTLED:
        return (
            "The likelihood could not be computed at some plausible values of the spatial parameters, so the "
            "intervals are rough. Hold a parameter with `fixed`, or give tighter `priors`."
        )
    if explored.points.size and explored.effective_size < _FEWEST_EFFECTIVE:
        return (
            "The posterior of the spatial parameters is too irregular to be averaged over, so the intervals are "
            "rough. Hold a parameter with `fixed`, or give tighter `priors`."
        )
    return None


def _past_limits(space: Space, scales: dict[int, PriorScores], explored: Explored) -> tuple[list[str], str | None]:
    """Notes on where the posterior lies past a limit; and a failure, if the coefficients would go on growing there."""
    notes, failure = [], None
    for (place, scale), scores in zip(scales.items(), explored.points.T, strict=True):
        one = space.spatial[place - space.coefficients]
        values = one.natural(scale.working(scores))
        for side, limit, past in (("below", one.lower, values < one.lower), ("above", one.upper, values > one.upper)):
            if (share := explored.weights @ past) < _MOST_PAST or one.name == "angle":
                continue
            where = f"{share:.0%} of the posterior of {one.name} lies {side} {limit:.3g}"
            notes.append(f"{where}, where the likelihood is taken to be as it is at that limit.")
            if side == "above" and one.name.startswith("variance"):
                failure = f"{where}, so the coefficients' intervals are too narrow. Give `priors` with a lighter tail."
    return notes, failure


def _stray_modes(estimate: Estimate, scales: dict[int, PriorScores], explored: Explored) -> list[str]:
    """Under a wide prior the highest peak can be a narrow one, far from most of the posterior."""
    notes = []
    for (place, scale), scores in zip(scales.items(), explored.points.T, strict=True):
        one = estimate.space.spatial[place - estimate.space.coefficients]
        above = explored.weights @ (scores > scale.score(estimate.optimum.theta[place]))
        if isinstance(one.prior, WholePrior) and min(above, 1 - above) < _STRAY:
            notes.append(
                f"The estimates are the posterior's mode, but {max(above, 1 - above):.0%} of the posterior of "
                f"{one.name} lies {'above' if above > 0.5 else 'below'} it. Report the intervals instead."
            )
    return notes


def _explored(solver: _Solver) -> Explored:
    estimate, scales = solver.estimate, solver.scales
    if not scales:
        solver(np.zeros((1, 0)))
        return Explored(np.zeros((1, 0)), np.ones(1))
    mode = estimate.optimum.theta
    slopes = np.array([scale.slope(mode[place]) for place, scale in scales.items()])
    curved = estimate.uncertainty.covariance[np.ix_(list(scales), list(scales))] * np.outer(slopes, slopes)
    # The posterior is seldom wider than the prior, however flat it is at its mode.
    values, vectors = np.linalg.eigh(curved)
    guess = vectors * values.clip(1e-12, 1) @ vectors.T
    sampler = explore_widely if _has_given_priors(estimate.space) else explore
    return sampler(solver, np.array([scale.score(mode[place]) for place, scale in scales.items()]), guess)


def as_weighted_points(
    estimate: Estimate,
    model: LatentRegression,
    objective: LatentObjective,
    start: np.ndarray,
    sites: Sites,
    tilt: np.ndarray | None,
) -> Estimate:
    """For a dense fit, from each entry's factors at the mode, `start`.

    `tilt` is the gradient of what the objective lacks of the likelihood that was maximised, if those two differ.
    """
    space, mode = estimate.space, estimate.optimum.theta
    solver = _Solver(estimate, model, objective, start, 0 * mode if tilt is None else tilt)
    explored = _explored(solver)
    usable = np.flatnonzero(explored.weights > 0)
    weights, scores = explored.weights[usable], explored.points[usable]
    thetas, found = solver.results(usable)
    kept, shares = thinned(_errors(*_watched(solver, weights, thetas, found), scores), _TOLERANCE, _MOST_KEPT)
    row = entries_of_rows(sites).row
    by_row = [[np.bincount(row, solver.data.times * one, len(sites)) for one in found.factors[point]] for point in kept]
    own = slice(space.coefficients)
    spatial = {space.spatial[place - space.coefficients].name: thetas[kept, place] for place in solver.scales}
    mixture = Mixture(shares, spatial, thetas[kept, own], found.covariance[kept, own, own], np.array(by_row))
    if model.effect_groups:
        groups = slice(space.coefficients, None)
        means = (solver.beta + found.change)[:, groups]
        each = [given_coefficients(means[one], found.covariance[one], space.coefficients, groups) for one in kept]
        effects = PenalisedEffects(*map(np.array, zip(*each, strict=True)))
        estimate = replace(estimate, choices=replace(estimate.choices, point_effects=effects))
    centred = thetas[kept] - shares @ thetas[kept]
    covariance = (centred.T * shares) @ centred * np.outer(space.free, space.free)
    covariance[own, own] += np.tensordot(shares, mixture.covariance, 1)
    uncertainty = replace(
        estimate.uncertainty,
        covariance=covariance,
        undetermined=np.zeros(len(mode), bool),
        method="posterior",
        description="from the posterior, averaged over the spatial parameters",
    )
    details = {"posterior_points": len(kept), "posterior_effective_size": explored.effective_size}
    past, unbounded = _past_limits(space, solver.scales, explored)
    notes = (*estimate.notes, *past, *_stray_modes(estimate, solver.scales, explored))
    if lost := sum(np.sum(~np.isfinite(one.loglik)) for one in solver.solved):
        notes += (f"The likelihood is undefined at {lost} of {len(solver.thetas)} values that were averaged over.",)
    estimate = replace(
        estimate,
        optimum=replace(estimate.optimum, failure=unbounded or _failure(Explored(scores, weights), found.settled)),
        uncertainty=uncertainty,
        notes=notes,
        details={**estimate.details, **details},
        mixture=mixture,
    )
    # The usual bandwidth suits one round peak, and would blur the ends of any other shape.
    bandwidth = 0.3 if _has_given_priors(space) else 0.9
    return _with_learned(estimate, solver.scales, [smoothed(weights, one, bandwidth) for one in scores.T])
