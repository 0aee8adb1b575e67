"""Saving compiled functions whole, so that a later process need not trace, lower or compile them."""

import functools
import pickle
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental import serialize_executable


def to_bytes(compiled: jax.stages.Compiled) -> bytes | None:
    """None if JAX cannot save this function, as when it calls back into Python."""
    try:
        code, _, out_tree = serialize_executable.serialize(compiled)
        devices = compiled.runtime_executable().local_devices()  # type: ignore[union-attr]
        return pickle.dumps((code, out_tree, devices[0].platform, [one.id for one in devices]))
    except (ValueError, TypeError, AttributeError, RuntimeError, pickle.PicklingError):
        return None


def from_bytes(content: bytes, arguments: tuple[Any, ...]) -> jax.stages.Compiled:
    """The saved function, for arguments like these. Loading runs code, so the bytes must be the user's own."""
    code, out_tree, platform, numbers = pickle.loads(content)
    if b"lapack_" in code:
        _start_lapack()
    devices = {one.id: one for one in jax.devices(platform)}
    return serialize_executable.deserialize_and_load(
        code, jax.tree.structure((arguments, {})), out_tree, platform, [devices[number] for number in numbers]
    )


@functools.cache
def _start_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Loaded code would crash without them."""
    factor = jax.jit(functools.partial(lax.linalg.cholesky, symmetrize_input=False))
    factor.trace(jax.ShapeDtypeStruct((2, 2), np.float32)).lower(lowering_platforms=("cpu",))
