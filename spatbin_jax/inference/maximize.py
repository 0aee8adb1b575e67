"""`sb.maximize`: a maximum as a pure function of the data."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from spatbin_jax.errors import ConvergenceWarning, InputError, warn
from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.climbing import Height, backtracking_lbfgs, climb
from spatbin_jax.inference.fit_data import FitData, Limit
from spatbin_jax.inference.objective import SINGLE
from spatbin_jax.inference.optimize import (
    MAX_STEPS,
    ROUND,
    SLIGHT,
    STALLED_WITHIN,
    STEADY,
    TOLERANCE,
    whitening,
)
from spatbin_jax.options import integer_from
from spatbin_jax.runtime.snapshots import Snapshot

# At a limit the gradient in a parameter's angle vanishes, so a search starts this share of its range inside.
_INSET = 0.01


class Maximum(NamedTuple):
    """What `sb.maximize` finds."""

    params: Any
    value: Array
    converged: Array
    steps: Array


class _Angles:
    """Parameters as one vector of unbounded angles.

    One with two limits is the sine of its angle, or its logarithm is. One with a single limit lies the square of its
    angle away from it. Either way, a maximum on a limit is an ordinary maximum in the angle.
    """

    def __init__(self, params: Any, limits: tuple[Limit, ...]) -> None:
        vector, self.unravel = ravel_pytree(params)
        lower = np.full(len(vector), -np.inf, vector.dtype)
        upper = np.full(len(vector), np.inf, vector.dtype)
        self.log = np.zeros(len(vector), bool)
        with jax.ensure_compile_time_eval():
            places = self.unravel(jnp.arange(len(vector), dtype=vector.dtype))
        for limit in limits:
            own = np.asarray(places[limit.name], int)
            lower[own], upper[own] = np.log([limit.lower, limit.upper]) if limit.log else (limit.lower, limit.upper)
            self.log[own] = limit.log
        # 1 with only a lower limit, and -1 with only an upper one.
        self.side = np.isfinite(lower).astype(vector.dtype) - np.isfinite(upper)
        self.edge = np.select([self.side > 0, self.side < 0], [lower, upper], 0)
        self.box = Box(np.where(self.side == 0, lower, -np.inf), upper)
        working = jnp.where(self.log, jnp.log(jnp.where(self.log & (vector > 0), vector, 1e-30)), vector)
        gap, scale = self.side * (working - self.edge), np.maximum(np.abs(self.edge), 1)
        gap = jnp.where(gap > np.sqrt(np.finfo(vector.dtype).eps) * scale, gap, _INSET * scale)
        start = jnp.where(self.side == 0, self.box.angle(working, inset=_INSET, xp=jnp), jnp.sqrt(gap))
        self.start = lax.stop_gradient(start)

    def params(self, angle: Array) -> Any:
        working = jnp.where(self.side == 0, self.box.point(angle, jnp), self.edge + self.side * angle**2)
        return self.unravel(jnp.where(self.log, jnp.exp(jnp.where(self.log, working, 0)), working))


class _Round(NamedTuple):
    angle: Array
    steps: Array
    stalled: Array
    finished: Array
    converged: Array


def _search(height: Callable[[Array], Array], start: Array, bounded: Array, optimizer: Any, max_steps: int) -> _Round:
    """Each round measures the curvature, tests for convergence, and climbs in coordinates that whiten it."""
    tolerance = TOLERANCE if start.dtype == jnp.float64 else SINGLE.tolerance

    def advance(now: _Round) -> _Round:
        hessian, gradient = jax.jacfwd(lambda angle: 2 * (jax.grad(height)(angle),), has_aux=True)(now.angle)
        curvature = -(hessian + hessian.T) / 2
        strict, peaked = whitening(curvature + SLIGHT * jnp.diag(bounded), jnp)
        distance = jnp.sum((gradient @ strict) ** 2)
        finished = ~(distance >= tolerance) | now.stalled | (now.steps >= max_steps)
        near = distance < jnp.where(now.stalled, max(tolerance, STALLED_WITHIN), tolerance)

        axes = whitening(curvature + STEADY * jnp.diag(bounded), jnp)[0]
        left = max_steps - now.steps

        def whitened(x: Array) -> Array:
            return height(now.angle + axes @ x)

        found = climb(
            lambda x: Height(x, *jax.value_and_grad(whitened)(x)),
            loss=lambda x: -whitened(x),
            start=jnp.zeros_like(start),
            optimizer=backtracking_lbfgs(bounded[:, None] * axes) if optimizer is None else optimizer,
            aim=jnp.minimum(tolerance, 0.3 * jnp.sum((gradient @ axes) ** 2)) / 30,
            most=jnp.where(finished, 0, 1 + (jnp.minimum(left, ROUND) if optimizer is None else left)),
        )
        return _Round(
            angle=jnp.where(finished, now.angle, now.angle + axes @ found.best.x),
            steps=now.steps + jnp.maximum(found.evaluations - 1, 0),
            stalled=~jnp.any(found.best.x),
            finished=finished,
            converged=near & peaked,
        )

    no = jnp.array(False)
    first = _Round(angle=start, steps=jnp.zeros((), jnp.int32), stalled=no, finished=no, converged=no)
    return lax.while_loop(lambda now: ~now.finished, advance, first)


@partial(jax.jit, static_argnames=("function", "optimizer", "limits", "max_steps"))
def _maximize(
    function: Snapshot, params: Any, data: Any, optimizer: Any, limits: tuple[Limit, ...], max_steps: int
) -> Maximum:
    angles = _Angles(params, limits)
    dtype = angles.start.dtype

    @jax.jit
    def height(angle: Array) -> Array:
        return jnp.sum(function(angles.params(angle), data)).astype(dtype)

    def solve(_: Any, start: Array) -> tuple[Array, Array]:
        end = _search(height, start, jnp.asarray(angles.box.bounded, dtype), optimizer, max_steps)
        # JAX gives every output of a root a derivative, so the status travels as real numbers.
        return end.angle, jnp.stack([end.converged, end.steps]).astype(dtype)

    def tangent_solve(linear: Callable[[Array], Array], right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)

    angle, (converged, steps) = lax.custom_root(jax.grad(height), angles.start, solve, tangent_solve, has_aux=True)
    value = height(angle)
    return Maximum(angles.params(angle), value, (converged > 0) & jnp.isfinite(value), steps.astype(int))


def _limits(params: Any, data: Any, given: Mapping[str, tuple[float, float]]) -> tuple[Limit, ...]:
    names = params.keys() if isinstance(params, Mapping) else ()
    found = {one.name: one for one in data.limits if one.name in names} if isinstance(data, FitData) else {}
    if not isinstance(given, Mapping):
        raise InputError("`limits` must be a dict from keys of `params` to their limits, such as {'sd': (0, np.inf)}.")
    for name, pair in given.items():
        if name not in names:
            raise InputError(f"`limits` names {name!r}, which is not a key of `params`.")
        try:
            lower, upper = map(float, pair)
        except (TypeError, ValueError):
            lower = upper = np.nan
        if not lower < upper:
            raise InputError(f"The limits of {name!r} must be two numbers, the lower first. For no limit, give np.inf.")
        found[name] = Limit(name, lower, upper, log=lower > 0 and upper < np.inf)
    return tuple(found.values())


def maximize(
    function: Callable[[Any, Any], Array],
    params: Any,
    data: Any,
    optimizer: Any = None,
    *,
    limits: Mapping[str, tuple[float, float]] | None = None,
    max_steps: int = MAX_STEPS,
) -> Maximum:
    """The maximum of `function(params, data)`, as `params`, `value`, `converged` and `steps`.

    It works under `jit` and `vmap`, and is differentiable in `data` by the implicit function theorem. It has converged
    if the Hessian is that of a peak, and puts the peak within 0.0001 standard errors (0.01 in float32). Under a
    transformation it cannot warn, so check `converged`.

    Args:
        function: a log-likelihood, such as that of `Fit.likelihood`. If it gives an array, its sum is used.
        params: where to start; any pytree.
        data: any pytree.
        optimizer: an optax optimiser; by default L-BFGS. It sees coordinates in which a standard error is about one.
        limits: (lower, upper) for keys of `params`; either may be infinite. The data of `Fit.likelihood` bring that
            fit's own.
        max_steps: the most steps that the optimiser may take.
    """
    integer_from(1).check("max_steps", max_steps)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}.")
    if not sum(np.size(leaf) for leaf in jax.tree.leaves(params)):
        raise InputError("`params` is empty, so there is nothing to maximise over.")
    dtype = jnp.result_type(float, *jax.tree.leaves(params))
    params = jax.tree.map(lambda one: jnp.asarray(one, dtype), params)
    bounds = _limits(params, data, limits or {})
    found = _maximize(Snapshot.of(function, params, data), params, data, optimizer, bounds, max_steps)
    if not isinstance(found.converged, jax.core.Tracer) and not found.converged:
        warn(
            f"No maximum was found in {found.steps} steps. Check that the function is finite at the start, give "
            "`limits` to parameters that have them, or raise `max_steps`.",
            ConvergenceWarning,
        )
    return found
