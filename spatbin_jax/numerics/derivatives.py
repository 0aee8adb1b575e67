"""Derivatives of long sums, taken as the terms stream by so that their memory does not grow with the terms."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero


def sealed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hide a scan from linearisation, which would strip it of the custom rules that second derivatives need."""
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(partial(plain_jvp, function), symbolic_zeros=True)
    return wrapped


def plain_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """`jax.jvp` along the tangents that are not known to be zero."""
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = {place: change for place, change in enumerate(changes) if not isinstance(change, SymbolicZero)}

    def of_moving(moved: dict[int, Array]) -> Any:
        return function(*jax.tree.unflatten(structure, [moved.get(place, leaf) for place, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({place: leaves[place] for place in moving},), (moving,))


def moves(tangents: Any) -> bool:
    return any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def change_along(value: Array, gradient: Any, tangents: Any) -> Array:
    change = jnp.zeros_like(value)
    for slope, tangent in zip(jax.tree.leaves(gradient), jax.tree.leaves(tangents), strict=True):
        if not isinstance(tangent, SymbolicZero):
            change += jnp.sum(slope * tangent)
    return change


def _plain_sum(term: Callable[..., Array], loop: Callable[..., Any], shared: Any, rows: Any) -> Array:
    return loop(partial(term, shared), rows).sum()


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def streamed_sum(term: Callable[..., Array], loop: Callable[..., Any], shared: Any, rows: Any) -> Array:
    """The sum of term(shared, row) over the first axis of `rows`. `loop` works as `lax.map` does."""
    return _plain_sum(term, loop, shared, rows)


def _streamed_sum_jvp(term: Callable[..., Array], loop: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    if moves(tangents[1]):
        return plain_jvp(partial(_plain_sum, term, loop), primals, tangents)
    each = sealed(lambda shared, rows: loop(partial(jax.value_and_grad(term), shared), rows))(*primals)
    value, gradient = jax.tree.map(lambda values: values.sum(axis=0), each)
    return value, change_along(value, gradient, tangents[0])


streamed_sum.defjvp(_streamed_sum_jvp, symbolic_zeros=True)
