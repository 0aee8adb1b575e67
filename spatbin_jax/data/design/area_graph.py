"""The graph of bym2() and icar(): reading it in any form, and finding which polygons touch."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatbin_jax.data.checks.graphs import compare_with_data, loosely, unlisted_islands, warn_of_strays
from spatbin_jax.data.design import adjacency, neighbour_tables
from spatbin_jax.data.design.neighbours import Neighbours, of_lists, refuse_if_dense
from spatbin_jax.data.geo.areas import Areas, read_areas
from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.geo.locations import active_geometry
from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.cells import label
from spatbin_jax.data.reading.frames import as_frame
from spatbin_jax.data.reading.graph_files import read_graph_file
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.geometry.graphs import Graph
from spatbin_jax.latent.covariance.icar import LARGE_GRAPH_REMEDY, MOST_AREAS

# Polygons are neighbours if the gap between them is under this share of the smaller one's width.
_GAP = 0.005
_POLYGONS_AT_ONCE = 100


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
    """The graph and its areas' labels. `used` are the labels in the data's `column`, in the order of their rows."""
    from_file = isinstance(given, str | os.PathLike)
    given = read_graph_file(given) if from_file else given
    if hasattr(given, "geom_type") and (isinstance(given, pd.Series) or active_geometry(given) is not None):
        areas, labels = _of_polygons(given, column, used)
        lists_islands = True
    else:
        are_cells = from_file and isinstance(given, np.ndarray)
        labels, pairs, lists_islands = neighbour_tables.of_cells(given, used) if are_cells else _of_object(given, used)
        _refuse_too_many(len(labels))
        if not lists_islands:
            labels = labels + unlisted_islands(column, used, labels)
        areas = AreaGraph(Graph(len(labels), pairs))
    compare_with_data(areas.graph, labels, column, used)
    if not lists_islands:
        warn_of_strays(areas.graph, labels, used)
    return areas, labels


def _of_object(given: Any, used: list[str]) -> Neighbours:
    if isinstance(lists := getattr(given, "neighbors", given), Mapping):
        return of_lists(lists)
    if isinstance(given, list | tuple) and len({np.shape(row) for row in given}) == 1:
        given = np.array(given)
    if sparse.issparse(given) or (isinstance(given, np.ndarray) and adjacency.is_adjacency(given)):
        return adjacency.of_matrix(given, None, used)
    if isinstance(given, pd.Series) or (isinstance(given, np.ndarray) and given.ndim == 2):
        given = pd.DataFrame(given)
    if isinstance(given, pd.DataFrame) or hasattr(given, "to_pandas"):
        return neighbour_tables.of_frame(as_frame(given), used)
    message = "`graph` must be polygons, a table or matrix of neighbours, its file, a dict or a libpysal graph, not {}."
    raise InputError(Message(message, type(given).__name__))


def _naming_column(layer: Any, column: str, used: list[str]) -> Any:
    """The polygons' column of the same name; or else the one that holds most of the labels; or else their index."""
    candidates = {str(name): one for name, one in layer.items() if name != layer.geometry.name}
    if same := [name for name in candidates if name.casefold() == column.casefold()]:
        return candidates[same[0]]
    wanted, candidates["(index)"] = set(map(loosely, used)), layer.index
    loose = {name: tuple(loosely(label(one)) for one in values) for name, values in candidates.items()}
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
    names = np.asarray(_naming_column(layer, column, used))
    areas = read_areas(layer[[layer.geometry.name]].assign(area=names), "area")
    shapely = geo_library("shapely", "A polygon")
    labels, shapes = list(map(label, areas.labels)), areas.in_system(areas.system)
    _warn_of_scattered(names, layer.geometry.to_numpy())
    if (empty := shapely.is_empty(shapes)).any():
        message = "In `graph`, {} have a missing or empty polygon, and were taken for islands. Supply their polygons."
        warn(Message(message, listing(np.array(labels)[empty])), DataWarning)
    pairs = _touching(shapes)
    if (apart := ~shapely.intersects(*shapes[pairs.T])).any():
        message = (
            "In `graph`, some polygons do not quite touch, and were taken for neighbours, since the gap is under "
            "{:.1%} of their width: {}. To decide for yourself, give a table of pairs."
        )
        joined = listing(f"{labels[one]} & {labels[other]}" for one, other in pairs[apart])
        warn(Message(message, _GAP, joined), DataWarning)
    centres = None if empty.any() else shapely.get_coordinates(shapely.centroid(shapes))
    return AreaGraph(Graph(len(labels), pairs, centres), tuple(shapely.to_wkb(areas.shapes)), areas.system), labels


def _touching(shapes: np.ndarray) -> np.ndarray:
    """(pairs, 2). The search is in batches, so that polygons that all overlap are refused before memory runs out."""
    shapely, size = geo_library("shapely", "A polygon"), len(shapes)
    tree, reach = shapely.STRtree(shapes), _GAP * np.sqrt(shapely.area(shapes))
    keys, count = [], 0
    for first in range(0, size, _POLYGONS_AT_ONCE):
        batch = slice(first, first + _POLYGONS_AT_ONCE)
        one, other = tree.query(shapes[batch], predicate="dwithin", distance=reach[batch])
        keys.append(np.minimum(first + one, other) * size + np.maximum(first + one, other))
        count += len(one)
        refuse_if_dense((count - size) // 2, size)
    # A pair is found from both sides only if its gap is small beside the smaller polygon too.
    once, counts = np.unique(np.concatenate(keys), return_counts=True)
    return np.column_stack(np.divmod(once[counts == 2], size))


def _warn_of_scattered(names: np.ndarray, shapes: np.ndarray) -> None:
    """Of rows that share a name but no border. They may be one area's islands, or two places of one name."""
    shapely = geo_library("shapely", "A polygon")
    shared = pd.Index(names).duplicated(keep=False) & (shapely.area(shapes) > 0)
    if not shared.any():
        return
    names, pairs = names[shared], _touching(shapes[shared])
    pieces = Graph(len(names), pairs[names[pairs[:, 0]] == names[pairs[:, 1]]]).parts
    counts = pd.Series(pieces).groupby(names, sort=False).nunique()
    if (counts > 1).any():
        message = (
            "In `graph`, polygons that do not touch share a name, and were joined into one area: {}. If they are "
            "different areas, rename them. If not, dissolve them into one row."
        )
        warn(Message(message, listing(map(label, counts.index[counts > 1]))), DataWarning)


def _refuse_too_many(count: int) -> None:
    if count > MOST_AREAS:
        raise InputError(
            Message("`graph` has {:,} areas, and the limit is {:,}. " + LARGE_GRAPH_REMEDY, count, MOST_AREAS)
        )
