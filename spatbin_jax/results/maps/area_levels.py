"""Areas that are themselves the levels of a group, as districts are in a model with (1 | district)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.reading.cells import label
from spatbin_jax.geometry.distances import evenly
from spatbin_jax.geometry.surfaces import positions
from spatbin_jax.results.maps.cells import places_of
from spatbin_jax.results.maps.filling import spelled_in, unseen_level
from spatbin_jax.results.record import FitRecord

_MOST_COMPARED = 200_000


def _plainly(values: pd.Series) -> np.ndarray:
    """As text, with no leading zeros, since a raster's zones are numbers."""
    return np.array([label(one).lstrip("0").casefold() for one in values], object)


def _areas_of_data(fit: FitRecord, table: pd.DataFrame, weights: sparse.csr_array) -> np.ndarray:
    """For each fitted row, the main area of the cell nearest it; or -1 if it lies well away from the cells."""
    places = places_of(fit, table)
    rows = np.flatnonzero(np.isfinite(places).all(axis=1))
    rows = rows[evenly(len(rows), _MOST_COMPARED)]
    cells = positions(places[rows], fit.design.lonlat)
    tree = KDTree(np.unique(cells, axis=0))
    spacing = np.median(tree.query(cells[evenly(len(cells), 1000)], k=2)[0][:, 1])
    distances, nearest = KDTree(cells).query(positions(fit.source.coords, fit.design.lonlat))
    return np.where(distances <= 2 * spacing, np.ravel(weights[:, rows].argmax(axis=0))[nearest], -1)


def _levels_named(
    fit: FitRecord, table: pd.DataFrame, weights: sparse.csr_array, names: pd.DataFrame
) -> Iterator[tuple[str, np.ndarray]]:
    """Each column of levels that the cells leave open and that the areas give; and each area's label in it."""
    of_data = None
    for name in fit.design.only_groups:
        column = spelled_in(table, name)
        if column is None or not np.any(Columns(table).levels(str(column)) == unseen_level(fit, name)):
            continue
        fitted = fit.source.covariates[name]
        levels = _plainly(fitted.cat.categories)
        for title, labels in sorted(names.items(), key=lambda item: str(item[0]).casefold() != name.casefold()):
            plain = _plainly(labels)
            if labels.hasnans or not np.isin(plain, levels).any():
                continue
            if str(title).casefold() != name.casefold():
                # Zones 1 to 16 and villages 1 to 200 share labels by chance, so the fitted sites must lie in theirs.
                of_data = _areas_of_data(fit, table, weights) if of_data is None else of_data
                inside = of_data >= 0
                if not inside.any() or np.mean(plain[of_data[inside]] == levels[fitted.cat.codes[inside]]) <= 0.5:
                    continue
            unique = pd.Series(fitted.cat.categories, levels)[~pd.Index(levels).duplicated(keep=False)].to_dict()
            texts = list(map(label, labels))
            as_fitted = [
                one if one in fitted.cat.categories else unique.get(key, one)
                for one, key in zip(texts, plain, strict=True)
            ]
            yield name, np.array(as_fitted, object)
            break


def with_area_levels(
    fit: FitRecord, table: pd.DataFrame, weights: sparse.csr_array, names: pd.DataFrame
) -> tuple[pd.DataFrame, sparse.csr_array, tuple[str, ...]]:
    """The cells and their weights, with any levels that the areas give; and the names of those columns.

    `names` has a row for each area, with all that it is called. A cell on a border becomes a row in each of its areas.
    """
    if not (found := dict(_levels_named(fit, table, weights, names))):
        return table, weights, ()
    pieces = weights.T.tocsr().tocoo()
    rows, areas = pieces.coords
    table = table.iloc[rows].copy()
    for name, labels in found.items():
        column = spelled_in(table, name)
        own = table[column].astype(object)
        table[column] = np.where(own == unseen_level(fit, name), labels[areas], own)
    shape = weights.shape[0], len(table)
    return table, sparse.csr_array((pieces.data, (areas, np.arange(len(table)))), shape=shape), tuple(found)
