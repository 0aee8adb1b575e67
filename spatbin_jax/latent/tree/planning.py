"""From a field and the units' information to a tree: its depth, its knots and its leaves."""

from typing import NamedTuple

import jax
import numpy as np

from spatbin_jax.errors import Message
from spatbin_jax.geometry.details import details_of
from spatbin_jax.geometry.dissection import CHILDREN, Dissection, turned
from spatbin_jax.geometry.fronts import Worth, chosen_knots, needed_widths, wider_than
from spatbin_jax.latent.choices import LatentOptions, TreePlan
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.layout.blocks import Blocks, blocks_of, refuse_large_blocks
from spatbin_jax.latent.layout.data import Responses
from spatbin_jax.latent.layout.units import Inputs, Params, count_of
from spatbin_jax.latent.tree.solver import Tree, tree_of
from spatbin_jax.quotas import usable_memory
from spatbin_jax.runtime.devices import coarse_bucket, dense_bucket

# A knot's worth is the field's variance at its scale, over the variance with which the data measure that scale. If all
# of some worth are taken, the Kullback-Leibler divergence from the dense model is about that much for every two leaves.
# The first worth keeps the log-likelihood close to a dense fit's, up to as many locations as one could take.
# The second is enough for the estimates.
_FOR_LOGLIK, _FOR_ESTIMATES = 0.003, 0.03
_LIKE_DENSE_UP_TO, _FEWEST_LIKE_DENSE = 6000, 24  # locations; knots in a leaf's front

_LARGEST_LEAF, _SMALLEST_LEAF = 96, 32
_FADINGS_IN_REACH, _MOST_UNSCREENED = 16, 4
_MATRICES_A_NODE, _VALUES_AN_ENTRY = 4, 80


def stretched(positions: np.ndarray, params: Params) -> np.ndarray:
    """In axes along which an anisotropic field is the same in every direction."""
    if "ratio" not in params:
        return positions
    positions = turned(positions, -np.radians(params["angle"]))
    positions[:, 1] *= params["ratio"]
    return positions


def _rounded(trials: np.ndarray) -> np.ndarray:
    """So that the order in which weighted trials were added up cannot change a knot."""
    return np.maximum(trials, 1e-30).astype(np.float32).astype(float)


class Planner:
    """The candidates for knots among some units, for a field with these `params`."""

    def __init__(self, field: Field, params: Params, inputs: Inputs, trials: np.ndarray, precision: float) -> None:
        """`trials` is by unit, and `precision` is that of a typical trial's factor."""
        self.inputs, self.precision = inputs, precision
        self.params = {name: float(params[name]) for name in field.domains}
        self.positions = self.stretched(inputs["position"])
        scale, information = details_of(self.positions, precision * _rounded(trials))
        # The correlation is dear on the host for most smoothnesses, so it is interpolated.
        distances = np.geomspace(1e-4, 1e2, 100) * field.reach(params)
        along_an_axis = {name: value for name, value in self.params.items() if name not in ("angle", "ratio")}
        unshared = 1 - field.correlation_at(along_an_axis, [distances])
        semivariance = field.variance(params) * np.interp(scale, np.r_[0, distances], np.r_[0, unshared])
        # In a smooth field near sites screen far ones less, so more is lost with each site that is no knot.
        unscreened = np.clip(2 * params.get("smoothness", field.stated), 1, _MOST_UNSCREENED)
        importance = np.log(np.maximum(unscreened * information * semivariance, 1e-300))
        self.worth = Worth(importance, scale, fading=field.reach(params) / _FADINGS_IN_REACH)
        self._dissections: dict[tuple[int, float], Dissection] = {}

    def stretched(self, positions: np.ndarray) -> np.ndarray:
        return stretched(positions, self.params)

    def dissection(self, depth: int, angle: float = 0.0) -> Dissection:
        # A plan that was made for more units may be too deep for these.
        depth = min(depth, _depth(count_of(self.inputs), 1 + CHILDREN))
        if (depth, angle) not in self._dissections:
            self._dissections[depth, angle] = Dissection(self.positions, depth, angle)
        return self._dissections[depth, angle]

    @property
    def is_like_dense(self) -> bool:
        """Whether its log-likelihood is to be that of a dense fit. Merging has moved it by more than any tree would."""
        return count_of(self.inputs) <= _LIKE_DENSE_UP_TO and "extent" not in self.inputs

    def plan(self, options: LatentOptions, coefficients: int = 0) -> TreePlan:
        """`block_size` is the most units in a leaf, and `block_neighbors` the fewest knots in a leaf's front."""
        units = count_of(self.inputs)
        fewest = min(options.block_neighbors or 0, units)
        refuse_large_blocks(min(options.block_size or 0, units) + fewest)
        # Every node holds a matrix of all the coefficients, so many coefficients call for few nodes.
        size = options.block_size or max(_LARGEST_LEAF, 2 * coefficients)
        # Fronts that would hold most of the units cost more than one leaf.
        depth = 0 if CHILDREN * fewest > units else _depth(units, size)
        least_worth = _FOR_LOGLIK if self.is_like_dense else _FOR_ESTIMATES
        fewest = max(fewest, _FEWEST_LIKE_DENSE * self.is_like_dense)
        widths = needed_widths(self.dissection(depth), self.worth, least_worth, wider_than(fewest - 1))
        return TreePlan(self.params, self.precision, widths)

    def tree(self, plan: TreePlan, dtype: np.dtype, angle: float = 0.0, kept: float = 1.0) -> Tree:
        """With its cuts turned by `angle`, and only a share `kept` of its knots."""
        dissection = self.dissection(len(plan.widths), angle)
        knots, front = chosen_knots(dissection, self.worth, plan.widths[: dissection.depth], kept)
        return tree_of(self.inputs, knots, front, leaves_of(dissection), dtype)

    def leaves(self, plan: TreePlan, data: Responses) -> Blocks:
        """Which of the data's units and entries each leaf holds."""
        own = leaves_of(self.dissection(len(plan.widths)))
        return blocks_of(data, own, near=own[:, :0])


