"""What every pure likelihood does with a user's `params`: it checks their names, and promotes precisions."""

import difflib
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from spatbin_jax.errors import InputError, Message, warn
from spatbin_jax.runtime.devices import in_dtype

Likelihood = Callable[[Mapping[str, Any], Any], Array]
Names = Callable[[Mapping[str, Any], Any], Collection[str]]


def shape_names(params: Mapping[str, Any]) -> tuple[str, ...]:
    """The parameters that any Matérn field may be given. An angle has no effect without a ratio."""
    return ("smoothness", "ratio", "angle") if "ratio" in params else ("smoothness", "ratio")


def known_params(params: Mapping[str, Any], names: Collection[str]) -> dict[str, Array]:
    """Those with these names, as arrays. Another key may be the caller's own, unless it is like a missing name."""
    if not isinstance(params, Mapping):
        raise InputError(f"The parameters must be a dict from their names to values, not {type(params).__name__}.")
    absent = {name.casefold(): name for name in names if name not in params}
    unknown = [key for key in params if key not in names]
    for key in unknown:
        if near := difflib.get_close_matches(str(key).casefold(), absent, n=1, cutoff=0.75):
            raise InputError(Message("There is no parameter {!r}. Did you mean {!r}?", key, absent[near[0]]))
    if unknown:
        ignored, listed = (", ".join(map(repr, keys)) for keys in (unknown, names))
        warn(Message("This function ignores {}. Its parameters are {}.", ignored, listed), UserWarning)
    return {name: jnp.asarray(params[name]) for name in names if name in params}


def _promoted(params: dict[str, Array], data: Any) -> tuple[dict[str, Array], Any]:
    """In the type that JAX gives to the design times the parameters."""
    leaves = jax.tree.leaves_with_path(data)
    designs = [leaf for path, leaf in leaves if jax.tree_util.keystr(path).endswith(".X")]
    own = jnp.result_type(float, *(designs or jax.tree.leaves(data)))
    dtype = jnp.result_type(own, *params.values())
    if dtype != own:
        data = in_dtype(data, dtype)
    return {name: value.astype(dtype) for name, value in params.items()}, data


def pure(function: Likelihood, names: Names) -> Likelihood:
    """The function as users call it. `names(params, data)` are the parameters that it can use."""

    @jax.jit
    @wraps(function)
    def checked(params: Mapping[str, Any], data: Any) -> Array:
        usable = names(params, data) if isinstance(params, Mapping) else ()
        try:
            return function(*_promoted(known_params(params, usable), data))
        except KeyError as error:
            if error.args[0] not in usable or error.args[0] in params:
                raise
            raise InputError(Message("This likelihood needs {!r} among its parameters.", error.args[0])) from None

    return checked
