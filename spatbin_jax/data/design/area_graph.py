"""The graph of bym2() and icar(): reading it in any form, and matching the rows' labels to its areas."""

import difflib
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.design import neighbours
from spatbin_jax.data.geo.areas import Areas, read_areas
from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.geo.locations import active_geometry
from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.cells import label
from spatbin_jax.data.reading.files import read_table
from spatbin_jax.data.reading.spellings import folded
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.geometry.graphs import Graph
from spatbin_jax.latent.covariance.icar import LARGE_GRAPH_REMEDY, MOST_AREAS

# Polygons are neighbours if the gap between them is under this share of the smaller one's width.
_GAP = 0.005
# A table of pairs cannot show islands. If more than this share of the labels are not in it, it is the wrong table.
_MOST_ISLANDS = 0.2


@dataclass(frozen=True, eq=False)
class AreaGraph:
    graph: Graph
    # Any polygons, as well-known binary, so that a saved fit opens without the libraries that draw them.
    outlines: tuple[bytes, ...] | None = None
    system: str | None = None

    def polygons(self, labels: pd.Index) -> Areas | None:
        if self.outlines is None:
            return None
        return Areas(labels, geo_library("shapely", "A polygon").from_wkb(self.outlines), self.system)

    def state(self) -> dict[str, Any]:
        graph, outlines = self.graph, self.outlines
        found: dict[str, Any] = {"size": graph.size, "pairs": graph.pairs, "positions": graph.positions}
        found["outlines"] = outlines and np.frombuffer(b"".join(outlines), np.uint8)
        return found | {"lengths": outlines and np.array(list(map(len, outlines))), "system": self.system}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "AreaGraph":
        size, pairs, outlines = state["size"], state["pairs"], state["outlines"]
        if (
            state["positions"].shape != (size, 2)
            or pairs.shape[1:] != (2,)
            or not 0 <= pairs.min() <= pairs.max() < size
        ):
            raise ValueError("its graph disagrees with its areas")
        if outlines is not None:
            outlines = tuple(one.tobytes() for one in np.split(outlines, np.cumsum(state["lengths"])[:-1]))
        return cls(Graph(size, pairs, state["positions"]), outlines, state["system"])


def read_graph(given: Any, column: str, used: list[str]) -> tuple[AreaGraph, list[str]]:
    """The graph and its areas' labels. `used` are the labels in the data's `column`."""
    if neighbours.is_list_file(given):
        given = neighbours.read_lists(given)
    elif isinstance(given, str | os.PathLike):
        given = read_table(given, labels=lambda names: names)
    if hasattr(given, "geom_type") and (isinstance(given, pd.Series) or active_geometry(given) is not None):
        return _of_polygons(given, column, used)
    if isinstance(given, pd.DataFrame):
        labels, pairs = neighbours.of_table(given)
        labels += _islands(column, used, labels)
    elif isinstance(lists := getattr(given, "neighbors", given), Mapping):
        labels, pairs = neighbours.of_lists(lists)
    else:
        message = "`graph` must be polygons, a table of pairs, an INLA or GAL file, or a libpysal graph, not {}."
        raise InputError(Message(message, type(given).__name__))
    _check(column, used, labels, pairs)
    return AreaGraph(Graph(len(labels), pairs)), labels


def _naming_column(layer: Any, column: str, used: list[str]) -> Any:
    """The polygons' column of the same name; or else the one that holds most of the labels; or else their index."""
    candidates = {str(name): one for name, one in layer.items() if name != layer.geometry.name}
    if same := [name for name in candidates if name.casefold() == column.casefold()]:
        return candidates[same[0]]
    wanted, candidates["(index)"] = set(map(_loosely, used)), layer.index
    loose = {name: tuple(_loosely(label(one)) for one in values) for name, values in candidates.items()}
    matches = {name: len(wanted.intersection(labels)) for name, labels in loose.items()}
    best = [name for name in candidates if matches[name] == max(matches.values())]
    rivals = [name for name in best if name != "(index)" or not isinstance(layer.index, pd.RangeIndex)]
    if matches[best[0]] and len({loose[name] for name in rivals}) > 1:
        message = "The labels in {!r} fit more than one column of `graph`: {}. Give the right one that same name."
        raise InputError(Message(message, column, listing(rivals)))
    return candidates[best[0]]


