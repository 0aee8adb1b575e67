"""The compiled work on a batch of blocks.

A kernel is given each entry's linear predictor, and gives back the score in it. So no shape depends on the formula or
on the number of rows, and the predictor may hold any coefficients at all, penalised ones included.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from spatbin_jax.inference.parameters import OnVector
from spatbin_jax.latent.approximations.ep import coupling
from spatbin_jax.latent.layout.blocks import Conditional
from spatbin_jax.latent.layout.data import Responses
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.numerics.lapack import solve_lower
from spatbin_jax.numerics.posterior import factorise, signed_moments
from spatbin_jax.runtime.compiling import quick_jit
from spatbin_jax.runtime.devices import in_dtype, map_over, over_blocks


@partial(quick_jit, static_argnums=(0, 1))
def block_contributions(
    loglik: OnVector, mesh: Any, spatial: Array, tolerance: Array, blocks: Responses, predictor: Array, warm: Any
) -> Any:
    """For each block: its value and then its scores in `spatial`; its entries' scores; and its next warm start."""

    def one(shared: Any, inputs: Any) -> Any:
        block, predictor, warm = inputs
        spatial, tolerance = in_dtype(shared, predictor.dtype)

        def term(spatial: Array, predictor: Array) -> Any:
            return loglik(spatial, block.with_predictor(predictor), warm, tolerance)

        def work() -> Any:
            (value, following), (score, by_entry) = jax.value_and_grad(term, (0, 1), has_aux=True)(spatial, predictor)
            return jnp.append(value, score), by_entry, following

        empty = jnp.zeros(1 + len(spatial), predictor.dtype), jnp.zeros_like(predictor), warm
        return lax.cond(jnp.any(block.times > 0), work, lambda: empty)

    return map_over(mesh, one, (spatial, tolerance), (blocks, predictor, warm))


@partial(quick_jit, static_argnums=(0, 1))
def block_factors(term: Conditional, mesh: Any, blocks: Responses, predictor: Array, warm: Array) -> Array:
    """(blocks, 2, entries): the normal factors that the warm starts stand for."""

    def one(_: Any, inputs: Any) -> Array:
        block, predictor, warm = inputs
        return term.engine.approximation.factors(block.with_predictor(predictor).observed({}), warm)

    return map_over(mesh, one, (), (blocks, predictor, warm), lambda function, rows: jax.vmap(function)(rows))


@partial(quick_jit, static_argnums=(0, 1))
def block_curvatures(
    term: Conditional, mesh: Any, params: Params, blocks: Responses, factors: Array, X: Array, weights: Array
) -> tuple[Array, Array]:
    """The information in the coefficients of X, if each entry were a normal observation with its factor's precision.

    It comes as one weighted sum a device, and as each block's own last row.
    """
    units, entries = term.near

    def whitened(params: Params, inputs: Any) -> Array:
        block, factors, X, weight = inputs

        def work() -> Array:
            observed, precision = replace(block, offset=block.sign).observed({}), factors[0]
            covariance = term.engine.matrix(in_dtype(params, X.dtype), block)
            root, lower = factorise(covariance, observed.by_unit(precision, block.units))
            scaled = observed.by_unit(precision * X.T, block.units).T / root[:, None]
            between = solve_lower(lower, scaled)[units:]
            if block.which is None:
                return between
            within = jnp.sqrt(observed.times * precision)[:, None] * (X - (scaled / root[:, None])[block.which])
            return jnp.concatenate([between, within[entries:]])

        rows = block.units - units + (0 if block.which is None else len(X) - entries)
        empty = jnp.zeros((rows, X.shape[1]), X.dtype)
        return jnp.sqrt(weight) * lax.cond(weight > 0, work, lambda: empty)

    def summed(function: Callable[[Any], Array], rows: Any) -> tuple[Array, Array]:
        each = over_blocks(function, rows)
        flat = each.reshape(-1, each.shape[2])
        return (flat.T @ flat)[None], jnp.sum(each * each[:, :, -1:], axis=1)

    return map_over(mesh, whitened, params, (blocks, factors, X, weights), summed)


@partial(quick_jit, static_argnums=(0, 1))
def block_whiteners(term: Conditional, mesh: Any, params: Params, blocks: Responses, factors: Array) -> Any:
    """For each block: its entries' precisions, and the matrix that `block_curvatures` applies to the sums by unit."""

    def one(params: Params, inputs: Any) -> tuple[Array, Array]:
        block, (precision, _) = inputs
        covariance = term.engine.matrix(in_dtype(params, precision.dtype), block)
        root, lower = factorise(
            covariance, replace(block, offset=block.sign).observed({}).by_unit(precision, block.units)
        )
        return precision, solve_lower(lower, jnp.diag(1 / root))[term.near.units :]

    return map_over(mesh, one, params, (blocks, factors))


@partial(quick_jit, static_argnums=(0, 1))
def block_posteriors(
    term: Conditional, mesh: Any, params: Params, blocks: Responses, predictor: Array, warm: Any
) -> Any:
    """For imperfect observations. For each block, and then for the part of it that is given: its entries' precisions,
    their `Coupling`, and the covariance of its units' latent values.
    """
    engine = term.engine

    def solved(params: Params, covariance: Array, block: Responses, warm: Array) -> Any:
        observed = engine.observed(params, block)
        factors = engine.approximation.factors(observed, warm)
        found = signed_moments(covariance, *observed.by_unit(factors, block.units))
        coupled = coupling(engine.link, params, observed, factors, observed.at(found.mean), observed.at(found.variance))
        return factors[0], coupled, covariance @ found.solved(jnp.eye(block.units, dtype=covariance.dtype))

    def one(params: Params, inputs: Any) -> Any:
        block, predictor, warm = inputs
        block, params = block.with_predictor(predictor), in_dtype(params, predictor.dtype)
        covariance, given = engine.matrix(params, block), term.near.units
        whole = solved(params, covariance, block, warm[0])
        return [whole, solved(params, covariance[:given, :given], term.near.of(block), warm[1])] if given else [whole]

    return map_over(mesh, one, params, (blocks, predictor, warm))
