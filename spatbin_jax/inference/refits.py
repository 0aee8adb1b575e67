"""Refitting many simulated data sets: each is maximised on one device, in a single compiled loop."""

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

_SETS_PER_DEVICE, _MOST_DEVICES, _MOST_EVALUATIONS = 4, 32, 300

# Squared distances to the maximum, in standard errors: where to stop, and what still counts as converged.
_STOP_WITHIN, _CONVERGED_WITHIN = 0.03, 0.1


class Refit(NamedTuple):
    theta: Any
    score: Any  # the gradient at the start
    converged: Any


class _Setup(NamedTuple):
    """What the refits share.

    `Box` maps unbounded angles to bounded parameters. The search is in x, with angle = origin + axes @ x, where
    `axes` is chosen to make the curvature in x nearly the identity.
    """

    start: Any
    bounds: Any
    origin: Any
    axes: Any
    first: Any  # the first turn's number: 0 if an extra turn must find the score at `start`, 1 if that is the origin


class _Search(NamedTuple):
    count: Any
    x: Array
    value: Any
    uphill: Array
    inverse: Array
    length: Any
    score: Array


def _bfgs(inverse: Array, step: Array, fall: Array, expected: Array) -> Array:
    """The next inverse Hessian, kept positive definite by Powell's damping towards the gradient's `expected` fall."""
    found, wanted = step @ fall, step @ expected
    share = jnp.where(found < 0.2 * wanted, 0.8 * wanted / (wanted - found), 1)
    fall = share * fall + (1 - share) * expected
    turn = jnp.eye(len(step)) - jnp.outer(step, fall) / (step @ fall)
    return jnp.where(wanted > 0, turn @ inverse @ turn.T + jnp.outer(step, step) / (step @ fall), inverse)


def refit(loglik: Callable[..., Array], setup: _Setup, data: Any) -> Refit:
    """Maximise by BFGS. Each turn tries one step, new or shortened, so the likelihood is compiled only once."""
    box = Box(setup.bounds[0], setup.bounds[1], jnp)

    def advance(now: _Search) -> _Search:
        direction = now.inverse @ now.uphill
        # A step moves no bounded parameter's angle by over half a radian, which is already much of its range.
        length = jnp.minimum(now.length, 0.5 / jnp.abs(box.bounded * (setup.axes @ direction)).max(initial=1e-12))
        step = length * direction
        theta, pull_back = jax.vjp(lambda x: box.point(setup.origin + setup.axes @ x, jnp), now.x + step)
        value, gradient = jax.value_and_grad(loglik)(jnp.where(now.count == 0, setup.start, theta), data)
        (uphill,) = pull_back(jnp.where(box.free, gradient, 0))
        improved = (
            (now.count > 0) & (value >= now.value + 1e-4 * step @ now.uphill) & jnp.isfinite(value + uphill.sum())
        )
        now = now._replace(count=now.count + 1, score=jnp.where(now.count == setup.first, gradient, now.score))
        inverse = _bfgs(now.inverse, step, now.uphill - uphill, length * now.uphill)
        moved = now._replace(x=now.x + step, value=value, uphill=uphill, inverse=inverse, length=1.0)
        return jax.tree.map(partial(jnp.where, improved), moved, now._replace(length=0.3 * length))

    def unfinished(now: _Search) -> Array:
        far = (now.uphill @ now.uphill >= _STOP_WITHIN) & (now.length > 1e-12) & (now.count < _MOST_EVALUATIONS)
        return (now.count < 2) | far

    zero, one = jnp.zeros(setup.axes.shape[1]), jnp.ones(())
    start = _Search(setup.first, zero, -jnp.inf * one, zero, jnp.eye(len(zero)), one, jnp.zeros_like(setup.start))
    end = lax.while_loop(unfinished, advance, start)
    converged = jnp.isfinite(end.value) & (end.uphill @ end.uphill < _CONVERGED_WITHIN)
    return Refit(box.point(setup.origin + setup.axes @ end.x, jnp), end.score, converged)


@partial(host_jit, static_argnums=(0, 1, 2))
def refit_each(loglik: Callable[..., Array], mesh: Any, structure: Any, setup: _Setup, same: Any, own: Any) -> Refit:
    """Arrays are keyed by their place in the data: `same` has those common to all sets, `own` the rest, stacked."""

    def one(shared: Any, own: Any) -> Refit:
        leaves = shared[1] | own
        return refit(loglik, shared[0], jax.tree.unflatten(structure, [leaves[place] for place in sorted(leaves)]))

    return map_over(mesh, one, (setup, same), own)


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
    # At a parameter's limit the gradient in its angle vanishes, so the search starts a little inside.
    origin = box.angle(start, inset=0.1)
    first = np.int64(np.array_equal(origin[box.free], box.angle(start)[box.free]))
    setup = _Setup(start, bounds, origin, steady_axes(box, origin, information), first)
    leaves, structure = jax.tree.flatten(like)
    # Pairs that are shared among the devices keep them all busy already.
    sharded = any(isinstance(leaf, jax.Array) and len(leaf.devices()) > 1 for leaf in leaves)
    # Each data set is held three times (simulated, stacked, and on its device), and its search needs about one more.
    bytes_each = 4 * _SETS_PER_DEVICE * sum(getattr(leaf, "nbytes", 0) for leaf in leaves)
    mesh, sets = None if sharded else some_devices(_MOST_DEVICES, bytes_each), iter(sets)
    width, stack = (1, jnp.stack) if sharded else (_SETS_PER_DEVICE * (mesh.size if mesh else 1), np.stack)
    while batch := [jax.tree.leaves(data) for data in islice(sets, width)]:
        columns = dict(enumerate(zip(*batch, *batch[-1:] * (width - len(batch)), strict=True)))
        same = {place: leaves[place] for place, column in columns.items() if all(x is leaves[place] for x in column)}
        own = {place: stack(column) for place, column in columns.items() if place not in same}  # type: ignore[operator]
        found = to_host(refit_each(loglik, mesh, structure, setup, same, own))
        yield from map(Refit, *(column[: len(batch)] for column in found))
