"""The latent effect at new sites, from the tree that a large fit was made on.

One tree's predictions have faint seams along its cuts. A second tree has its cuts turned, and each site takes more
from the tree whose cuts are further from it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from spatbin_jax.geometry.dissection import Dissection
from spatbin_jax.geometry.patches import Shares
from spatbin_jax.latent.choices import LatentChoices
from spatbin_jax.latent.covariance.terms import Term
from spatbin_jax.latent.layout.units import Inputs, Params, count_of, take
from spatbin_jax.latent.posterior.conditioning import Effect, as_points, jobs_of
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.latent.tree.algebra import Normal, Points, Sums, leaf_at_new_sites
from spatbin_jax.latent.tree.dealing import InOwnBatches
from spatbin_jax.latent.tree.planning import leaves_of, planner_of
from spatbin_jax.latent.tree.solver import Solver, origins
from spatbin_jax.latent.tree.sweeps import carried_width
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import blas_threads_for
from spatbin_jax.runtime.devices import in_dtype

# A leaf is factorised for this many new sites at a time, according to how many it has.
_SITES_AT_ONCE = 48, 256

# A sweep's cost grows as the square of the columns that it carries, so more than this take several sweeps.
_MOST_CARRIED = 64


class _OneTree(NamedTuple):
    dissection: Dissection
    members: np.ndarray  # (leaves, size)
    points: Points  # the leaves'
    solver: Solver


class TwoTrees:
    """What does not depend on the parameters or on the responses."""

    def __init__(self, model: LatentRegression, choices: LatentChoices, inputs: Inputs, trials: np.ndarray) -> None:
        assert choices.tree is not None
        self.inputs, self.dtype, self.names = inputs, np.dtype(choices.precision), tuple(model.covariance.domains)
        self.planner = planner_of(choices.tree, model.field, inputs, trials)
        self.each = []
        for angle in (0.0, np.pi / 4):
            dissection = self.planner.dissection(len(choices.tree.widths), angle)
            tree = self.planner.tree(choices.tree, self.dtype, angle)
            solver = Solver(model.covariance, tree, InOwnBatches)
            self.each.append(_OneTree(dissection, leaves_of(dissection), tree.levels[-1].points, solver))
            if not dissection.depth:
                break


class _Solved(NamedTuple):
    """By leaf."""

    sums: Sums
    front: Normal  # how its mean follows each column, and its covariance


class TreeConditioner:
    """As `Conditioner`, for a model whose covariance is one field."""

    def __init__(self, trees: TwoTrees, params: Params) -> None:
        self.trees, self.inputs = trees, trees.inputs
        self.values = np.array([params[name] for name in trees.names], trees.dtype)
        self._latest: tuple[Any, list[_Solved]] = (None, [])

    def at(self, term: Term, new: Inputs, precision: np.ndarray, shift: np.ndarray, design: Any) -> Effect:
        """At new sites, from each unit's sums of its factors' precision, shift, and precision times design."""
        return self._effect(as_points(new, self.inputs), precision, shift, design)

    def at_home(self, precision: np.ndarray, shift: np.ndarray, design: Any) -> Effect:
        return self._effect(self.inputs, precision, shift, design)

    def kriging(self, precision: np.ndarray, shift: np.ndarray, others: np.ndarray) -> Callable[[Inputs], Any]:
        """A function that gives the field's mean at new sites: for the shift, and for each column of others."""
        solved = [self._solved(tree, precision, shift, others) for tree in self.trees.each]

        def at(new: Inputs) -> tuple[np.ndarray, np.ndarray]:
            means = self._blended(solved, new, with_variances=False)
            return means[:, 0], means[:, 1 : 1 + others.shape[1]]

        return at

    def _effect(self, new: Inputs, precision: np.ndarray, shift: np.ndarray, design: Any) -> Effect:
        # A large map is asked for piece by piece, with the same sums.
        if self._latest[0] is not design:
            self._latest = design, [self._solved(tree, precision, shift, design) for tree in self.trees.each]
        columns = self._blended(self._latest[1], new, with_variances=True)
        return Effect(columns[:, 2], np.maximum(columns[:, 0], 0), columns[:, 1], columns[:, 3 : 3 + design.shape[1]])

    def _solved(self, tree: _OneTree, precision: np.ndarray, shift: np.ndarray, others: Any) -> _Solved:
        """Each column is carried as a coefficient of variance one, so the front's covariance with it is its slope."""
        solver, dtype, count = tree.solver, self.trees.dtype, 1 + others.shape[1]
        width = min(carried_width(count - 1), _MOST_CARRIED)
        columns = np.zeros((len(shift) + 1, width * -(-count // width)), dtype)
        columns[:-1, 0] = -shift
        columns[:-1, 1:count] = -(others if isinstance(others, np.ndarray) else others.toarray())
        precisions = np.append(precision, 0).astype(dtype)[tree.members]
        cross, slopes = columns[tree.members], []
        with blas_threads_for(tree.members.shape[1]):
            for part in np.split(cross, cross.shape[2] // width, axis=2):
                sums = Sums(precisions, part, np.zeros((len(part), width, width), dtype))
                upward = solver.up(self.values, solver.leaves.dealt(sums))
                carried = Normal(np.zeros(width, dtype), np.eye(width, dtype=dtype))
                moments = solver.to_leaves(self.values, upward, carried, np.False_)[0].covariance
                slopes.append(moments[:, width:, :width].copy())
        covariance = moments[:, width:, width:] - slopes[-1] @ slopes[-1].swapaxes(1, 2)
        return _Solved(Sums(precisions, cross, None), Normal(np.concatenate(slopes, axis=2), covariance))

    def _blended(self, solved: list[_Solved], new: Inputs, with_variances: bool) -> np.ndarray:
        positions = self.trees.planner.stretched(new["position"])
        leaves, depths = zip(*(tree.dissection.locate(positions) for tree in self.trees.each), strict=True)
        weights = np.clip(depths, 1e-100, 1e100)
        weights /= weights.sum(axis=0)
        total: Any = 0.0
        for tree, one, leaf, weight in zip(self.trees.each, solved, leaves, weights, strict=True):
            total += weight[:, None] * self._from_one_tree(tree, one, leaf, new, with_variances)
        return total

    def _from_one_tree(
        self, tree: _OneTree, solved: _Solved, leaf: np.ndarray, new: Inputs, with_variances: bool
    ) -> np.ndarray:
        counts, size, dtype = np.bincount(leaf), tree.points.real.shape[1], self.trees.dtype
        # Factorising a leaf costs about as much as solving for as many new sites as it has points.
        width = min(_SITES_AT_ONCE, key=lambda width: np.sum(-(-counts // width)) * (size + width))
        of_job, table = jobs_of(Shares(np.arange(len(leaf)), leaf, np.ones(len(leaf))), width)

        def arguments_of(jobs: np.ndarray) -> Any:
            leaves, sites = of_job[jobs], take(new, table[jobs])
            if dtype == np.float32:
                sites["position"] -= origins(self.inputs, tree.members[leaves])
            return *jax.tree.map(lambda values: values[leaves], (tree.points, *solved)), in_dtype(sites, dtype)

        results = np.empty((count_of(new) + 1, 2 * with_variances + solved.sums.cross.shape[2]))
        kind, dealing = (tree.solver.kinds[-1], with_variances), InOwnBatches(len(of_job), size)
        with blas_threads_for(size):
            for jobs, batch in dealing.streamed(leaf_at_new_sites, kind, self.values, arguments_of):
                progress.report(f"Predicting: {jobs[0] / len(of_job):.0%}")
                results[np.where(jobs[:, None] >= 0, table[jobs], -1)] = batch
        return results[:-1]
