"""The likelihood with its penalised coefficients u integrated out, as a pure function.

It is the maximum over u of the log-likelihood less uᵀSu/2, plus (log|S| - log|H + S|)/2. S is the prior's precision.
H is the data's curvature in u, from the blocks' own normal factors. As in mgcv, H is taken where all the coefficients
are at their best, so it depends on the spatial parameters alone.

The factors and the coefficients settle together in one iteration, whose derivatives are implicit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from spatbin_jax.errors import InputError
from spatbin_jax.latent.approximations.ep import finest, recentred
from spatbin_jax.latent.covariance.groups import Group
from spatbin_jax.latent.covariance.terms import share_of_total
from spatbin_jax.latent.fitting.factor_pass import factor_pass
from spatbin_jax.latent.layout.blocks import Blocks, Conditional
from spatbin_jax.latent.layout.data import Responses
from spatbin_jax.latent.layout.units import Inputs, Params
from spatbin_jax.latent.observations.traced_visits import TracedVisits
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.numerics.fixed_point import Step, implicit, iterate
from spatbin_jax.numerics.lapack import cholesky, eigenpairs, solve_factored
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
    visits: TracedVisits | None  # whose design has the same columns
    site: Array | None  # (blocks, entries): where there are visits, each entry's site


class _Totals(NamedTuple):
    value: Array
    information: Array


def _group_columns(groups: Sequence[Group], inputs: Inputs, dtype: Any) -> list[Array]:
    """For each group, a column for each of its effects."""
    columns = []
    for grouping in (one.grouping for one in groups):
        levels = jax.nn.one_hot(inputs[grouping.codes], grouping.levels, dtype=dtype)
        if grouping.values:
            levels = levels[..., None] * inputs[grouping.values][..., None, :]
        columns.append(levels.reshape(len(levels), -1))
    return columns


def _with_plain_part(problem: _Problem, beta: Array, basis: Array | None) -> _Problem:
    """With the unpenalised coefficients moved to the offsets.

    Given their `basis`, the design keeps columns by which they can move on from there.
    """

    def moved(X: Array, offset: Array) -> dict[str, Any]:
        plain, penalised = X[..., : len(beta)], X[..., len(beta) :]
        X = penalised if basis is None else jnp.concatenate([plain @ basis, penalised], axis=-1)
        return {"X": X, "offset": offset + plain @ beta}

    blocks, visits = problem.blocks, problem.visits
    return problem._replace(
        blocks=replace(blocks, **moved(blocks.X, blocks.offset)),
        visits=None if visits is None else visits._replace(**moved(visits.X, visits.offset)),
        precision=problem.precision if basis is None else block_diag(jnp.zeros_like(basis), problem.precision),
    )


@dataclass(frozen=True)
class Integrated:
    model: LatentRegression
    conditional: Conditional

    def __call__(
        self, params: Params, blocks: Responses, row: Array, groups: Inputs, basis: Array, visits: TracedVisits | None
    ) -> Array:
        """`row` is each entry's, and `groups` has the penalised groups' inputs by row.

        `basis` makes the unpenalised columns orthonormal.
        """
        count, beta = len(basis), params["beta"]
        blocks, visits = self._with_group_columns(blocks, row, groups, visits)
        covariances = jax.vmap(lambda block: self.conditional.engine.matrix(params, block))(blocks)
        precision, half_log_det = self._prior(params)
        problem = _Problem(params, blocks, covariances, precision, visits, None if visits is None else visits.site[row])

        # The unpenalised coefficients move too, so their given values are only where they start.
        every = _with_plain_part(problem, lax.stop_gradient(beta), basis)
        best, totals = self._solve(every, self._cold(every))
        log_volume = half_log_det - jnp.log(jnp.diag(cholesky(totals.information[count:, count:]))).sum()

        warm = best._replace(coefficients=best.coefficients[count:])
        return self._solve(_with_plain_part(problem, beta, basis=None), warm)[1].value + log_volume

    def _with_group_columns(
        self, blocks: Responses, row: Array, groups: Inputs, visits: TracedVisits | None
    ) -> tuple[Responses, TracedVisits | None]:
        """The groups of detection come last. Each design has zeros in the columns of the other's groups."""
        own = _group_columns(self.model.penalised_groups, groups, blocks.X.dtype)
        theirs = _group_columns(self.model.visit_groups, groups, blocks.X.dtype)
        by_row = [*own, *map(jnp.zeros_like, theirs)]
        blocks = replace(blocks, X=jnp.concatenate([blocks.X, *(one[row] for one in by_row)], axis=-1))
        if visits is None:
            return blocks, None
        return blocks, visits._replace(X=jnp.concatenate([visits.X, *map(jnp.zeros_like, own), *theirs], axis=-1))

    def _prior(self, params: Params) -> tuple[Array, Array]:
        """S, and half its log-determinant."""
        share = share_of_total(params, self.model.link.averaged)
        sets = [(one.stop - one.start, params[one.parameter].reshape(1, 1)) for one in self.model.smooths]
        sets += [(one.sets, share * one.level_covariance(params, jnp)) for one in self.model.effect_groups]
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
            if observed.kind.signed:
                return zero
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
        term, coefficients, visits = self.conditional, guess.coefficients, problem.visits
        near, params = term.near, {**problem.params, "beta": coefficients}
        blocks, gradients = problem.blocks, None
        if visits is not None:
            histories = visits.log_histories(coefficients)[problem.site]
            blocks = replace(blocks, chances=blocks.chances.at[..., 0].set(histories))
            gradients = visits.gradients(coefficients)[problem.site]

        def passes(block: Responses, covariance: Array, joint: Array, given: Array, gradients: Array | None) -> Any:
            whole = factor_pass(term, params, block, covariance, joint, gradients)
            if not near.units:
                return whole.sums, whole.present, (whole.proposal, given), (whole.scale, given)
            corner = covariance[: near.units, : near.units]
            gradients = None if gradients is None else gradients[: near.entries]
            part = factor_pass(term, params, near.of(block), corner, given, gradients)
            sums = jax.tree.map(jnp.subtract, whole.sums, part.sums)
            present = whole.present.at[: near.entries].add(-part.present)
            return sums, present, (whole.proposal, part.proposal), (whole.scale, part.scale)

        sums, present, factors, scales = jax.vmap(passes)(
            blocks, problem.covariances, guess.joint, guess.near, gradients
        )
        value, score, information = (one.sum(axis=0) for one in sums)
        if visits is not None:
            information += visits.information(coefficients, jnp.zeros_like(visits.y).at[problem.site].add(present))
        pull = problem.precision @ coefficients
        information += problem.precision

        # The matrix that guides the steps has no effect on where they end, so it needs no derivatives.
        guide = lax.stop_gradient(information)
        if blocks.chances is not None:
            guide = self._damped(guide, *lax.stop_gradient((score - pull, params, problem)))
        move = solve_factored(cholesky(guide), score - pull)
        if blocks.chances is not None:
            # Factors that have overshot give no score, and the coefficients wait for them to retreat.
            move = jnp.where(jnp.isfinite(value), move, 0)
        proposal = _Guess(factors[0], factors[1], coefficients + move)
        scale = _Guess(scales[0], scales[1], jnp.sqrt(jnp.diag(guide)))
        return proposal, scale, _Totals(value - coefficients @ pull / 2, information)

    def _damped(self, information: Array, score: Array, params: Params, problem: _Problem) -> Array:
        """With imperfect observations the log-likelihood is not concave, so Newton's steps get Levenberg's damping.

        Troughs are turned into peaks. To that is added a share of the most information that true states could hold,
        which fades as the score vanishes.
        """
        link, blocks = self.conditional.engine.link, problem.blocks
        weights = blocks.times / (link.own_variance + link.noise(params))
        most = jnp.einsum("be,bei,bej->ij", weights, blocks.X, blocks.X) + problem.precision
        if problem.visits is not None:
            most += problem.visits.information(params["beta"], jnp.ones_like(problem.visits.y))
        # With this weight, a step changes a typical predictor by less than the link's own spread.
        weight = jnp.sqrt(score @ solve_factored(cholesky(most), score) / blocks.times.sum())
        values, vectors = eigenpairs(information)
        damped = (vectors * jnp.abs(values)) @ vectors.T + weight * most
        return jnp.where(jnp.all(jnp.isfinite(cholesky(damped))), damped, most)


def refuse_too_large(model: LatentRegression, blocks: Blocks) -> None:
    """Every block is held at once, since each one's factors depend on all the others' through the coefficients."""
    columns = blocks.data.X.shape[1] + sum(one.grouping.levels * len(one.variances) for one in model.effect_groups)
    each = _MATRICES * blocks.units.shape[1] ** 2 + (_DESIGNS * blocks.entries.shape[1] + 3 * columns) * columns
    if (needed := 8 * each * len(blocks)) > usable_memory():
        raise InputError(
            f"With smooths or scattered groups, the pure likelihood of these data needs about {needed / 1e9:.0f} GB, "
            "which is more than there is. Fit a part of the data. A fit needs that likelihood only if it is given "
            "an optimizer."
        )
