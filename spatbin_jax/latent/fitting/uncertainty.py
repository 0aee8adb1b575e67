"""Standard errors and intervals from a latent likelihood, dense or in blocks."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from spatbin_jax.geometry.distances import diameter
from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.sandwich import with_sandwich
from spatbin_jax.inference.uncertainty import Uncertainty, from_curvature
from spatbin_jax.inference.variability import hac_within
from spatbin_jax.latent.fitting.objectives import LatentObjective, Searched
from spatbin_jax.runtime import progress
from spatbin_jax.wording import measure

_FEWEST_FOR_HAC = 30

# A region this many practical ranges across holds so many independent patches that no adjustment would show.
_RANGES_ACROSS = 30


def latent_uncertainty(objective: Searched, optimum: Optimum, space: Space, sandwich: bool) -> Uncertainty:
    """`sandwich` says that conditional blocks may leave out dependence that matters."""
    found = from_curvature(optimum, space, "from the curvature of the log-likelihood")
    if not np.all(np.isfinite(found.covariance)) or not space.free.any() or not objective.settle_at(optimum.theta):
        return found
    progress.report("Standard errors")
    reach = objective.engine.covariance.reach(space.values(optimum.theta))
    if not isinstance(objective, LatentObjective) or not objective.has_scores:
        return _adjusted(found, objective, space, optimum)
    if len(objective.batches.blocks) < _FEWEST_FOR_HAC or not reach:
        return _adjusted(found, objective, space, optimum)
    if _RANGES_ACROSS * reach > diameter(objective.data.inputs["position"]):
        found = _adjusted(found, objective, space, optimum)
    return _by_sandwich(found, objective, space, optimum.theta, reach) if sandwich and reach < np.inf else found


def towards_the_maximum(found: Uncertainty, optimum: Optimum, space: Space) -> Uncertainty:
    """EM stops short of the likelihood's peak, at too low a variance. This centres its intervals a Newton step on."""
    if not np.all(np.isfinite(found.covariance)):
        return found
    moving = space.free & ~found.undetermined & ~Box(*space.bounds).touching(optimum.theta)
    most = 2 * np.sqrt(np.diag(found.covariance))
    step = np.clip(found.covariance[:, moving] @ optimum.gradient[moving], -most, most)
    step[~moving | (np.arange(len(step)) < space.coefficients)] = 0
    centre = np.clip(found.centre + step, *space.bounds)
    if found.sensitivity is None:
        return replace(found, centre=centre)
    # The coefficients' variances follow the spatial parameters. `sensitivity` gives that for each whitened direction.
    used = space.free & ~found.undetermined & (np.arange(len(step)) >= space.coefficients)
    whitened = np.linalg.solve(np.linalg.cholesky(found.covariance[np.ix_(used, used)]), (centre - found.centre)[used])
    return replace(found, centre=centre, recentring=found.recentring + np.tensordot(whitened, found.sensitivity, 1))


def _lost_information(objective: Searched, space: Space, theta: np.ndarray, used: np.ndarray) -> np.ndarray:
    """For each of the `used` spatial parameters, minus the derivative of the coefficients' information."""
    spatial, upper = theta[space.coefficients :], space.bounds[1][space.coefficients :]
    here, size = objective.curvature(theta).information, objective.precision.step / 10
    steps = np.diag(np.where(spatial + size > upper, -size, size))[used]
    return np.array([(here - objective.curvature(theta, spatial + step).information) / step.sum() for step in steps])


def _adjusted(found: Uncertainty, objective: Searched, space: Space, optimum: Optimum) -> Uncertainty:
    """Shift the spatial intervals by one step of restricted likelihood, and give the coefficients t intervals.

    Maximum likelihood underestimates dependence, because the fitted mean absorbs part of the field, and the
    coefficients' errors inherit the uncertainty of that estimate. Both follow from how their covariance moves
    with the spatial parameters.
    """
    n_coefficients, theta = space.coefficients, optimum.theta
    used = (space.free & ~found.undetermined)[n_coefficients:]
    if not n_coefficients or not used.any() or optimum.failure:
        return found
    lost = _lost_information(objective, space, theta, used)
    places = n_coefficients + np.flatnonzero(used)
    spatial, between = found.covariance[np.ix_(places, places)], found.covariance[places, :n_coefficients]
    # The information that is lost is that of the coefficients given the spatial parameters, so this is given them too.
    own = found.covariance[:n_coefficients, :n_coefficients] - between.T @ np.linalg.solve(spatial, between)
    # The restricted likelihood adds half the log-determinant of the coefficients' covariance.
    shift, spread = np.zeros(len(theta)), np.sqrt(np.diag(spatial))
    shift[n_coefficients:][used] = np.clip(spatial @ np.einsum("ij,kji->k", own, lost) / 2, -spread, spread)
    shift[Box(*space.bounds).touching(theta)] = 0
    centre, slopes = np.clip(theta + shift, *space.bounds), own @ lost @ own
    sensitivity = np.einsum("kl,kij->lij", np.linalg.cholesky(spatial), slopes)
    recentring = np.tensordot((centre - theta)[n_coefficients:][used], slopes, 1)
    return replace(found, centre=centre, sensitivity=sensitivity, recentring=recentring)


def _by_sandwich(
    found: Uncertainty, objective: LatentObjective, space: Space, theta: np.ndarray, reach: float
) -> Uncertainty:
    """Blocks are given near sites alone, which leaves their scores correlated and the inverse Hessian too small.

    HAC measures by how much, with a good deal of noise. So it is asked only for variances, along directions that are
    chosen without looking at the scores, and only as far as a direction varies from block to block: a covariate
    that changes from one site to the next has scores that are not correlated.
    """
    n_coefficients, free, batches = space.coefficients, np.ix_(space.free, space.free), objective.batches
    root = np.linalg.cholesky(np.linalg.inv(found.covariance[free]))
    whitener = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    head = whitener[:n_coefficients, :n_coefficients]
    shares, turn = np.linalg.eigh(head @ objective.curvature(theta).broad @ head.T)
    shares = np.r_[shares.clip(0, 1), np.ones(len(root) - n_coefficients)]
    turn = linalg.block_diag(turn, np.eye(len(root) - n_coefficients))
    rows = batches.rows.ravel()
    scores = objective.scores(theta)[rows >= 0][:, space.free] @ whitener.T @ turn
    spread = hac_within(scores, batches.blocks.centres[rows[rows >= 0]], reach)
    # Only the covariances between blocks count, as a share of the blocks' own variances, which a few odd sites can
    # swell. An excess within one standard error of HAC's is more likely noise than correlation.
    own = np.maximum(len(scores) * scores.var(axis=0, ddof=1), 1e-300)
    excess = shares * np.maximum(np.diag(spread.matrix) / own - 1 - spread.noise, 0)
    variability = np.zeros_like(found.covariance)
    variability[free] = (root @ turn * (1 + excess)) @ (root @ turn).T
    description = f"sandwich, J by spatial HAC of the blocks' scores with bandwidth {measure(spread.width)}"
    return replace(with_sandwich(found, space, variability, np.inf, description), method="hac")
