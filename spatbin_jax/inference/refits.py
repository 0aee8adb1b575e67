"""Refitting many simulated data sets: each climbs on a device of its own, with no return to the host."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.optimize import steady_axes
from spatbin_jax.runtime.compiling import host_jit
from spatbin_jax.runtime.devices import map_over, some_devices, to_host

_EACH, _MOST_DEVICES, _MOST_EVALUATIONS = 4, 32, 300

# Squared distances to the maximum, in standard errors: where to stop, and what still counts as converged.
_AIM, _ENOUGH = 0.03, 0.1


class Refit(NamedTuple):
    theta: Any
    score: Any  # the gradient at the start
    converged: Any


class _Ground(NamedTuple):
    """What the refits share. They move in x, where angle = origin + axes @ x has a curvature near one."""

    start: Any
    bounds: Any
    origin: Any
    axes: Any
    first: Any  # 0 if the start, where the score is wanted, is not the origin; otherwise 1


class _Climb(NamedTuple):
    count: Any
    x: Array
    value: Any
    uphill: Array
    inverse: Array
    length: Any
    score: Array


def _bfgs(inverse: Array, step: Array, fall: Array, expected: Array) -> Array:
    """With Powell's damping towards the `expected` fall in the gradient, which keeps it positive definite."""
    found, wanted = step @ fall, step @ expected
    share = jnp.where(found < 0.2 * wanted, 0.8 * wanted / (wanted - found), 1)
    fall = share * fall + (1 - share) * expected
    turn = jnp.eye(len(step)) - jnp.outer(step, fall) / (step @ fall)
    return jnp.where(wanted > 0, turn @ inverse @ turn.T + jnp.outer(step, step) / (step @ fall), inverse)


def refit(loglik: Callable[..., Array], ground: _Ground, data: Any) -> Refit:
    """One evaluation a turn, whether of a new step or a shortened one, so the likelihood is compiled once."""
    box = Box(ground.bounds[0], ground.bounds[1], jnp)

    def advance(now: _Climb) -> _Climb:
        direction = now.inverse @ now.uphill
        # Half a radian is a fair share of a bounded parameter's whole range.
        length = jnp.minimum(now.length, 0.5 / jnp.abs(box.bounded * (ground.axes @ direction)).max(initial=1e-12))
        step = length * direction
        theta, pull_back = jax.vjp(lambda x: box.point(ground.origin + ground.axes @ x, jnp), now.x + step)
        value, gradient = jax.value_and_grad(loglik)(jnp.where(now.count == 0, ground.start, theta), data)
        (uphill,) = pull_back(jnp.where(box.free, gradient, 0))
        gains = (now.count > 0) & (value >= now.value + 1e-4 * step @ now.uphill) & jnp.isfinite(value + uphill.sum())
        now = now._replace(count=now.count + 1, score=jnp.where(now.count == ground.first, gradient, now.score))
        inverse = _bfgs(now.inverse, step, now.uphill - uphill, length * now.uphill)
        moved = now._replace(x=now.x + step, value=value, uphill=uphill, inverse=inverse, length=1.0)
        return jax.tree.map(partial(jnp.where, gains), moved, now._replace(length=0.3 * length))

    def unfinished(now: _Climb) -> Array:
        far = (now.uphill @ now.uphill >= _AIM) & (now.length > 1e-12) & (now.count < _MOST_EVALUATIONS)
        return (now.count < 2) | far

    zero, one = jnp.zeros(ground.axes.shape[1]), jnp.ones(())
    start = _Climb(ground.first, zero, -jnp.inf * one, zero, jnp.eye(len(zero)), one, jnp.zeros_like(ground.start))
    end = lax.while_loop(unfinished, advance, start)
    converged = jnp.isfinite(end.value) & (end.uphill @ end.uphill < _ENOUGH)
    return Refit(box.point(ground.origin + ground.axes @ end.x, jnp), end.score, converged)


@partial(host_jit, static_argnums=(0, 1, 2))
def refit_each(loglik: Callable[..., Array], mesh: Any, structure: Any, ground: _Ground, same: Any, own: Any) -> Refit:
    """The data's leaves come in two dicts by position: the `same` for all, and each one's `own`, stacked."""

    def one(shared: Any, own: Any) -> Refit:
        leaves = shared[1] | own
        return refit(loglik, shared[0], jax.tree.unflatten(structure, [leaves[place] for place in sorted(leaves)]))

    return map_over(mesh, one, (ground, same), own)


def refits(
    loglik: Callable[..., Array],
    like: Any,
    sets: Iterable[Any],
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    information: np.ndarray,
) -> Iterator[Refit]:
    """The maximum for each of `sets`, well within its sampling error. `information` is that of the data `like`."""
    box = Box(*bounds)
    # From a limit, the gradient in the angle would be too faint to say whether to leave it.
    origin = box.angle(start, inset=0.1)
    first = np.int64(np.array_equal(origin[box.free], box.angle(start)[box.free]))
    ground = _Ground(start, bounds, origin, steady_axes(box, origin, information), first)
    leaves, structure = jax.tree.flatten(like)
    # Pairs that are shared among the devices keep them all busy already.
    shared_out = any(isinstance(leaf, jax.Array) and len(leaf.devices()) > 1 for leaf in leaves)
    # A device's data sets are held as simulated, as stacked and as placed, and its climb needs about as much again.
    bytes_each = 4 * _EACH * sum(getattr(leaf, "nbytes", 0) for leaf in leaves)
    mesh, sets = None if shared_out else some_devices(_MOST_DEVICES, bytes_each), iter(sets)
    width, stack = (1, jnp.stack) if shared_out else (_EACH * (mesh.size if mesh else 1), np.stack)
    while batch := [jax.tree.leaves(data) for data in islice(sets, width)]:
        columns = dict(enumerate(zip(*batch, *batch[-1:] * (width - len(batch)), strict=True)))
        same = {place: leaves[place] for place, column in columns.items() if all(x is leaves[place] for x in column)}
        own = {place: stack(column) for place, column in columns.items() if place not in same}  # type: ignore[operator]
        found = to_host(refit_each(loglik, mesh, structure, ground, same, own))
        yield from map(Refit, *(column[: len(batch)] for column in found))
