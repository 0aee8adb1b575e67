"""A user's function as a key of compiled code, which changes when a value that it closes over does."""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def _constants(program: Any) -> Iterator[Any]:
    """The values inside a traced program, which its text leaves out or rounds."""
    if isinstance(program, ClosedJaxpr):
        yield from program.consts
        program = program.jaxpr
    if isinstance(program, Jaxpr):
        for step in program.eqns:
            yield from _constants((*step.invars, *step.params.values()))
        yield from _constants(program.outvars)
    elif isinstance(program, tuple | list):
        for part in program:
            yield from _constants(part)
    elif isinstance(program, Literal):
        yield program.val


@dataclass(frozen=True)
class Snapshot:
    """Two are equal if they are of one function, which did the same sums with the same constants both times."""

    function: Callable[[Any, Any], Array]
    digest: object

    def __call__(self, params: Any, data: Any) -> Array:
        return self.function(params, data)

    @classmethod
    def of(cls, function: Callable[[Any, Any], Array], params: Any, data: Any) -> Self:
        # JAX remembers what it has traced, so the lambda must be new. The gradient shows any custom rule's constants.
        program = jax.make_jaxpr(jax.value_and_grad(lambda *given: jnp.sum(function(*given))))(params, data)
        digest = hashlib.sha256(str(program).encode())
        for value in _constants(program):
            if isinstance(value, jax.core.Tracer):
                return cls(function, object())  # its value is unknown, so it equals no other
            if jnp.issubdtype(jnp.result_type(value), jax.dtypes.prng_key):
                value = jax.random.key_data(value)
            digest.update(np.asarray(value).tobytes())
        return cls(function, digest.digest())
