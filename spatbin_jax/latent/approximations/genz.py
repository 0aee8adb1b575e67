"""The probit likelihood by the guided Genz sampler."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.fit_data import LaidOut, Regression, SingleTrials
from spatbin_jax.inference.objective import DifferencedObjective
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.pure import known_params, shape_names
from spatbin_jax.inference.regression import outcomes
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.uncertainty import inverse_information
from spatbin_jax.latent.covariance.terms import Term
from spatbin_jax.latent.layout.data import Responses, by_unit
from spatbin_jax.latent.layout.units import Params, spatial_part, take
from spatbin_jax.latent.observations.links import PROBIT
from spatbin_jax.mvn.genz import Guide, build_sampler, estimate, find_guide, log_mean
from spatbin_jax.options import refuse_endless
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import quick_jit
from spatbin_jax.runtime.devices import map_over, some_devices, to_host

_BATCH, _PROBES, _MOST_BATCHES = 1024, 10, 64
_CERTAIN = 10.0

# Monte Carlo error no longer matters when it is below this share of every standard error.
NEGLIGIBLE = 0.02


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GenzData:
    trials: Responses  # one entry a trial
    key: Array
    guide: Guide | None
    points: int = field(metadata={"static": True})
    covariance: Term = field(metadata={"static": True})

    def guided_at(self, params: Params) -> "GenzData":
        """With order and guide held as at `params`, the log-likelihood is a smooth function, fit for optimising."""
        params = known_params(params, ("beta", *self.covariance.domains, *shape_names(params)))
        params = {name: value.astype(self.trials.X.dtype) for name, value in params.items()}
        return replace(self, guide=jax.jit(_guide, static_argnums=0)(self.covariance, params, self.trials))


def genz_data(sites: Sites, covariance: Term, key: Any, points: int, padded: bool = False) -> GenzData:
    constant = np.asarray(outcomes(sites.y, sites.trials).constant, sites.X.dtype)
    trials = replace(by_unit(sites.one_trial_each(), covariance.inputs), constant=constant)
    return GenzData(trials.bucketed() if padded else jax.device_put(trials), key, None, points, covariance)


def _orthant(covariance: Term, params: Params, data: Responses) -> tuple[Array, Array]:
    """The responses are the event Z ≤ upper, for Z of this covariance."""
    at = take(data.inputs, data.which)
    shared = covariance.matrix(params, at, at) * jnp.outer(data.sign, data.sign)
    # Padding has no sign, so it is independent of the rest; this limit makes it certain.
    upper = jnp.where(data.sign == 0, _CERTAIN, data.sign * data.observed(params).predictor)
    own = jnp.where(data.sign == 0, 1, covariance.diagonal(params, at) + PROBIT.noise(params))
    return upper, jnp.where(jnp.eye(len(shared), dtype=bool), own.astype(shared.dtype), shared)


def _guide(covariance: Term, params: Params, data: Responses) -> Guide:
    upper, cov = _orthant(covariance, params, data)
    return find_guide(None, upper, cov)


_quick_guide = quick_jit(_guide, static_argnums=0)


@jax.jit
def probit_genz(params: Params, data: GenzData) -> Array:
    """The spatial probit's log-likelihood, by quasi-Monte Carlo. `params` are as for `probit_ep`."""
    order, factors = _guide(data.covariance, params, data.trials) if data.guide is None else data.guide
    sampler = build_sampler(None, *_orthant(data.covariance, params, data.trials.part(slice(None), order)), factors)
    return estimate(sampler, data.key, data.points)[0] + data.trials.constant


def _key(seed: int, batch: int) -> np.ndarray:
    return np.random.SeedSequence([seed, batch]).generate_state(2)


def _mean_of_batches(params: Params, rows: Regression, layout: Any) -> Array:
    data, trials, keys, (spatial, predictor) = layout
    single = trials.spread(rows)
    data = replace(data, trials=replace(data.trials, sign=2 * single.y - 1, X=single.X, offset=single.offset))
    # The guide follows the responses and not the parameters, which keeps the function smooth in those.
    guided_by = lax.stop_gradient((spatial, _at_predictor(data, predictor).trials))
    data = replace(data, guide=_guide(data.covariance, *guided_by))
    values = jax.vmap(lambda key: probit_genz(params, replace(data, key=key)))(keys)
    return log_mean(values) + rows.log_binomials


