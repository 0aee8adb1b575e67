"""From the posterior's mode to the weighted points that stand for the whole posterior.

A fit is solved at some dozens of values of the spatial parameters, and the few that give the same intervals are kept.
Where one point is enough, its coefficients' covariance allows for the spatial parameters being uncertain.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse, special

from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.importance import Explored, explore, explore_widely, thinned
from spatbin_jax.inference.mixture import Mixture, Normals
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.prior_scores import PriorScores, learned, smoothed
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.whole_prior import WholePrior
from spatbin_jax.latent.choices import PenalisedEffects
from spatbin_jax.latent.fitting.expansion import given_coefficients
from spatbin_jax.latent.fitting.point_solvers import PointSolver, Solutions, has_given_priors, scales_of
from spatbin_jax.latent.layout.units import take
from spatbin_jax.latent.observations.entries import entries_of_rows

# Points are kept until the watched quantiles' errors together are this share of a standard deviation.
_TOLERANCE, _MOST_KEPT = 0.1, 16
_WATCHED_LEVELS = 0.025, 0.5, 0.975
_FEWEST_EFFECTIVE, _MOST_UNSETTLED = 10, 0.01
_MOST_PAST = 0.01  # the share of a posterior that may lie past a limit without a note
_STRAY = 0.25  # a mode with less than this share of the posterior on one side does not stand for it
_NOT_COMPUTED = (
    "The likelihood could not be computed at some plausible values of the spatial parameters, so the intervals are "
    "rough. Hold a parameter with `fixed`, or give tighter `priors`."
)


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
    draws, scales = np.concatenate(estimate.uncertainty.draws), scales_of(estimate)
    weights = np.full(len(draws), 1 / len(draws))
    posteriors = [smoothed(weights, scale.score(draws[:, place])) for place, scale in scales.items()]
    return _with_learned(estimate, scales, posteriors)


def as_one_point(estimate: Estimate) -> Estimate:
    uncertainty, own, scales = estimate.uncertainty, slice(estimate.space.coefficients), scales_of(estimate)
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


def _watched(
    solver: PointSolver, weights: np.ndarray, thetas: np.ndarray, found: Solutions
) -> tuple[Normals, np.ndarray]:
    """The coefficients, the rows' predictors, and what those would be far from any data; and how much each counts.

    None of it depends on the order of the rows, on how trials are grouped into rows, or on the covariates' units.
    """
    data, model, rows = solver.data, solver.model, solver.watched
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
    means = [coefficients.means, found.mean / units, (far.means + data.offset[rows]) / units]
    spreads = [
        coefficients.spreads,
        np.sqrt(found.variance.clip(0)) / units,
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
        return _NOT_COMPUTED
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


def _explored(solver: PointSolver) -> Explored:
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
    sampler = explore_widely if has_given_priors(estimate.space) else explore
    return sampler(solver, np.array([scale.score(mode[place]) for place, scale in scales.items()]), guess)


def as_weighted_points(solver: PointSolver, sites: Sites) -> Estimate:
    estimate, model = solver.estimate, solver.model
    space, mode = estimate.space, estimate.optimum.theta
    explored = _explored(solver)
    usable = np.flatnonzero(explored.weights > 0)
    weights, scores = explored.weights[usable], explored.points[usable]
    thetas, found = solver.results(usable)
    errors = _errors(*_watched(solver, weights, thetas, found), scores if solver.watches_scores else scores[:, :0])
    kept, shares = thinned(errors, _TOLERANCE, _MOST_KEPT)
    row = entries_of_rows(sites).row
    factors = [pair for point in usable[kept] if (pair := solver.factors(point)) is not None]
    if len(factors) < len(kept):
        return as_one_point(replace(estimate, optimum=replace(estimate.optimum, failure=_NOT_COMPUTED)))
    thetas, found = solver.results(usable)
    by_row = [[np.bincount(row, solver.data.times * one, len(sites)) for one in pair] for pair in factors]
    own = slice(space.coefficients)
    spatial = {space.spatial[place - space.coefficients].name: thetas[kept, place] for place in solver.scales}
    mixture = Mixture(shares, spatial, thetas[kept, own], found.covariance[kept, own, own], np.array(by_row))
    if model.effect_groups:
        groups = slice(space.coefficients, None)
        means = (solver.beta + found.change)[:, groups]
        each = [given_coefficients(means[one], found.covariance[one], space.coefficients, groups) for one in kept]
        effects = PenalisedEffects(*map(np.array, zip(*each, strict=True)))
        estimate = replace(estimate, choices=replace(estimate.choices, point_effects=effects))
    # Unless the kept points were chosen to show how the spatial parameters vary, only all the points can.
    some, masses = (kept, shares) if solver.watches_scores else (slice(None), weights)
    centred = thetas[some] - masses @ thetas[some]
    covariance = (centred.T * masses) @ centred * np.outer(space.free, space.free)
    covariance[own, own] += np.tensordot(masses, found.covariance[some, own, own], 1)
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
    if lost := sum(not np.isfinite(one.loglik) for one in solver.solved):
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
    bandwidth = 0.3 if has_given_priors(space) else 0.9
    return _with_learned(estimate, solver.scales, [smoothed(weights, one, bandwidth) for one in scores.T])
