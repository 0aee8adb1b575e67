"""An optax optimiser, run inside JAX, in coordinates where the curvature is near the identity."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spatbin_jax.inference.objective import DOUBLE, SINGLE

# Half a radian is a fair share of a bounded parameter's whole range, so no step turns its angle further.
_WIDEST_TURN = 0.5


class Height(NamedTuple):
    x: Array
    value: Array
    uphill: Array  # the gradient in x
    extra: Any = ()


class Climbed(NamedTuple):
    first: Height
    best: Height
    evaluations: Array


class _Search(NamedTuple):
    """The last point that was accepted, and what is being tried from there."""

    x: Array
    loss: Array
    slope: Array
    step: Array
    memory: Any


def _choose(condition: Array, one: Any, other: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), one, other)


def _rounding(value: Array) -> Array:
    return (DOUBLE if value.dtype == jnp.float64 else SINGLE).rounding * jnp.abs(value)


def backtracking_lbfgs(turns: Array) -> Any:
    """optax's L-BFGS, with each update either a new step or the last one shortened.

    optax's own line searches would compile the likelihood a second time. `turns @ step` is how far a step moves the
    angle of each bounded parameter.
    """
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=10, scale_init_precond=False)

    def init(x: Array) -> _Search:
        zero = jnp.zeros_like(x)
        return _Search(x=x, loss=jnp.array(jnp.inf, x.dtype), slope=zero, step=zero, memory=lbfgs.init(x))

    def update(slope: Array, last: _Search, x: Array, *, value: Array, **_: Any) -> tuple[Array, _Search]:
        gain = last.loss - value
        promised = -last.slope @ last.step
        # Next to the maximum the gain is lost in rounding, and the slope is the better witness.
        level = (jnp.abs(gain) <= _rounding(value)) & (jnp.abs(slope @ last.step) < 0.9 * promised)
        accepted = jnp.isfinite(value + slope.sum()) & ((gain >= 1e-4 * promised) | level)
        # Where the loss bends the wrong way, the memory would mislead. It is cleared, and the steps grow instead.
        bends_up = (slope - last.slope) @ last.step > 0
        downhill, memory = lbfgs.update(slope, _choose(bends_up, last.memory, lbfgs.init(x)), x)
        growth = jnp.maximum(2 * jnp.linalg.norm(last.step) / jnp.linalg.norm(downhill), 1)
        step = -downhill * jnp.where(bends_up, 1, growth)
        step *= jnp.minimum(1, _WIDEST_TURN / jnp.abs(turns @ step).max(initial=1e-12))
        search = _choose(accepted, _Search(x, value, slope, step, memory), last._replace(step=0.3 * last.step))
        return search.x + search.step - x, search

    return optax.GradientTransformationExtraArgs(init, update)


def climb(
    evaluate: Callable[[Array], Height], loss: Any, start: Array, optimizer: Any, aim: Any, most: Any, extra: Any = ()
) -> Climbed:
    """Until the squared gradient is below `aim`, or for `most` evaluations.

    `loss(x)` is minus the height, for an optimiser that brings a line search. `extra` has the shape of a height's.
    """
    # Importing optax is slow, and code that is loaded already compiled never needs it.
    from spatbin_jax.inference.optimisers import Descent

    descent = Descent(optimizer, lambda x, _: loss(x), start, None)

    def advance(state: Any) -> Any:
        found, progress, _ = state
        here = evaluate(descent.point(progress))
        gain = here.value - found.best.value
        usable = jnp.isfinite(here.value + here.uphill.sum())
        arrived = usable & (here.uphill @ here.uphill < aim) & (gain > -aim - _rounding(here.value))
        found = Climbed(
            first=_choose(found.evaluations == 0, here, found.first),
            best=_choose(arrived | (usable & (gain > 0)), here, found.best),
            evaluations=found.evaluations + 1,
        )
        return found, descent.update(progress, -here.value, -here.uphill, None), arrived

    def unfinished(state: Any) -> Array:
        found, _, arrived = state
        return ~arrived & (found.evaluations < most)

    nowhere = Height(start, jnp.array(-jnp.inf, start.dtype), jnp.zeros_like(start), extra)
    unstarted = Climbed(first=nowhere, best=nowhere, evaluations=jnp.zeros((), jnp.int32))
    return lax.while_loop(unfinished, advance, (unstarted, descent.first, jnp.array(False)))[0]
