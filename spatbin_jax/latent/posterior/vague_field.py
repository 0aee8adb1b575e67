"""Plausible values of the field's size and range, where the data leave them too vague for a normal approximation.

The fit's normal factors stand for the responses, which makes the likelihood at other values one factorisation. It is
taken over a grid, with the coefficients integrated out, and times weak priors like those of MCMC.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from spatbin_jax.latent.covariance.draws import matrices_of
from spatbin_jax.latent.covariance.field import practical_range
from spatbin_jax.latent.fitting.vague_scale import logit_scale
from spatbin_jax.latent.posterior.effects import Posterior
from spatbin_jax.runtime.compiling import blas_threads_for
from spatbin_jax.runtime.devices import bucket

_POINTS = 9


class Candidate(NamedTuple):
    theta: np.ndarray
    covariance: np.ndarray  # of the coefficients
    log_weight: float


def _axes(fitted: Posterior, vague: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each free parameter of the field: values on its working scale, and their log prior.

    One that is not among the `vague` keeps near its estimate, since a wide grid would step over its peak.
    """
    sites, estimate, smoothness = fitted.sites, fitted.estimate, fitted.model.field.stated or 1.0
    typical = np.log(sites.scales.diameter / 4 / practical_range(smoothness))
    ranges = np.linspace(min(np.log(sites.finest_scale / 4), typical - 2), typical + 2, _POINTS)
    variances, nuggets = np.linspace(-5, 2.5, _POINTS), special.expit(np.linspace(-2.5, 6, _POINTS))
    # The range's prior has heavy tails, so that data which speak for a very short range are heard.
    every = {
        "range": (ranges, -2 * np.log1p((ranges - typical) ** 2 / 3)),
        "variance": (variances, -((variances / 1.5) ** 2) / 2),
        "nugget": (nuggets, 3 * np.log(nuggets) + 2 * np.log1p(-nuggets)),
    }
    found = {}
    for place, one in enumerate(estimate.space.spatial, estimate.space.coefficients):
        if one.name in every and not one.fixed:
            steps = np.linspace(-2, 2, 5) * np.sqrt(estimate.uncertainty.covariance[place, place])
            found[one.name] = every[one.name] if vague[place] else (estimate.optimum.theta[place] + steps, 0 * steps)
    return found


def candidates(fitted: Posterior, vague: np.ndarray) -> list[Candidate]:
    """`vague` marks the parameters whose standard errors are no guide."""
    model, estimate, space, link = fitted.model, fitted.estimate, fitted.estimate.space, fitted.model.link
    (precision, shift, by_design), n_coefficients, axes = fitted.sums, space.coefficients, _axes(fitted, vague)
    root, size = np.sqrt(np.maximum(precision, 1e-12)), len(precision)
    scaled = np.column_stack([by_design, shift]) / root[:, None]
    # What the rows of one unit say of the coefficients, and the smooths' penalty, do not depend on the field.
    constant = (fitted.sites.X.T * fitted.row_precision) @ fitted.sites.X - scaled[:, :-1].T @ scaled[:, :-1]
    for one in model.smooths:
        constant[one.start : one.stop, one.start : one.stop] += (
            np.eye(one.stop - one.start) / estimate.params[one.parameter]
        )
    trials, padded = np.bincount(fitted.unit_of_row, fitted.sites.trials), np.arange(bucket(size))[None] % size

    def at(theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood at the fitted coefficients, and its gradient and information in them."""
        params = space.values(theta)
        matrix = matrices_of(model.covariance, params, fitted.conditioner.inputs, padded)[0, :size, :size]
        noise = np.maximum(1 + precision * (link.noise(params) - link.noise(estimate.params)) / trials, 0.01)
        lower = np.linalg.cholesky(root[:, None] * matrix * root + np.diag(noise))
        white = linalg.solve_triangular(lower, scaled, lower=True, check_finite=False)
        products = white.T @ white
        return -products[-1, -1] / 2 - np.log(np.diag(lower)).sum(), products[-1, :-1], products[:-1, :-1] + constant

    found, places = [], [space.index(name) for name in axes]
    with blas_threads_for(size):
        balance = at(estimate.optimum.theta)[1]
        for point in itertools.product(*(zip(*axis, strict=True) for axis in axes.values())):
            theta, (values, priors) = estimate.optimum.theta.copy(), np.transpose(point)
            theta[places] = values
            value, gradient, information = at(theta := np.clip(theta, *space.bounds))
            covariance, gradient = np.linalg.inv(information), gradient - balance
            value += (gradient @ covariance @ gradient - np.linalg.slogdet(information)[1]) / 2 + priors.sum()
            theta[:n_coefficients] += covariance @ gradient
            if "variance" in axes:
                theta[:n_coefficients] *= logit_scale(space.values(theta)["variance"]) / logit_scale(
                    estimate.params["variance"]
                )
            found.append(Candidate(theta, covariance, value))
    return found
