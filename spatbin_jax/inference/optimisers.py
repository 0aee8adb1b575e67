"""One way to call optax's optimisers, which differ in the arguments that they take."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import optax

from spatbin_jax.errors import InputError

# An optimiser does not declare its extra arguments, and some refuse those that they do not use. These are tried in
# turn: for most optimisers; for those that estimate curvature, like Sophia; for sharpness-aware minimisation; none.
_EXTRAS = (("value", "grad", "value_fn"), ("value", "grad", "value_fn", "obj_fn"), ("grad_fn",), ())
_MISUSE = (TypeError, ValueError, AttributeError, IndexError, NotImplementedError)


def _looks_ahead(optimizer: Any, start: jax.Array) -> bool:
    """Whether this is `optax.lookahead`, which keeps a fast and a slow copy of the parameters."""
    try:
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams(start, start))
    except _MISUSE:
        return False
    return isinstance(state, optax.LookaheadState)


class Descent:
    """An optimiser that minimises `loss(x, arguments)`. Its progress is a pair of its parameters and its state."""

    def __init__(self, optimizer: Any, loss: Callable[[Any, Any], Any], start: jax.Array, arguments: Any) -> None:
        self.optimizer, self.loss = optax.with_extra_args_support(optimizer), loss
        params = optax.LookaheadParams(start, start) if _looks_ahead(optimizer, start) else start
        self.first = params, optimizer.init(params)
        failures = []
        for extras in _EXTRAS:
            self.extras = extras
            try:
                jax.eval_shape(partial(self.update), self.first, start.sum(), start, arguments)
            except _MISUSE as error:
                failures.append(error)
            else:
                return
        raise InputError(
            f"This optimizer cannot take a step ({str(failures[0]).partition(chr(10))[0]}). It is given one vector of "
            "parameters, with the objective and its gradient. Use another, such as optax.lbfgs(), or the default."
        ) from failures[0]

    def update(self, progress: Any, value: Any, grad: Any, arguments: Any) -> Any:
        """The next progress, from the loss and its gradient at this one's point."""

        def loss(x: Any) -> Any:
            return self.loss(x, arguments)

        params, state = progress
        offered = {"value": value, "grad": grad, "value_fn": loss, "obj_fn": loss}
        offered["grad_fn"] = lambda x, _: jax.grad(loss)(x)
        change, state = self.optimizer.update(grad, state, params, **{name: offered[name] for name in self.extras})
        return optax.apply_updates(params, change), state

    @staticmethod
    def point(progress: Any) -> jax.Array:
        params = progress[0]
        return params.fast if isinstance(params, optax.LookaheadParams) else params
