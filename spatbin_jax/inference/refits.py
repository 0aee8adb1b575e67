"""Refitting many simulated data sets: each is maximised on one device, by the loop of `sb.maximize`."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.climbing import Climbed, Height, backtracking_lbfgs, climb
from spatbin_jax.inference.optimize import steady_axes
from spatbin_jax.runtime.compiling import host_jit
from spatbin_jax.runtime.devices import at_once, in_batches, map_over, on_cpu, some_devices

_SETS_PER_DEVICE, _MOST_DEVICES, _MOST_EVALUATIONS = 4, 32, 300
_SETS_PER_GPU = 64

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

    bounds: Any
    at_start: Any  # the angles of the parameters at which the data were simulated
    origin: Any
    axes: Any


def refit(loglik: Callable[..., Array], setup: _Setup, data: Any) -> Refit:
    box = Box(setup.bounds[0], setup.bounds[1], jnp)
    optimizer = backtracking_lbfgs(box.bounded[:, None] * setup.axes)

    def climb_from(origin: Array, most: Array) -> Climbed:
        def evaluate(x: Array) -> Height:
            theta, pull_back = jax.vjp(lambda x: box.point(origin + setup.axes @ x, jnp), x)
            value, score = jax.value_and_grad(loglik)(theta, data)
            return Height(x, value, pull_back(jnp.where(box.free, score, 0))[0], score)

        start = jnp.zeros(setup.axes.shape[1])
        return climb(
            evaluate,
            loss=None,
            start=start,
            optimizer=optimizer,
            aim=_STOP_WITHIN,
            most=most,
            extra=jnp.zeros_like(origin),
        )

    # The score is wanted at the start. If the search begins elsewhere, a climb of one evaluation finds it, so that
    # the likelihood is still compiled only once.
    apart = jnp.any(box.free & (setup.at_start != setup.origin))
    climbs = jnp.stack([setup.at_start, setup.origin]), jnp.array([apart, _MOST_EVALUATIONS])
    found = lax.map(lambda one: climb_from(*one), climbs)
    end = jax.tree.map(lambda both: both[1], found.best)
    return Refit(
        theta=box.point(setup.origin + setup.axes @ end.x, jnp),
        score=jnp.where(apart, found.first.extra[0], found.first.extra[1]),
        converged=jnp.isfinite(end.value) & (end.uphill @ end.uphill < _CONVERGED_WITHIN),
    )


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
    setup = _Setup(bounds, box.angle(start, inset=0), origin, steady_axes(box, origin, information))
    leaves, structure = jax.tree.flatten(like)
    # Pairs that are shared among the devices keep them all busy already.
    sharded = any(isinstance(leaf, jax.Array) and len(leaf.devices()) > 1 for leaf in leaves)
    # Each data set is held three times (simulated, stacked, and on its device), and its search needs about one more.
    bytes_each = 4 * sum(getattr(leaf, "nbytes", 0) for leaf in leaves)
    each = _SETS_PER_DEVICE if on_cpu() else at_once(_SETS_PER_GPU, bytes_each)
    mesh = None if sharded else some_devices(_MOST_DEVICES, each * bytes_each)
    width, stack = (1, jnp.stack) if sharded else (each * (mesh.size if mesh else 1), np.stack)
    remaining, sizes = iter(sets), []

    def begin(batch: list[Any]) -> Refit:
        sizes.append(len(batch))
        columns = dict(enumerate(zip(*batch, *batch[-1:] * (width - len(batch)), strict=True)))
        same = {place: leaves[place] for place, column in columns.items() if all(x is leaves[place] for x in column)}
        own = {place: stack(column) for place, column in columns.items() if place not in same}  # type: ignore[operator]
        return refit_each(loglik, mesh, structure, setup, same, own)

    batches = iter(lambda: [jax.tree.leaves(data) for data in islice(remaining, width)], [])
    for number, found in enumerate(in_batches(begin, batches, ahead=0)):
        yield from map(Refit, *(column[: sizes[number]] for column in found))
