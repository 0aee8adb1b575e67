"""The likelihood with its penalised coefficients u integrated out, as a pure function.

It is the maximum over u of the log-likelihood less uᵀSu/2, plus (log|S| - log|H + S|)/2. S is the prior's precision.
H is the data's curvature in u, from the blocks' own normal factors. As in mgcv, H is taken where all the coefficients
are at their best, so it depends on the spatial parameters alone.

The factors and the coefficients settle together in one iteration, whose derivatives are implicit.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from spatbin_jax.errors import InputError
from spatbin_jax.latent.approximations.ep import LEAST_SPREAD, finest, recentred, residual_scale
from spatbin_jax.latent.covariance.terms import share_of_total
from spatbin_jax.latent.layout.blocks import Blocks, Conditional
from spatbin_jax.latent.layout.data import Observed, Responses
from spatbin_jax.latent.layout.units import Inputs, Params
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.mvn.ep import usable
from spatbin_jax.numerics.fixed_point import Step, implicit, iterate
from spatbin_jax.numerics.lapack import cholesky, solve_factored
from spatbin_jax.numerics.posterior import Factorised, posterior
from spatbin_jax.quotas import usable_memory

_MOST_STEPS, _DAMPING = 300, 0.7

# A gradient holds about this many arrays the size of each block's covariance, and this many the size of its design.
_MATRICES, _DESIGNS = 60, 15


class _Guess(NamedTuple):
    """The factors are functions of the whole predictor, so they still serve when the coefficients move."""

    joint: Array  # (blocks, 2, entries)
    near: Array  # the same for the entries that each block is given, taken alone
    coefficients: Array


class _Problem(NamedTuple):
    params: Params
    blocks: Responses  # whose design holds the columns of the coefficients that move
    covariances: Array
    precision: Array  # of those coefficients' prior


class _Totals(NamedTuple):
    value: Array
    information: Array


class _Pass(NamedTuple):
    """One update of one block's factors."""

    value: Array
    score: Array  # in the coefficients
    information: Array
    proposal: Array
    scale: Array


def _information(found: Factorised, observed: Observed, precision: Array, X: Array, given: tuple[int, int]) -> Array:
    """Summed from differences between units and within them, leaving out the `given` first units and entries."""
    units = len(found.mean)
    total = observed.by_unit(precision, units)
    typical = observed.by_unit(precision * X.T, units).T / jnp.where(total > 0, total, 1)[:, None]
    between = (found.whitener @ typical)[given[0] :]
    within = (X - observed.at(typical))[given[1] :]
    return between.T @ between + (within.T * (observed.times * precision)[given[1] :]) @ within


