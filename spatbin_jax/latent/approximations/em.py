"""Laplace EM: the plain iteration, and a quasi-Newton solver for its fixed point."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from spatbin_jax.inference.log_prior import log_prior, plus_log_prior
from spatbin_jax.inference.objective import DifferencedObjective, Objective
from spatbin_jax.inference.optimize import Optimum, maximise
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.uncertainty import inverse_information
from spatbin_jax.latent.approximations.engine import Engine
from spatbin_jax.latent.approximations.laplace import logit_contributions
from spatbin_jax.latent.fitting.objectives import LatentObjective
from spatbin_jax.latent.layout.data import Responses
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import quick_jit

# On the squared distance to the fixed point, in standard errors.
_TOLERANCE = 1e-9

Iterate = tuple[np.ndarray, float, np.ndarray]  # parameters, log-likelihood, residual


@partial(quick_jit, static_argnums=0)
def _expectation(engine: Engine, params: Params, data: Responses, warm: Array) -> tuple[Array, Array]:
    """The field's mode and its second moment, given the responses."""
    covariance, found = engine.matrix(params, data), engine.conditioned(params, data, warm).posterior
    learned = found.whitener @ covariance
    return found.mean, covariance - learned.T @ learned + jnp.outer(found.mean, found.mean)


@dataclass(frozen=True)
class _ExpectedLoglik:
    engine: Engine

    def __call__(self, params: Params, expected: tuple[Responses, Array, Array]) -> Array:
        data, mode, moment = expected
        factor = jnp.linalg.cholesky(self.engine.matrix(params, data))
        prior = -jnp.log(jnp.diag(factor)).sum() - jnp.trace(cho_solve((factor, True), moment)) / 2
        return logit_contributions(mode, data.observed(params)).sum() + prior


def _plain_steps(residual: LatentObjective, space: Space, theta: np.ndarray) -> Iterator[Iterate]:
    # Without padding, which would count as unobserved sites and make it crawl the more.
    engine, data = residual.engine, jax.device_put(residual.data)
    while True:
        expected = data, *_expectation(engine, space.values(theta), data, engine.approximation.cold(data))
        objective = DifferencedObjective(space.flatten(_ExpectedLoglik(engine)), expected, None, space.bounds)
        theta = maximise(plus_log_prior(objective, space), theta, space.bounds, tolerance=1e-12).theta
        yield theta, *plus_log_prior(residual, space)(theta)


def _broyden_steps(residual: Objective, space: Space, start: Iterate, bread: np.ndarray) -> Iterator[Iterate]:
    """The residual is the Laplace gradient less a small term, so the Laplace covariance starts its inverse Jacobian."""
    (theta, _, current), inverse = start, bread
    scale = np.sqrt(np.where(space.free, np.diag(bread), 1))
    while True:
        moving = _moving(space, theta, current)
        step = _on(inverse, moving) @ current
        step /= max(1, np.abs(step / scale).max(), np.abs(step[space.coefficients :]).max())
        following = np.clip(theta + step, *space.bounds)
        value, changed = residual(following)
        yield following, value, changed
        step, fall = following - theta, np.where(space.free, current - changed, 0)
        weighted = (step / scale**2) @ inverse
        # Where the residual grows along the step, the update would turn towards a fixed point that EM leaves.
        if weighted @ fall > 0:
            inverse = inverse + np.outer(step - inverse @ fall, weighted) / (weighted @ fall)
        else:
            inverse = 2 * inverse
        theta, current = following, changed


def _moving(space: Space, theta: np.ndarray, residual: np.ndarray) -> np.ndarray:
    lower, upper = space.bounds
    return space.free & ~((theta <= lower) & (residual < 0)) & ~((theta >= upper) & (residual > 0))


def _on(inverse: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """The inverse of the `moving` block of a matrix, from the inverse of the whole."""
    held = np.ix_(~moving, ~moving)
    reduced = inverse - inverse[:, ~moving] @ np.linalg.pinv(inverse[held]) @ inverse[~moving]
    return np.where(np.outer(moving, moving), reduced, 0)


def solve_em(
    laplace: DifferencedObjective,
    residual: LatentObjective,
    space: Space,
    start: Optimum,
    accelerate: bool,
    max_steps: int,
) -> tuple[Optimum, dict[str, Any]]:
    """EM's fixed point from `start`, with the Laplace likelihood's curvature there; and the trace."""
    residual.warm = laplace.warm
    bread, tolerance = inverse_information(start, space)[0], max(_TOLERANCE, laplace.precision.tolerance)

    def distance(iterate: Iterate) -> float:
        moving = _moving(space, iterate[0], iterate[2])
        return float(np.where(moving, iterate[2], 0) @ _on(bread, moving) @ np.where(moving, iterate[2], 0))

    whole = plus_log_prior(residual, space)
    trace: list[Iterate] = [(start.theta, *whole(start.theta))]
    steps = _broyden_steps(whole, space, trace[0], bread) if accelerate else _plain_steps(residual, space, start.theta)
    for iterate in islice(steps, min(max_steps, 100) if accelerate else max_steps):
        if not np.isfinite(iterate[1]):
            break
        trace.append(iterate)
        progress.report(f"EM: step {len(trace) - 1}, residual {np.sqrt(distance(iterate)):.1e}")
        if distance(iterate) < tolerance:
            break
    theta, failure = trace[-1][0], None
    if not distance(trace[-1]) < tolerance:
        remedy = (
            "Use method='laplace'." if accelerate else "Plain EM crawls: use accelerate=True, or raise `max_steps`."
        )
        failure = f"EM had not reached its fixed point after {len(trace) - 1} steps. {remedy}"
    laplace.warm = residual.warm
    height = plus_log_prior(laplace, space)
    value, gradient = height(theta)
    information = height.information(theta, gradient, space.free)
    columns = {one.name: [space.values(iterate[0])[one.name] for iterate in trace] for one in space.spatial}
    columns["loglik"] = [value - log_prior(space, theta) for theta, value, _ in trace]
    columns["residual"] = [np.sqrt(distance(one)) for one in trace]
    optimum = Optimum(theta, value, gradient, information, start.steps + len(trace) - 1, failure)
    return optimum, {name: np.array(column) for name, column in columns.items()}
