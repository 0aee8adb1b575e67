"""The values of the spatial parameters that joint draws are shared among, each with the coefficients' spread there."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.parameters import Space
from spatbin_jax.latent.covariance.draws import square_root
from spatbin_jax.latent.fitting import vague_scale
from spatbin_jax.latent.layout.units import count_of
from spatbin_jax.latent.posterior.effects import Posterior
from spatbin_jax.latent.posterior.vague_field import Candidate, candidates

# Each set conditions on the responses afresh. Past this many units that is slow, and the parameters are better known.
_MOST_UNITS = 1000

# Each set also factorises the covariance of the data and of the new sites, so there are fewer where those are many.
_MOST_SETS, _FEWEST_SETS, _NEW_SITES_IN_ALL, _UNITS_IN_ALL = 24, 4, 200_000, 5000

# Past this product of the new sites and the square of the units, a set predicts patch by patch.
_MOST_DENSE_WORK = 1e11

# The normal approximation is trusted for this far in a logarithm, or for this share of another parameter's limits.
_LOG_STEP, _SHARE_STEP = 1.0, 0.25


class ParameterSet(NamedTuple):
    estimate: Estimate
    root: np.ndarray  # of the coefficients' covariance, given these spatial parameters
    share: float = 1.0  # of the draws


def parameter_sets(fitted: Posterior, new_sites: int, rng: np.random.Generator) -> list[ParameterSet]:
    estimate, units, n_coefficients = (
        fitted.estimate,
        count_of(fitted.conditioner.inputs),
        fitted.estimate.space.coefficients,
    )
    pairs = int(np.clip(min(_NEW_SITES_IN_ALL // new_sites, _UNITS_IN_ALL // units), _FEWEST_SETS, _MOST_SETS)) // 2
    if units <= _MOST_UNITS and not fitted.penalised_effects and (vague := _vague_in_field(estimate)).any():
        found = _resampled(candidates(fitted, vague), 2 * pairs, rng)
    elif units <= _MOST_UNITS and len(_varied(estimate)):
        found = [(*one, 0.5 / pairs) for one in by_normal_approximation(estimate, pairs, rng)]
    else:
        covariance = estimate.uncertainty.covariance[:n_coefficients, :n_coefficients]
        return [ParameterSet(estimate, _grown_root(covariance, _recentring(estimate)))]
    in_patches = new_sites * units**2 > _MOST_DENSE_WORK
    return [ParameterSet(_moved(estimate, theta, in_patches), root, share) for theta, root, share in found]


def _vague_in_field(estimate: Estimate) -> np.ndarray:
    """Which parameters are the field's size or range, and are too vague for a normal approximation."""
    space, uncertainty = estimate.space, estimate.uncertainty
    own = [False] * space.coefficients + [one.name in ("variance", "nugget", "range") for one in space.spatial]
    errors, on_limits = np.sqrt(np.diag(uncertainty.covariance)), Box(*space.bounds).touching(estimate.optimum.theta)
    both = bool(estimate.details.get(vague_scale.KEY)) or estimate.choices.method == "em"
    return own & space.free & (on_limits | uncertainty.undetermined | (errors > _steps(space)) | both)


def _resampled(found: list[Candidate], count: int, rng: np.random.Generator) -> list[tuple[Any, Any, float]]:
    """At even steps through the cumulative weights, which is less noisy than independent choices."""
    cumulative = np.cumsum(special.softmax([one.log_weight for one in found]))
    chosen = np.searchsorted(cumulative[:-1], (np.arange(count) + rng.random()) / count)
    shares = Counter(chosen.tolist()).items()
    return [(found[place].theta, square_root(found[place].covariance), times / count) for place, times in shares]


def _steps(space: Space) -> np.ndarray:
    logs, (lower, upper) = [False] * space.coefficients + [one.log for one in space.spatial], space.bounds
    return np.where(logs, _LOG_STEP, _SHARE_STEP * (upper - lower))


