"""One way to call optax's optimisers, which differ in the arguments that they take."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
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
    """The progress of the user's optimiser as it minimises `loss(x, arguments)`."""

    def __init__(self, optimizer: Any, loss: Callable[[Any, Any], Any], start: jax.Array) -> None:
        self.optimizer, self.loss = optax.with_extra_args_support(optimizer), loss
        self.params = optax.LookaheadParams(start, start) if _looks_ahead(optimizer, start) else start
        self.state = optimizer.init(self.params)
        self.update: Callable[..., Any] | None = None

    def _update(self, extras: tuple[str, ...], params: Any, state: Any, value: Any, grad: Any, arguments: Any) -> Any:
        def loss(x: Any) -> Any:
            return self.loss(x, arguments)

        offered = {"value": value, "grad": grad, "value_fn": loss, "obj_fn": loss}
        offered["grad_fn"] = lambda x, _: jax.grad(loss)(x)
        change, state = self.optimizer.update(grad, state, params, **{name: offered[name] for name in extras})
        return optax.apply_updates(params, change), state

    def _first_update(self, *inputs: Any) -> Any:
        failures = []
        for extras in _EXTRAS:
            self.update = jax.jit(partial(self._update, extras))
            try:
                self.update.trace(*inputs)  # type: ignore[attr-defined]
            except _MISUSE as error:
                failures.append(error)
            else:
                return self.update(*inputs)
        raise InputError(
            f"This optimizer cannot take a step ({str(failures[0]).partition(chr(10))[0]}). It is given one vector of "
            "parameters, with the objective and its gradient. Use another, such as optax.lbfgs(), or the default."
        ) from failures[0]

    def step(self, value: float, grad: np.ndarray, arguments: Any) -> np.ndarray:
        """From the loss and its gradient at the last point, the next point."""
        update = self.update or self._first_update
        self.params, self.state = update(self.params, self.state, np.float64(value), grad, arguments)
        return np.asarray(self.params.fast if isinstance(self.params, optax.LookaheadParams) else self.params)