class TreeTooLarge(Exception):
    """Conditional blocks need less memory, so the fitter turns to those."""


class Planned(NamedTuple):
    """A tree for some data, before it is built."""

    data: Responses
    planner: Planner
    plan: TreePlan

    @property
    def bytes_needed(self) -> float:
        """Roughly, for a sweep. Leaves are padded to the one that has the most entries."""
        data, widths = self.data, self.plan.widths
        members, columns = self.planner.dissection(len(widths)).members, 1 + data.X.shape[1]
        entries = np.append(np.bincount(data.which), 0)[members].sum(axis=1).max()
        sides = [3 * width for width in widths] + [members.shape[1] + sum(widths[-1:])]
        matrices = sum(CHILDREN**level * (side + columns) ** 2 for level, side in enumerate(sides))
        return 8.0 * (_MATRICES_A_NODE * matrices + len(members) * entries * (3 * columns + _VALUES_AN_ENTRY))

    @property
    def fits_in_memory(self) -> bool:
        # Several processes must all choose alike, whatever their own memory.
        return jax.process_count() > 1 or self.bytes_needed < usable_memory()

    def refuse_past_memory(self) -> None:
        if not self.fits_in_memory:
            message = (
                "A tree for these data needs about {:.0f} GB, which is more than there is. They are fitted in "
                "conditional blocks, which understate the errors of the intercept and of broad covariates. For the "
                "tree, add up rows that are alike, use fewer coefficients, or leave out `block_neighbors` and `merge`."
            )
            raise TreeTooLarge(Message(message, self.bytes_needed / 1e9))


def planner_of(plan: TreePlan, field: Field, inputs: Inputs, trials: np.ndarray) -> Planner:
    return Planner(field, plan.field, inputs, trials, plan.precision)


def _depth(units: int, largest_leaf: int) -> int:
    depth = 0
    while units > largest_leaf * CHILDREN**depth:
        depth += 1
    return depth


def leaves_of(dissection: Dissection) -> np.ndarray:
    """Each leaf's units, padded with -1 to a size that other data can share."""
    size = dissection.members.shape[1]
    padded = max(coarse_bucket(size), _SMALLEST_LEAF) if size <= _LARGEST_LEAF else dense_bucket(size)
    return np.pad(dissection.members, ((0, 0), (0, padded - size)), constant_values=-1)