def _varied(estimate: Estimate) -> np.ndarray:
    """The places of the spatial parameters that have a standard error."""
    known = ~estimate.uncertainty.undetermined & (np.diag(vague_scale.for_delta_method(estimate)) > 0)
    places = np.flatnonzero(estimate.space.free & known)
    return places[places >= estimate.space.coefficients]


def _recentring(estimate: Estimate) -> np.ndarray:
    found = estimate.uncertainty.recentring
    return np.zeros((estimate.space.coefficients,) * 2) if found is None else found


def by_normal_approximation(
    estimate: Estimate, pairs: int, rng: np.random.Generator
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each set's parameters, and the root of its coefficients' covariance."""
    space, uncertainty, n_coefficients = estimate.space, estimate.uncertainty, estimate.space.coefficients
    covariance, varied = vague_scale.for_delta_method(estimate), _varied(estimate)
    spatial = covariance[np.ix_(varied, varied)]
    slope = np.linalg.solve(spatial, covariance[varied, :n_coefficients]).T
    given = covariance[:n_coefficients, :n_coefficients] - slope @ covariance[varied, :n_coefficients]
    (lower, upper), found = (limit[varied] for limit in space.bounds), []
    root, trusted = _trusted_root(spatial, _steps(space)[varied])
    for normal in _balanced_normals(pairs, len(varied), rng):
        # Reflecting at a limit, unlike stopping there, does not pile the sets up at a nugget of zero.
        values = uncertainty.centre[varied] + trusted @ normal
        values = np.clip(values + 2 * (np.maximum(lower - values, 0) - np.maximum(values - upper, 0)), lower, upper)
        theta = estimate.optimum.theta.copy()
        theta[:n_coefficients] += slope @ (values - theta[varied])
        theta[varied], change = values, _recentring(estimate)
        if uncertainty.sensitivity is not None and len(uncertainty.sensitivity) == len(varied):
            change = change + np.tensordot(np.linalg.solve(root, trusted @ normal), uncertainty.sensitivity, 1)
        found.append((theta, _grown_root(given, change)))
    return found


def _moved(estimate: Estimate, theta: np.ndarray, in_patches: bool) -> Estimate:
    """Without the factors, which hold only at the estimate."""
    wide, n_coefficients = estimate.choices.penalised_effects, estimate.space.coefficients
    if wide is not None:
        wide = wide._replace(mean=wide.mean + wide.slope @ (theta - estimate.optimum.theta)[:n_coefficients])
    # Laplace's approximation would be poor at the larger variances, where EM has stood in for a failed fit.
    method = "ep" if estimate.choices.method == "em" else estimate.choices.method
    choices = replace(estimate.choices, method=method, factors=None, penalised_effects=wide, in_blocks=in_patches)
    return replace(estimate, optimum=replace(estimate.optimum, theta=theta), choices=choices)


def _trusted_root(covariance: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Cholesky factor; and a root whose standard deviation is at most one of these steps in any direction."""
    values, vectors = np.linalg.eigh(covariance / np.outer(steps, steps))
    return square_root(covariance), steps[:, None] * vectors * np.sqrt(values.clip(0, 1))


def _balanced_normals(pairs: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Opposite pairs, whose mean is exactly zero. If there are enough, their covariance is exactly the identity."""
    left, _, right = np.linalg.svd(rng.standard_normal((pairs, size)), full_matrices=False)
    half = left @ right * np.sqrt(max(pairs, size))
    return np.stack([half, -half], axis=1).reshape(-1, size)


def _grown_root(covariance: np.ndarray, change: np.ndarray) -> np.ndarray:
    """A root of the covariance after a change. That acts on its logarithm, so the result stays positive."""
    root = square_root(covariance)
    whitener = np.linalg.pinv(root)
    values, vectors = np.linalg.eigh(whitener @ change @ whitener.T)
    return root @ vectors * np.exp(values.clip(-2, 2) / 2)
