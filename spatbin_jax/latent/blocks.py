"""A latent field's likelihood in linear time: each block adds log p(block, near) - log p(near)."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from spatbin_jax.errors import ConvergenceWarning, InputError, warn
from spatbin_jax.geometry.blocks import conditional_blocks
from spatbin_jax.inference.block_sums import BlockObjective, block_devices, deal_blocks
from spatbin_jax.inference.composite import sandwich
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.uncertainty import Uncertainty, from_curvature
from spatbin_jax.inference.variability import at_least, hac_within
from spatbin_jax.latent.data import LatentData
from spatbin_jax.latent.engine import Engine, Params
from spatbin_jax.latent.field import practical_range
from spatbin_jax.options import integer_from
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.devices import in_dtype

_SIZE, _NEIGHBOURS, _LARGEST = 32, 32, 5000
_FEWEST_FOR_HAC, _MOST_SINGLE_TRIALS = 30, 1000


def check_block_options(size: int | None, neighbours: int | None) -> None:
    for name, value in (("block_size", size), ("block_neighbors", neighbours)):
        if value is not None:
            integer_from(1).check(name, value)


def _head(block: LatentData, locations: int, entries: int) -> LatentData:
    """The near sites alone, which come first."""
    columns = {name: getattr(block, name) for name in ("which", "sign", "times", "X", "offset")}
    cut = {name: None if column is None else column[:entries] for name, column in columns.items()}
    return replace(block, coords=block.coords[:locations], **cut)


@dataclass(frozen=True)
class _Conditional:
    engine: Engine
    locations: int  # of the near sites
    entries: int

    def __call__(self, params: Params, block: LatentData, warm: Any) -> tuple[Array, Any]:
        covariance, near = self.engine.covariance(params, block), _head(block, self.locations, self.entries)
        joint, joint_warm = self.engine.evidence(params, covariance, block.observed(params), warm[0])
        corner = covariance[: self.locations, : self.locations]
        given, near_warm = self.engine.evidence(params, corner, near.observed(params), warm[1])
        return joint - given + block.constant, (joint_warm, near_warm)


def _entries(data: LatentData, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (blocks, places) locations, each block's entries (-1 for padding) and the place of each."""
    counts = np.append(np.bincount(data.which), 0)
    order, starts, each = np.argsort(data.which, kind="stable"), np.cumsum(counts) - counts, counts[chosen]
    block, place = np.divmod(np.repeat(np.arange(each.size), each.ravel()), chosen.shape[1])
    totals = each.sum(axis=1)
    column = np.arange(len(block)) - (np.cumsum(totals) - totals)[block]
    entries, places = (
        np.full((len(chosen), max(totals.max(), 1)), -1),
        np.zeros((len(chosen), max(totals.max(), 1)), np.int32),
    )
    entries[block, column] = order[
        starts[chosen[block, place]] + column - (np.cumsum(each, axis=1) - each)[block, place]
    ]
    places[block, column] = place
    return entries, places


class Blocked:
    """A latent field's data in blocks, on the devices."""

    def __init__(self, data: LatentData, size: int | None, neighbours: int | None, precision: str) -> None:
        progress.report("Making blocks")
        size, neighbours = min(size or _SIZE, len(data.coords)), min(neighbours or _NEIGHBOURS, len(data.coords))
        if size + neighbours > _LARGEST:
            raise InputError(f"A block with its neighbours holds at most {_LARGEST:,} locations. Lower block_size.")
        if precision == "float32" and (most := np.bincount(data.which, data.times).max()) > _MOST_SINGLE_TRIALS:
            warn(
                f"A location has {most:,.0f} trials. Past {_MOST_SINGLE_TRIALS:,}, rounding in float32 spoils the "
                "standard errors. Leave out `precision`.",
                ConvergenceWarning,
            )
        own, near = conditional_blocks(data.coords, size, neighbours)
        near = near[:, : max(1, int(np.sum(near >= 0, axis=1).max()))]
        places = np.hstack([near, own])
        if len(data.which) == len(data.coords):
            # One entry a location needs no scatter.
            entries, which, self._near_entries = (
                np.where(places < 0, -1, np.argsort(data.which)[places]),
                None,
                near.shape[1],
            )
        else:
            (first, first_places), (second, second_places) = _entries(data, near), _entries(data, own)
            entries, self._near_entries = np.hstack([first, second]), first.shape[1]
            which = np.hstack([first_places, second_places + near.shape[1]])
        self.count, self.shape = len(own), (own.shape[1], near.shape[1])
        self.centres = data.coords[np.where(own < 0, own[:, :1], own)].mean(axis=1)
        coords = data.coords[places] - self.centres[:, None]
        times, constant = np.where(entries < 0, 0, data.times[entries]), np.full(self.count, data.constant / self.count)
        blocks = LatentData(
            coords, which, data.sign[entries], times, data.X[entries], data.offset[entries], constant, data.smoothness
        )
        blocks = in_dtype(blocks, precision)
        self._shapes = jax.tree.map(lambda values: values[0].copy(), blocks)
        self.mesh = block_devices(self.count, sum(self.shape))
        self.data = deal_blocks(blocks, self.count, self.mesh)

    def objective(self, engine: Engine, space: Space) -> BlockObjective:
        term = _Conditional(engine, self.shape[1], self._near_entries)
        cold = engine.cold(self._shapes), engine.cold(_head(self._shapes, term.locations, term.entries))
        warm = jax.tree.map(lambda one: np.broadcast_to(one, (self.count, *one.shape)), cold)
        warm = deal_blocks(warm, self.count, self.mesh)
        return BlockObjective(space.flatten(term), self.data, warm, space.bounds, self.count)

    def uncertainty(self, objective: Any, optimum: Optimum, space: Space) -> Uncertainty:
        """Blocks that condition on near sites alone leave their scores correlated, which HAC takes up."""
        found = from_curvature(optimum, space)
        if self.count < _FEWEST_FOR_HAC or not np.all(np.isfinite(found.covariance)) or not space.free.any():
            return found
        progress.report("Standard errors")
        free = np.ix_(space.free, space.free)
        params = space.values(optimum.theta)
        reach = params["range"] * practical_range(params.get("smoothness", self.data.smoothness))
        spread = hac_within(objective.terms(optimum.theta)[:, 1:][:, space.free], self.centres, reach)
        variability = np.zeros_like(found.covariance)
        variability[free] = at_least(spread.matrix, np.linalg.inv(found.covariance[free]))
        description = f"sandwich, J by spatial HAC of the blocks' scores with bandwidth {spread.width:.4g}"
        return replace(sandwich(found, space, variability, float(spread.df), description), method="hac")

    @property
    def note(self) -> str:
        return f"{self.count:,} blocks of up to {self.shape[0]} locations, each given {self.shape[1]} near ones."
