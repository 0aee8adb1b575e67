"""The tree's evidence as a pure function: the sweeps that a fit makes from the host, inside one loop of JAX's."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spatbin_jax.latent.approximations.ep import finest
from spatbin_jax.latent.layout.data import Responses
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.tree.dealing import Traced
from spatbin_jax.latent.tree.solver import Tree
from spatbin_jax.latent.tree.sweeps import Coefficients, Model, Sweeper, as_carried
from spatbin_jax.numerics.fixed_point import Step, implicit, iterate

_MOST_SWEEPS = 200


class _Problem(NamedTuple):
    values: Array
    beta: Array
    leaves: Responses
    tree: Tree


def _sweeper(model: Model, problem: _Problem) -> tuple[Sweeper, Coefficients]:
    penalised = sum(one.stop - one.start for one in model.smooths)
    return Sweeper(model, problem.tree, problem.leaves, Traced), Coefficients.holding(problem.beta, penalised, jnp)


def _step(model: Model, factors: Array, problem: _Problem) -> Step:
    sweeper, coefficients = _sweeper(model, problem)
    swept = sweeper.sweep(problem.values, coefficients, factors, scored=False)
    spread = jnp.maximum(swept.entries.variance, 0.1)
    scale = jnp.stack([spread, jnp.sqrt(spread)], axis=1) * (problem.leaves.times > 0)[:, None]
    return Step(swept.entries.proposal, scale, swept.evidence)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evidence(model: Model, problem: _Problem, factors: Array, value: Array) -> Array:
    return value


@_evidence.defjvp
def _evidence_jvp(model: Model, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The slopes are those of a fit's own search. The factors' movement matters only to higher derivatives.
    problem, change = primals[0], tangents[0]
    factors, _ = implicit(partial(_step, model), *primals[1:], problem)
    sweeper, coefficients = _sweeper(replace(model, by_design=True), problem)
    swept = sweeper.sweep(problem.values, coefficients, factors, scored=True)
    slopes = sweeper.whole_slopes(problem.values, coefficients, factors, swept)
    moved = slopes.values @ change.values + slopes.carried @ _moved_coefficients(change.beta, slopes.carried)
    moved += jnp.sum(slopes.offset * change.leaves.offset) + jnp.sum(slopes.design * change.leaves.X)
    return _evidence(model, *primals), moved


def _moved_coefficients(change: Array, like: Array) -> Array:
    return jnp.pad(change, (1, len(like) - 1 - len(change)))


def tree_evidence(model: Model, params: Params, leaves: Responses, tree: Tree) -> Array:
    """The log-likelihood but for its constant; NaN if the factors do not converge. `leaves` has the whole design."""
    dtype = leaves.X.dtype
    values = jnp.array([params[name] for name in model.names], dtype)
    problem = _Problem(values, params["beta"].astype(dtype), replace(leaves, X=as_carried(leaves.X, jnp)), tree)
    held = lax.stop_gradient(problem)
    sweeper, coefficients = _sweeper(model, held)
    start = sweeper.first_factors(held.values, coefficients)
    solution = iterate(lambda factors: _step(model, factors, held), start, finest(start), _MOST_SWEEPS, 1.0)
    converged = solution.residual < 100 * finest(start)
    return _evidence(model, problem, solution.x, solution.extra) * jnp.where(converged, 1, jnp.nan)