@dataclass(frozen=True)
class Integrated:
    model: LatentRegression
    conditional: Conditional

    def __call__(self, params: Params, blocks: Responses, groups: Inputs, basis: Array) -> Array:
        """`groups` has the penalised groups' inputs by entry. `basis` makes the unpenalised columns orthonormal."""
        count = len(basis)
        plain, penalised = blocks.X[..., :count], self._penalised_columns(blocks.X[..., count:], groups)
        covariances = jax.vmap(lambda block: self.conditional.engine.matrix(params, block))(blocks)
        precision, half_log_det = self._prior(params)

        # The unpenalised coefficients move too, so their given values are only where they start.
        start = replace(
            blocks,
            X=jnp.concatenate([plain @ basis, penalised], axis=-1),
            offset=blocks.offset + plain @ lax.stop_gradient(params["beta"]),
        )
        every = _Problem(params, start, covariances, block_diag(jnp.zeros_like(basis), precision))
        best, totals = self._solve(every, self._cold(every))
        log_volume = half_log_det - jnp.log(jnp.diag(cholesky(totals.information[count:, count:]))).sum()

        given = replace(blocks, X=penalised, offset=blocks.offset + plain @ params["beta"])
        warm = best._replace(coefficients=best.coefficients[count:])
        return self._solve(_Problem(params, given, covariances, precision), warm)[1].value + log_volume

    def _penalised_columns(self, of_smooths: Array, groups: Inputs) -> Array:
        columns = [of_smooths]
        for group in self.model.penalised_groups:
            grouping = group.grouping
            levels = jax.nn.one_hot(groups[grouping.codes], grouping.levels, dtype=of_smooths.dtype)
            if grouping.values:
                levels = levels[..., None] * groups[grouping.values][..., None, :]
            columns.append(levels.reshape(*of_smooths.shape[:2], -1))
        return jnp.concatenate(columns, axis=-1)

    def _prior(self, params: Params) -> tuple[Array, Array]:
        """S, and half its log-determinant."""
        share = share_of_total(params, self.model.link.averaged)
        sets = [(one.stop - one.start, params[one.parameter].reshape(1, 1)) for one in self.model.smooths]
        sets += [(one.sets, share * one.level_covariance(params, jnp)) for one in self.model.penalised_groups]
        parts, half_log_det = [], jnp.zeros((), params["beta"].dtype)
        for count, covariance in sets:
            lower = cholesky(covariance)
            inverse = solve_factored(lower, jnp.eye(len(lower), dtype=lower.dtype))
            parts.append(jnp.kron(jnp.eye(count, dtype=lower.dtype), inverse))
            half_log_det -= count * jnp.log(jnp.diag(lower)).sum()
        return block_diag(*parts), half_log_det

    def _cold(self, problem: _Problem) -> _Guess:
        engine = self.conditional.engine

        def first(block: Responses, covariance: Array) -> Array:
            observed = engine.observed(problem.params, replace(block, X=None))
            zero = jnp.zeros((2, len(block.sign)), block.sign.dtype)
            variance = observed.at(jnp.diag(covariance))
            factors = engine.approximation.matched(engine.link, problem.params, observed, zero, zero[0], variance)
            return recentred(factors, observed.predictor)

        joint = jax.vmap(first)(problem.blocks, problem.covariances)
        return _Guess(joint, joint[..., : self.conditional.near.entries], jnp.zeros_like(problem.precision[0]))

    def _solve(self, problem: _Problem, start: _Guess) -> tuple[_Guess, _Totals]:
        """The totals are NaN if the iteration does not settle."""
        vector, unravel = ravel_pytree(lax.stop_gradient(start))

        def step(vector: Array, problem: _Problem) -> Step:
            proposal, scale, totals = self._step(unravel(vector), problem)
            return Step(ravel_pytree(proposal)[0], ravel_pytree(scale)[0], totals)

        held, tolerance = lax.stop_gradient(problem), finest(vector)
        solution = iterate(lambda vector: step(vector, held), vector, tolerance, _MOST_STEPS, _DAMPING)
        totals = implicit(step, solution.x, solution.extra, problem)[1]
        settled = jnp.where(solution.residual < 100 * tolerance, 1, jnp.nan)
        return unravel(solution.x), jax.tree.map(lambda total: total * settled, totals)

    def _step(self, guess: _Guess, problem: _Problem) -> tuple[_Guess, _Guess, _Totals]:
        """The next guess, the scale of each of its values, and the totals at this one."""
        near, coefficients = self.conditional.near, guess.coefficients
        params = {**problem.params, "beta": coefficients}

        def passes(block: Responses, covariance: Array, joint: Array, given: Array) -> Any:
            whole = self._pass(params, block, covariance, joint)
            if not near.units:
                return whole.value, whole.score, whole.information, (whole.proposal, given), (whole.scale, given)
            part = self._pass(params, near.of(block), covariance[: near.units, : near.units], given)
            sums = whole.value - part.value, whole.score - part.score, whole.information
            return *sums, (whole.proposal, part.proposal), (whole.scale, part.scale)

        *sums, factors, scales = jax.vmap(passes)(problem.blocks, problem.covariances, guess.joint, guess.near)
        value, score, information = (one.sum(axis=0) for one in sums)
        pull = problem.precision @ coefficients
        information += problem.precision
        newton = coefficients + solve_factored(cholesky(information), score - pull)
        proposal = _Guess(factors[0], factors[1], newton)
        scale = _Guess(scales[0], scales[1], jnp.sqrt(jnp.diag(information)))
        return proposal, scale, _Totals(value - coefficients @ pull / 2, information)

    def _pass(self, params: Params, block: Responses, covariance: Array, whole_factors: Array) -> _Pass:
        engine = self.conditional.engine
        link, approximation = engine.link, engine.approximation
        observed = engine.observed(params, block)
        factors = recentred(usable(whole_factors), -observed.predictor)
        found = posterior(covariance, *observed.by_unit(factors, block.units))
        mean, variance = observed.at(found.mean), observed.at(found.variance)
        arguments: Any = link, params, observed, factors, mean, variance
        value = observed.times @ (approximation.log_ratios(*arguments) + factors[1] * mean / 2) - found.half_log_det
        slope = factors[1] - factors[0] * mean
        if (drift := approximation.drift(observed, mean, variance)) is not None:
            # The latent effect takes up a part of any change in the predictor, and only the rest drifts.
            pushed = covariance @ observed.by_unit(drift, block.units)
            taken_up = pushed - covariance @ ((found.whitener @ pushed) @ found.whitener)
            slope += drift - factors[0] * observed.at(taken_up)
        spread = jnp.maximum(variance + link.noise(params), LEAST_SPREAD.get(link.name, 0.0))
        return _Pass(
            value=value,
            score=(observed.times * slope) @ block.X,
            information=_information(found, observed, factors[0], block.X, self.conditional.near),
            proposal=recentred(approximation.matched(*arguments), observed.predictor),
            scale=residual_scale(spread, observed.times),
        )


def refuse_too_large(model: LatentRegression, blocks: Blocks) -> None:
    """Every block is held at once, since each one's factors depend on all the others' through the coefficients."""
    columns = blocks.data.X.shape[1] + sum(one.grouping.levels * len(one.variances) for one in model.penalised_groups)
    each = _MATRICES * blocks.units.shape[1] ** 2 + (_DESIGNS * blocks.entries.shape[1] + 3 * columns) * columns
    if (needed := 8 * each * len(blocks)) > usable_memory():
        raise InputError(
            f"With smooths or scattered groups, the pure likelihood of these data needs about {needed / 1e9:.0f} GB, "
            "which is more than there is. Fit a part of the data. A fit needs that likelihood only if it is given "
            "an optimizer."
        )
