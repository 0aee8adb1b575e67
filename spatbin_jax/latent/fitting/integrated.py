"""The likelihood with its penalised coefficients u integrated out, as a pure function.

It is the maximum over u of the log-likelihood less uᵀSu/2, plus (log|S| - log|H + S|)/2. S is the prior's precision.
H is the data's curvature in u, from the blocks' own normal factors. As in mgcv, H is taken where all the coefficients
are at their best, so it depends on the spatial parameters alone. That best heeds the fit's prior for the coefficients.

The factors and the coefficients settle together in one iteration, whose derivatives are implicit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag

from spatbin_jax.errors import InputError
from spatbin_jax.inference.priors import CoefficientPrior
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
    centre: Array  # that prior's mean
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


class Unpenalised(NamedTuple):
    """What the search for all the coefficients needs to know of the unpenalised ones."""

    basis: Any  # makes their columns orthonormal
    inverse: Any  # of the basis
    mean: Any  # of the fit's prior for the coefficients of those orthonormal columns
    precision: Any  # of that prior; zero if it is flat

    @classmethod
    def of(cls, basis: np.ndarray, prior: CoefficientPrior | None) -> "Unpenalised":
        if prior is None:
            return cls(basis, np.linalg.inv(basis), np.zeros(len(basis)), np.zeros_like(basis))
        return cls(basis, np.linalg.inv(basis), prior.mean, prior.precision)


def _with_plain_part(problem: _Problem, beta: Array, moving: Unpenalised | None) -> _Problem:
    """With the unpenalised coefficients moved to the offsets. If they are `moving`, the design keeps their columns."""

    def moved(X: Array, offset: Array) -> dict[str, Any]:
        plain, penalised = X[..., : len(beta)], X[..., len(beta) :]
        X = penalised if moving is None else jnp.concatenate([plain @ moving.basis, penalised], axis=-1)
        return {"X": X, "offset": offset + plain @ beta}

    blocks, visits = problem.blocks, problem.visits
    problem = problem._replace(
        blocks=replace(blocks, **moved(blocks.X, blocks.offset)),
        visits=None if visits is None else visits._replace(**moved(visits.X, visits.offset)),
    )
    if moving is None:
        return problem
    return problem._replace(
        precision=block_diag(moving.precision, problem.precision),
        centre=jnp.concatenate([moving.mean - moving.inverse @ beta, problem.centre]),
    )


@dataclass(frozen=True)
class Integrated:
    model: LatentRegression
    conditional: Conditional

    def __call__(
        self,
        params: Params,
        blocks: Responses,
        row: Array,
        groups: Inputs,
        plain: Unpenalised,
        visits: TracedVisits | None,
    ) -> Array:
        """`row` numbers the row of the data that each entry comes from. `groups` has the groups' inputs by row."""
        count, beta = len(plain.basis), params["beta"]
        blocks, visits = self._with_group_columns(blocks, row, groups, visits)
        covariances = jax.vmap(lambda block: self.conditional.engine.matrix(params, block))(blocks)
        precision, half_log_det = self._prior(params)
        site = None if visits is None else visits.site[row]
        problem = _Problem(params, blocks, covariances, precision, jnp.zeros_like(precision[0]), visits, site)

        # The unpenalised coefficients move too, so their given values are only where they start.
        every = _with_plain_part(problem, lax.stop_gradient(beta), plain)
        best, totals = self._solve(every, self._cold(every))
        log_volume = half_log_det - jnp.log(jnp.diag(cholesky(totals.information[count:, count:]))).sum()

        warm = best._replace(coefficients=best.coefficients[count:])
        return self._solve(_with_plain_part(problem, beta, moving=None), warm)[1].value + log_volume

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
        """The totals are NaN if the iteration does not settle at a peak."""
        vector, unravel = ravel_pytree(lax.stop_gradient(start))

        def step(vector: Array, problem: _Problem) -> Step:
            proposal, scale, totals = self._step(unravel(vector), problem)
            return Step(ravel_pytree(proposal)[0], ravel_pytree(scale)[0], totals)

        held, tolerance = lax.stop_gradient(problem), finest(vector)
        solution = iterate(lambda vector: step(vector, held), vector, tolerance, _MOST_STEPS, _DAMPING)
        totals = implicit(step, solution.x, solution.extra, problem)[1]
        is_peak = jnp.all(jnp.isfinite(cholesky(solution.extra.information)))
        settled = jnp.where(is_peak & (solution.residual < 100 * tolerance), 1, jnp.nan)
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
        gap = coefficients - problem.centre
        pull = problem.precision @ gap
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
        return proposal, scale, _Totals(value - gap @ pull / 2, information)

    def _damped(self, information: Array, score: Array, params: Params, problem: _Problem) -> Array:
        """With imperfect observations the log-likelihood is not concave, so Newton's steps get Levenberg's damping.

        Troughs are turned into peaks. To that is added a share of the information that independent true states would
        hold, which fades as the score vanishes.
        """
        link, blocks = self.conditional.engine.link, problem.blocks
        latent = jnp.diagonal(problem.covariances, axis1=1, axis2=2).mean()
        weights = blocks.times / (link.own_variance + link.noise(params) + latent)
        ample = jnp.einsum("be,bei,bej->ij", weights, blocks.X, blocks.X) + problem.precision
        if problem.visits is not None:
            ample += problem.visits.information(params["beta"], jnp.ones_like(problem.visits.y))
        # With this weight, a step changes a typical predictor by less than the latent values' spread.
        weight = jnp.sqrt(score @ solve_factored(cholesky(ample), score) / blocks.times.sum())
        values, vectors = eigenpairs(information)
        damped = (vectors * jnp.abs(values)) @ vectors.T + weight * ample
        return jnp.where(jnp.all(jnp.isfinite(cholesky(damped))), damped, ample)


def refuse_too_large(model: LatentRegression, blocks: Blocks, rows: int) -> None:
    """Every block is held at once, since each one's factors depend on all the others' through the coefficients."""
    columns = blocks.data.X.shape[1] + sum(one.grouping.levels * len(one.variances) for one in model.effect_groups)
    each = _MATRICES * blocks.units.shape[1] ** 2 + (_DESIGNS * blocks.entries.shape[1] + 3 * columns) * columns
    of_visits = 0 if model.detection is None else _DESIGNS * rows * columns
    if (needed := 8 * (each * len(blocks) + of_visits)) > usable_memory():
        raise InputError(
            f"With smooths or scattered groups, the pure likelihood of these data needs about {needed / 1e9:.0f} GB, "
            "which is more than there is. Fit a part of the data. A fit needs that likelihood only if it is given "
            "an optimizer."
        )
