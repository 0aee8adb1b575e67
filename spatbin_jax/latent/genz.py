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
from spatbin_jax.inference.objective import DifferencedObjective
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.regression import outcomes
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.uncertainty import inverse_information
from spatbin_jax.latent.data import LatentData, by_location, checked_sites
from spatbin_jax.latent.engine import Params
from spatbin_jax.latent.ep import nugget_of
from spatbin_jax.mvn.genz import Guide, build_sampler, estimate, find_guide, log_mean
from spatbin_jax.options import integer_from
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
    trials: LatentData  # one entry a trial
    key: Array
    guide: Guide | None
    points: int = field(metadata={"static": True})

    def guided_at(self, params: Params) -> "GenzData":
        """With order and guide held as at `params`, the log-likelihood is a smooth function, fit for optimising."""
        return replace(self, guide=jax.jit(_guide)(params, self.trials))


def genz_data(sites: Sites, smoothness: float | None, key: Array, points: int, padded: bool = False) -> GenzData:
    constant = np.asarray(outcomes(sites.y, sites.trials).constant, sites.X.dtype)
    trials = replace(by_location(sites.one_trial_each(), smoothness), constant=constant)
    return GenzData(jax.device_put(trials.bucketed() if padded else trials), key, None, points)


def probit_genz_data(
    y: Any,
    X: Any,
    coords: Any,
    *,
    key: Array,
    points: int = 2048,
    trials: Any = None,
    offset: Any = None,
    smoothness: float = 0.5,
) -> GenzData:
    """The `data` of `probit_genz`. See its `guided_at` before optimising."""
    integer_from(1).check("points", points)
    return genz_data(checked_sites(y, X, coords, trials, offset, smoothness), float(smoothness), key, points)


def _orthant(params: Params, data: LatentData) -> tuple[Array, Array]:
    """The responses are the event Z ≤ upper, for Z of this covariance."""
    spread = replace(data, coords=data.coords[data.which]).correlation(params)
    shared = (1 - nugget_of(params)) * spread * jnp.outer(data.sign, data.sign)
    # Padding has no sign, so it is independent of the rest; this limit makes it certain.
    upper = jnp.where(data.sign == 0, _CERTAIN, data.sign * data.observed(params).predictor)
    return upper, jnp.where(jnp.eye(len(shared), dtype=bool), 1, shared)


def _guide(params: Params, data: LatentData) -> Guide:
    upper, cov = _orthant(params, data)
    return find_guide(None, upper, cov)


_quick_guide = quick_jit(_guide)


@jax.jit
def probit_genz(params: Params, data: GenzData) -> Array:
    """The spatial probit's log-likelihood, by quasi-Monte Carlo. `params` are as for `probit_ep`."""
    order, sites = _guide(params, data.trials) if data.guide is None else data.guide
    ordered = {name: getattr(data.trials, name)[order] for name in ("which", "sign", "X", "offset")}
    sampler = build_sampler(None, *_orthant(params, replace(data.trials, **ordered)), sites)
    return estimate(sampler, data.key, data.points)[0] + data.trials.constant


@partial(quick_jit, static_argnums=(0, 1))
def batch_terms(loglik: Callable[..., Array], mesh: Any, theta: Array, data: GenzData, keys: Array) -> Any:
    """The value and gradient from each key's batch of points."""

    def one(shared: Any, key: Array) -> Any:
        return jax.value_and_grad(loglik)(shared[0], replace(shared[1], key=key))

    return map_over(mesh, one, (theta, data), keys)


class _Batches(DifferencedObjective):
    """The mean over independent batches of points, so that more points need no more compiling or memory."""

    def __init__(self, space: Space, data: GenzData, seed: int, count: int) -> None:
        super().__init__(space.flatten(probit_genz), data, None, space.bounds)
        # Each device holds a sampler of its own, which is about 30 square matrices.
        self.mesh = some_devices(max(count, _PROBES), 8 * 30 * len(data.trials.sign) ** 2)
        self.seed, self.count = seed, count

    def _key(self, batch: int) -> Any:
        return np.random.SeedSequence([self.seed, batch]).generate_state(2)

    def traceable(self) -> tuple[Callable[..., Any], Any]:
        def mean(theta: Array, data: GenzData, keys: Array) -> tuple[Array, None]:
            return log_mean(lax.map(jax.checkpoint(lambda key: self.loglik(theta, replace(data, key=key))), keys)), None

        return mean, (self.data, np.array([self._key(batch) for batch in range(self.count)]))

    def each(self, theta: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients of the first `count` batches, which go to the devices one each at a time."""
        width, found = self.mesh.size if self.mesh else 1, []
        for start in range(0, count, width):
            keys = np.array([self._key(batch) for batch in range(start, start + width)])
            found.append(to_host(batch_terms(self.loglik, self.mesh, theta, self.data, keys)))
        values, gradients = (np.concatenate(part)[:count] for part in zip(*found, strict=True))
        return values, gradients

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
    sites: Sites, smoothness: float | None, space: Space, start: Optimum, settings: Settings
) -> tuple[Optimum, dict[str, Any]]:
    """From the maximum by EP, climb the sampled likelihood, with more points until their error is negligible."""
    data = genz_data(sites, smoothness, jnp.zeros(2, jnp.uint32), _BATCH, padded=True)
    data = replace(data, guide=_quick_guide(space.values(start.theta), data.trials))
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
