"""The likelihood in linear time: each block adds log p(its responses and those near it) - log p(those near it).

The dense likelihood is one block with nothing near it.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.blocks import conditional_blocks
from spatbin_jax.inference.structure import TIME
from spatbin_jax.latent.approximations.engine import Engine
from spatbin_jax.latent.covariance.terms import Term
from spatbin_jax.latent.layout.data import Responses, entries_of
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.options import integer_from
from spatbin_jax.runtime.devices import coarse_bucket, dense_bucket

_SIZE, _LARGEST = 32, 5000

# Up to this many locations, more neighbours cost little, and keep the fit close to the dense one that it replaces.
_NEIGHBOURS, _MORE_NEIGHBOURS, _MORE_UP_TO = 32, 96, 4000


def check_block_options(size: int | None, neighbours: int | None) -> None:
    for name, value in (("block_size", size), ("block_neighbors", neighbours)):
        if value is not None:
            integer_from(1).check(name, value)


def default_neighbours(method: str, data: Responses, plain: bool) -> int:
    """With times, a location is several units, and few of a unit's neighbours are of its own time."""
    more = TIME in data.inputs or (data.units <= _MORE_UP_TO and (method == "ep" or not plain))
    return _MORE_NEIGHBOURS if more else _NEIGHBOURS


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

    def __call__(self, params: Params, block: Responses, warm: Any, tolerance: Any = None) -> tuple[Array, Any]:
        covariance = self.engine.matrix(params, block)
        joint, joint_warm = self.engine.evidence(params, covariance, block, warm[0], tolerance)
        if not self.near.units:
            return joint + block.constant, (joint_warm, warm[1])
        corner = covariance[: self.near.units, : self.near.units]
        given, near_warm = self.engine.evidence(params, corner, self.near.of(block), warm[1], tolerance)
        return joint - given + block.constant, (joint_warm, near_warm)

    def cold(self, block: Responses) -> tuple[np.ndarray, np.ndarray]:
        return self.engine.approximation.cold(block), self.engine.approximation.cold(self.near.of(block))


@dataclass(frozen=True)
class Blocks:
    """Which of the data's units and entries each block holds, with -1 for padding."""

    data: Responses
    units: np.ndarray  # (blocks, places)
    entries: np.ndarray  # (blocks, entries)
    places: np.ndarray | None  # of each entry's unit; None where each unit has one entry
    near: Near

    def __len__(self) -> int:
        return len(self.units)

    @property
    def centres(self) -> np.ndarray:
        own = self.units[:, self.near.units :]
        return self.data.inputs["position"][np.where(own < 0, own[:, :1], own)].mean(axis=1)

    def entries_in(self, rows: np.ndarray) -> np.ndarray:
        """A row of -1 is an empty block."""
        return np.where(rows[:, None] < 0, -1, self.entries[rows])

    def stacked(self, rows: np.ndarray, covariance: Term, design: bool) -> Responses:
        """These blocks along a first axis, with or without the design and the offsets."""
        data, entries = self.data if design else replace(self.data, X=None, offset=None), self.entries_in(rows)
        found = data.part(self.units[rows], entries)
        constant = np.where(rows < 0, 0, data.constant / len(self)).astype(data.constant.dtype)
        which = None if self.places is None else self.places[rows]
        inputs = found.inputs | covariance.links(found.inputs, found.inputs)
        return replace(
            found, inputs=inputs, which=which, times=np.where(entries < 0, 0, found.times), constant=constant
        )


def _widened(table: np.ndarray, width: int, fill: int) -> np.ndarray:
    return np.pad(table, ((0, 0), (0, width - table.shape[1])), constant_values=fill)


def unpadded(data: Responses) -> Blocks:
    """One block that is just the data."""
    return Blocks(data, np.arange(data.units)[None], np.arange(len(data.which))[None], data.which[None], Near(0, 0))


def one_block(data: Responses) -> Blocks:
    """Padded, so that data of nearly one size share compiled code."""
    size, count = dense_bucket(data.units), len(data.which)
    width = size if count <= size else coarse_bucket(count)
    units, entries = _widened(np.arange(data.units)[None], size, -1), _widened(np.arange(count)[None], width, -1)
    return Blocks(data, units, entries, _widened(data.which[None], width, 0), Near(0, 0))


def in_blocks(data: Responses, size: int | None, neighbours: int) -> Blocks:
    size, neighbours = min(size or _SIZE, data.units), min(neighbours, data.units)
    refuse_large_blocks(size + neighbours)
    own, near = conditional_blocks(data.inputs["position"], size, neighbours)
    return blocks_of(data, own, near[:, : int(np.sum(near >= 0, axis=1).max())])


def refuse_large_blocks(locations: int) -> None:
    if locations > _LARGEST:
        raise InputError(f"A block with its neighbours holds at most {_LARGEST:,} locations. Lower block_size.")


def blocks_of(data: Responses, own: np.ndarray, near: np.ndarray) -> Blocks:
    """From each block's own units and those that it is given, with -1 for padding."""
    units = np.hstack([near, own]).astype(np.int32)
    if len(data.which) == data.units:
        entries = np.where(units < 0, -1, np.argsort(data.which).astype(np.int32)[units])
        return Blocks(data, units, entries, None, Near(near.shape[1], near.shape[1]))
    tables, places = [], []
    for first, part in ((0, near), (near.shape[1], own)):
        held, place = entries_of(data, part)
        width = coarse_bucket(held.shape[1]) if part.size else held.shape[1]
        tables.append(_widened(held, width, -1))
        places.append(_widened(place, width, 0) + first)
    return Blocks(data, units, np.hstack(tables), np.hstack(places), Near(near.shape[1], tables[0].shape[1]))
