"""One sweep of the tree: messages go up to the root, and the posterior comes down to the leaves.

Given a covariance term and the sums of each leaf's normal factors, it is exact. It knows nothing of links, or of where
the factors come from. A tree of one leaf is the dense model.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from spatbin_jax.geometry.dissection import CHILDREN
from spatbin_jax.geometry.fronts import Knots
from spatbin_jax.latent.covariance.terms import Term
from spatbin_jax.latent.layout.units import Inputs, take
from spatbin_jax.latent.tree.algebra import (
    Covariance,
    Normal,
    Points,
    leaf_down,
    leaf_up,
    node_down,
    node_up,
)
from spatbin_jax.latent.tree.dealing import Traced, Work
from spatbin_jax.runtime.devices import in_dtype


class Level(NamedTuple):
    """Every array's first axis is over the level's nodes."""

    points: Points
    handed: Any  # see `node_up`; None for the leaves


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tree:
    levels: tuple[Level, ...]  # from the root to the leaves
    fronts: tuple[int, ...] = field(metadata={"static": True})  # the width of each level's


def origins(inputs: Inputs, units: np.ndarray) -> np.ndarray:
    """A position in each node. Far from the region's centre, float32 would leave its distances few digits."""
    return inputs["position"][np.max(units, axis=1, keepdims=True)]


def _points(inputs: Inputs, units: np.ndarray, inside: np.ndarray, dtype: Any) -> Points:
    chosen = take(inputs, units)
    if dtype == np.float32:
        chosen["position"] = chosen["position"] - origins(inputs, inside)
    return Points(in_dtype(chosen, dtype), units >= 0)


def tree_of(inputs: Inputs, knots: list[Knots], front: np.ndarray, members: np.ndarray, dtype: Any) -> Tree:
    """`inputs` are the units'. `front` and `members` number the units of each leaf, with -1 for padding."""
    levels, fronts = [], [0]
    for sites, handed in knots:
        fronts.append(handed.shape[2])
        # The children's fronts are padded to one of two widths, so that nodes come in few shapes.
        own = sites.shape[1] - fronts[-2]
        padding = (own if fronts[-1] <= own else 2 * own) - fronts[-1]
        handed = np.pad(handed, ((0, 0), (0, 0), (0, padding)), constant_values=-1).astype(np.int32)
        levels.append(Level(_points(inputs, sites, sites, dtype), handed))
    leaves = Level(_points(inputs, np.hstack([front, members]), members, dtype), None)
    return Tree((*levels, leaves), tuple(fronts))


class Upward(NamedTuple):
    message: Any  # in the one and the coefficients
    half_log_det: Any
    saved: list[list[Any]]  # by level, and then by batch


class Solver:
    """`values` are the term's parameters, in order. Arrays by leaf go in and out in the batches of `leaves`."""

    def __init__(self, term: Term, tree: Tree, dealing: type[Traced]) -> None:
        self.kinds = [Covariance(term, front) for front in tree.fronts]
        self.dealings = [dealing(*level.points.real.shape) for level in tree.levels]
        self.levels = [one.placed(level) for one, level in zip(self.dealings, tree.levels, strict=True)]
        self.leaves = self.dealings[-1]

    def _arguments(self, level: int) -> list[list[Any]]:
        batches = self.levels[level]
        points = [one.points for one in batches]
        return [points] if batches[0].handed is None else [points, [one.handed for one in batches]]

    def up(self, values: Any, sums: list[Any]) -> Upward:
        saved, half_log_det, incoming = [], 0.0, sums
        for level in reversed(range(len(self.levels))):
            dealing, xp = self.dealings[level], self.leaves.xp
            work: Work = leaf_up if incoming is sums else node_up
            results = dealing.run(work, self.kinds[level], values, *self._arguments(level), incoming)
            saved.append([eliminated for eliminated, _ in results])
            messages, half_log_dets = dealing.whole([sent for _, sent in results])
            half_log_det += half_log_dets.sum(dtype=None if xp is not np else float)
            if level:
                padding = self.levels[level - 1][0].handed.shape[2] - self.kinds[level].front
                messages = xp.pad(messages, ((0, 0), (0, padding), (0, padding))) if padding else messages
                incoming = self.dealings[level - 1].dealt(messages.reshape(-1, CHILDREN, *messages.shape[1:]))
        return Upward(messages[0], half_log_det, saved[::-1])

    def to_leaves(self, values: Any, upward: Upward, carried: Normal, scored: Any) -> tuple[Normal, Any]:
        """From the posterior of what is carried: that of what each leaf is given, and the nodes' part of the score."""
        given, score = jax.tree.map(lambda one: one[None], carried), 0.0
        for level, dealing in enumerate(self.dealings[:-1]):
            arguments = *self._arguments(level), upward.saved[level], dealing.dealt(given)
            children, scores = dealing.whole(dealing.run(node_down, self.kinds[level], (values, scored), *arguments))
            score += scores.sum(axis=0)
            size = len(carried.mean) + self.kinds[level + 1].front
            mean, covariance = children.mean[..., :size], children.covariance[..., :size, :size]
            given = Normal(mean.reshape(-1, size), covariance.reshape(-1, size, size))
        return given, score

    def to_units(self, values: Any, upward: Upward, given: Normal, scored: Any) -> tuple[list[Any], list[Any]]:
        """By batch of leaves: the units' moments, and the leaves' scores."""
        arguments = *self._arguments(-1), upward.saved[-1], self.leaves.dealt(given)
        results = self.leaves.run(leaf_down, self.kinds[-1], (values, scored), *arguments)
        return [moments for moments, _ in results], [scores for _, scores in results]