def genz_likelihood(sites: Sites, covariance: Term, params: Params, seed: int, points: int) -> LaidOut:
    """With a fit's own points, guided at its estimate `params`."""
    keys = np.array([_key(seed, batch) for batch in range(-(-points // _BATCH))])
    data = genz_data(sites.one_trial_each(), covariance, keys[0], _BATCH)
    estimate = spatial_part(params), data.trials.observed(params).predictor
    return LaidOut(_mean_of_batches, (data, SingleTrials.of(sites), keys, estimate))


def _at_predictor(data: GenzData, predictor: Any) -> GenzData:
    """With no design, so that compiled code does not depend on the formula."""
    return replace(data, trials=replace(data.trials, X=None, offset=predictor))


@partial(quick_jit, static_argnums=(0, 1))
def batch_contributions(loglik: Callable[..., Array], mesh: Any, spatial: Array, data: GenzData, keys: Array) -> Any:
    """From each key's batch of points: the value, and its gradients in `spatial` and in the linear predictor."""

    def one(shared: Any, key: Array) -> Any:
        def value(spatial: Array, predictor: Array) -> Array:
            return loglik(spatial, _at_predictor(replace(shared[1], key=key), predictor))

        return jax.value_and_grad(value, (0, 1))(shared[0], shared[1].trials.offset)

    return map_over(mesh, one, (spatial, data), keys)


class _Batches(DifferencedObjective):
    """The mean over independent batches of points, so that more points need no more compiling or memory."""

    def __init__(self, space: Space, data: GenzData, seed: int, count: int) -> None:
        super().__init__(space.flatten(probit_genz), data, None, space.bounds)
        self._of_spatial = replace(space, coefficients=0).flatten(probit_genz)
        self.seed, self.count = seed, count
        self.mesh = some_devices(max(count, _PROBES), 8 * 30 * len(data.trials.sign) ** 2)

    def traceable(self) -> tuple[Callable[..., Any], Any]:
        def mean(theta: Array, data: GenzData, keys: Array) -> tuple[Array, None]:
            return log_mean(lax.map(jax.checkpoint(lambda key: self.loglik(theta, replace(data, key=key))), keys)), None

        return mean, (self.data, np.array([_key(self.seed, batch) for batch in range(self.count)]))

    def each(self, theta: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients of the first `count` batches, which go to the devices one each at a time."""
        width, found, X = self.mesh.size if self.mesh else 1, [], self.data.trials.X
        beta, spatial = np.split(theta, [X.shape[1]])
        data = _at_predictor(self.data, X @ beta + self.data.trials.offset)
        for start in range(0, count, width):
            keys = np.array([_key(self.seed, batch) for batch in range(start, start + width)])
            found.append(to_host(batch_contributions(self._of_spatial, self.mesh, spatial, data, keys)))
        values, (by_spatial, by_entry) = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)
        return values, np.hstack([by_entry @ X, by_spatial])

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = self.each(theta, self.count)
        return float(special.logsumexp(values) - np.log(self.count)), special.softmax(values) @ gradients

    def information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
        # The curvature needs less precision than the position of the maximum.
        count, self.count = self.count, max(min(self.count, 2), self.count // 2)
        found = super().information(theta, gradient if count == self.count else self(theta)[1], free)
        self.count = count
        return found


def _batch_errors(objective: _Batches, optimum: Optimum, space: Space) -> tuple[float, float]:
    """One batch's error in the log-likelihood, and its largest in an estimate, over that standard error."""
    progress.report("Measuring the Monte Carlo error")
    values, gradients = objective.each(optimum.theta, _PROBES)
    covariance, undetermined = inverse_information(optimum, space)
    moving = space.free & ~undetermined & ~Box(*space.bounds).touching(optimum.theta)
    shifts = gradients[:, moving] @ covariance[np.ix_(moving, moving)] / np.sqrt(np.diag(covariance)[moving])
    return float(values.std(ddof=1)), float(shifts.std(axis=0, ddof=1).max(initial=0))


def maximise_genz(
    sites: Sites, covariance: Term, space: Space, start: Optimum, settings: Settings
) -> tuple[Optimum, dict[str, Any]]:
    """From the maximum by EP, climb the sampled likelihood, with more points until their error is negligible."""
    refuse_endless("points", settings.points or 0, limit=100_000_000)
    data = genz_data(sites, covariance, np.zeros(2, np.uint32), _BATCH, padded=True)
    params = space.values(start.theta)
    trials = _at_predictor(data, data.trials.observed(params).predictor).trials
    data = replace(data, guide=jax.device_get(_quick_guide(covariance, spatial_part(params), trials)))
    objective = _Batches(space, data, settings.seed, -(-(settings.points or 2048) // _BATCH))
    loglik_error, estimate_error = (np.nan, np.nan)
    if settings.near is None:
        loglik_error, estimate_error = _batch_errors(objective, start, space)
        if settings.points is None and np.isfinite(estimate_error):
            needed = max(estimate_error / NEGLIGIBLE, loglik_error / 0.03) ** 2
            objective.count = int(np.clip(np.ceil(needed), objective.count, _MOST_BATCHES))
    optimum = settings.maximise(objective, space, start.theta, information=start.information, tolerance=1e-5)
    root = np.sqrt(objective.count)
    details = {
        "points": objective.count * _BATCH,
        "loglik_error": loglik_error / root,
        "estimate_error": estimate_error / root,
    }
    return replace(optimum, steps=start.steps + optimum.steps), details