def _of_polygons(layer: Any, column: str, used: list[str]) -> tuple[AreaGraph, list[str]]:
    _refuse_too_many(len(layer))
    layer = layer.to_frame("geometry") if isinstance(layer, pd.Series) else layer
    named = layer[[layer.geometry.name]].assign(area=np.asarray(_naming_column(layer, column, used)))
    areas, shapely = read_areas(named, "area"), geo_library("shapely", "A polygon")
    labels, shapes = list(map(label, areas.labels)), areas.in_system(areas.system)
    check_matched(column, used, labels)
    reach = _GAP * np.sqrt(shapely.area(shapes))
    pairs = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=reach).T
    # A pair is found from both sides only if its gap is small beside the smaller polygon too.
    pairs, counts = np.unique(np.sort(pairs), axis=0, return_counts=True)
    pairs = pairs[counts == 2]
    if (apart := ~shapely.intersects(*shapes[pairs.T])).any():
        message = (
            "In `graph`, some polygons do not quite touch, and were taken for neighbours, since the gap is under "
            "{:.1%} of their width: {}. To decide for yourself, give a table of pairs."
        )
        joined = listing(f"{labels[one]} & {labels[other]}" for one, other in pairs[apart])
        warn(Message(message, _GAP, joined), DataWarning)
    _check(column, used, labels, pairs)
    centres = None if shapely.is_empty(shapes).any() else shapely.get_coordinates(shapely.centroid(shapes))
    return AreaGraph(Graph(len(labels), pairs, centres), tuple(shapely.to_wkb(areas.shapes)), areas.system), labels


def _refuse_too_many(count: int) -> None:
    if count > MOST_AREAS:
        raise InputError(
            Message("`graph` has {:,} areas, and the limit is {:,}. " + LARGE_GRAPH_REMEDY, count, MOST_AREAS)
        )


def _check(column: str, used: list[str], labels: list[str], pairs: np.ndarray) -> None:
    _refuse_too_many(len(labels))
    check_matched(column, used, labels)
    if not len(pairs):
        raise InputError(Message("No two areas in `graph` are neighbours. Check it, or write (1 | {}).", column))


def _loosely(text: str) -> str:
    return folded(text.lstrip("0"))


def _with_nearest(unknown: list[str], labels: list[str]) -> str:
    loose, said = {_loosely(one): one for one in labels}, []
    for one in unknown[:5]:
        near = difflib.get_close_matches(_loosely(one), loose, n=1)
        said.append(listing([one]) + (f" (nearest: {listing([loose[near[0]]])})" if near else ""))
    return ", ".join(said) + f" and {len(unknown) - 5:,} more" * (len(unknown) > 5)


def check_matched(column: str, used: list[str], labels: list[str]) -> None:
    if not (unknown := sorted(set(used) - set(labels))):
        return
    remedy = f"Its areas are {listing(labels)}. Correct the labels, or add those areas."
    if {one.lstrip("0") for one in unknown} & {one.lstrip("0") for one in labels}:
        remedy = (
            "The codes on one side have lost their leading zeros, as happens when they are read as numbers. "
            "Read them as text, or pad them with zeros."
        )
    raise InputError(
        Message("{!r} has labels that match no area of `graph`: {}. {}", column, _with_nearest(unknown, labels), remedy)
    )


def _islands(column: str, used: list[str], labels: list[str]) -> list[str]:
    """The labels that a table of pairs lacks, unless they look like mistakes."""
    unknown = sorted(set(used) - set(labels))
    if len(unknown) > _MOST_ISLANDS * len(used) or set(map(_loosely, unknown)) & set(map(_loosely, labels)):
        return []
    if unknown:
        message = (
            "{!r} has labels that are in no pair of `graph`, and were taken for islands: {}. If that is right, give "
            "each a row whose other cell is empty."
        )
        warn(Message(message, column, _with_nearest(unknown, labels)), DataWarning)
    return unknown
