"""The likelihood in linear time: each block adds log p(its responses and those near it) - log p(those near it)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from spatbin_jax.errors import ConvergenceWarning, InputError, Message, warn
from spatbin_jax.geometry.blocks import conditional_blocks
from spatbin_jax.inference.block_sums import BlockObjective, block_devices, deal_blocks
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.sandwich import with_sandwich
from spatbin_jax.inference.uncertainty import Uncertainty, from_curvature
from spatbin_jax.inference.variability import at_least, hac_within
from spatbin_jax.latent.data import Responses, entries_of
from spatbin_jax.latent.engine import Engine
from spatbin_jax.latent.layouts import Layout
from spatbin_jax.latent.units import Params
from spatbin_jax.options import integer_from
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.devices import in_dtype

_SIZE, _NEIGHBOURS, _LARGEST = 32, 32, 5000
_FEWEST_FOR_HAC, _MOST_SINGLE_TRIALS = 30, 1000


def check_block_options(size: int | None, neighbours: int | None) -> None:
    for name, value in (("block_size", size), ("block_neighbors", neighbours)):
        if value is not None:
            integer_from(1).check(name, value)


class Near(NamedTuple):
    """How many of a block's units and entries are those that it is given. They come first."""

    units: int
    entries: int

    def of(self, block: Responses) -> Responses:
        return block.part(slice(self.units), slice(self.entries))


@dataclass(frozen=True)
class Conditional:
    """One block's term, and its next warm start."""

    engine: Engine
    near: Near

    def __call__(self, params: Params, block: Responses, warm: Any) -> tuple[Array, Any]:
        covariance = self.engine.matrix(params, block)
        joint, joint_warm = self.engine.evidence(params, covariance, block.observed(params), warm[0])
        corner = covariance[: self.near.units, : self.near.units]
        given, near_warm = self.engine.evidence(params, corner, self.near.of(block).observed(params), warm[1])
        return joint - given + block.constant, (joint_warm, near_warm)

    def cold(self, block: Responses) -> tuple[np.ndarray, np.ndarray]:
        return self.engine.approximation.cold(block), self.engine.approximation.cold(self.near.of(block))


def in_blocks(data: Responses, size: int | None, neighbours: int | None) -> tuple[Responses, Near, np.ndarray]:
    """The blocks, stacked along a first axis; the part of each that is given; and their centres."""
    size, neighbours = min(size or _SIZE, data.units), min(neighbours or _NEIGHBOURS, data.units)
    if size + neighbours > _LARGEST:
        raise InputError(f"A block with its neighbours holds at most {_LARGEST:,} locations. Lower block_size.")
    position = data.inputs["position"]
    own, near = conditional_blocks(position, size, neighbours)
    near = near[:, : max(1, int(np.sum(near >= 0, axis=1).max()))]
    units = np.hstack([near, own])
    if len(data.which) == data.units:
        # One entry a unit needs no scatter.
        entries, which, given = np.where(units < 0, -1, np.argsort(data.which)[units]), None, near.shape[1]
    else:
        (first, first_places), (second, second_places) = entries_of(data, near), entries_of(data, own)
        entries, given = np.hstack([first, second]), first.shape[1]
        which = np.hstack([first_places, second_places + near.shape[1]])
    centres, blocks = position[np.where(own < 0, own[:, :1], own)].mean(axis=1), data.part(units, entries)
    constant = np.full(len(own), data.constant / len(own), data.constant.dtype)
    blocks = replace(blocks, which=which, times=np.where(entries < 0, 0, blocks.times), constant=constant)
    return blocks, Near(near.shape[1], given), centres


class Blocked(Layout):
    # Blocks are an approximation, and each evaluation is dear, so a hundredth of a standard error will do.
    tolerance = 1e-4

    def __init__(self, data: Responses, size: int | None, neighbours: int | None, precision: str) -> None:
        progress.report("Making blocks")
        blocks, self.near, self.centres = in_blocks(data, size, neighbours)
        self.count, self.size = blocks.inputs["position"].shape[:2]
        if precision == "float32":
            _warn_of_many_trials(data)
            # Far from the region's centre, float32 would leave the distances within a block few digits.
            blocks.inputs["position"] -= self.centres[:, None]
        blocks = in_dtype(blocks, precision)
        self._first = jax.tree.map(lambda values: values[0].copy(), blocks)
        self.mesh = block_devices(self.count, self.size)
        self.data = deal_blocks(blocks, self.count, self.mesh)
        own = self.size - self.near.units
        self.notes = (f"{self.count:,} blocks of up to {own} locations, each given {self.near.units} near ones.",)

    def objective(self, engine: Engine, space: Space) -> BlockObjective:
        term = Conditional(engine, self.near)
        warm = jax.tree.map(lambda one: np.broadcast_to(one, (self.count, *one.shape)), term.cold(self._first))
        warm = deal_blocks(warm, self.count, self.mesh)
        return BlockObjective(space.flatten(term), self.data, warm, space.bounds, self.count)

    def uncertainty(self, engine: Engine, objective: Any, optimum: Optimum, space: Space) -> Uncertainty:
        """Blocks that condition on near sites alone leave their scores correlated, which HAC takes up."""
        found = from_curvature(optimum, space)
        if self.count < _FEWEST_FOR_HAC or not np.all(np.isfinite(found.covariance)) or not space.free.any():
            return found
        progress.report("Standard errors")
        free, reach = np.ix_(space.free, space.free), engine.covariance.reach(space.values(optimum.theta))
        spread = hac_within(objective.terms(optimum.theta)[:, 1:][:, space.free], self.centres, reach)
        variability = np.zeros_like(found.covariance)
        variability[free] = at_least(spread.matrix, np.linalg.inv(found.covariance[free]))
        description = f"sandwich, J by spatial HAC of the blocks' scores with bandwidth {spread.width:.4g}"
        return replace(with_sandwich(found, space, variability, float(spread.df), description), method="hac")


def _warn_of_many_trials(data: Responses) -> None:
    if (most := np.bincount(data.which, data.times).max()) > _MOST_SINGLE_TRIALS:
        warn(
            Message(
                "A location has {:,.0f} trials. Past {:,}, rounding in float32 spoils the standard errors. Leave out "
                "`precision`.",
                most,
                _MOST_SINGLE_TRIALS,
            ),
            ConvergenceWarning,
        )
