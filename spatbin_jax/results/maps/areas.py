"""Prevalence and totals by area, with intervals from joint draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.geo.areas import Areas
from spatbin_jax.data.geo.extras import geo_library
from spatbin_jax.data.messages import listing
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.inference.estimate import Wanted
from spatbin_jax.inference.sites import Sites
from spatbin_jax.options import integer_from
from spatbin_jax.quotas import usable_memory
from spatbin_jax.results.maps.area_weights import Weighted, weighted
from spatbin_jax.results.maps.cells import NewSites
from spatbin_jax.results.maps.grid import held_at_typical
from spatbin_jax.results.maps.joint import check_draws, pieces
from spatbin_jax.results.maps.prediction import checked, predictor_of
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing

DRAWS = 1000

# An area is reported if more than this share of its weight has no prediction.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Aggregation:
    """The arguments of `Fit.aggregate`, which describes them."""

    new: Any
    by: Any
    weights: Any = None
    exceed: float | None = None
    level: float = 0.95
    label: str | None = None
    at: Mapping[str, Any] | None = None
    draws: int = DRAWS
    seed: int = 0
    rasters: Any = None  # to read at the sites, if `new` is a table
    groups: Any = None


def warn_of_gaps(labels: pd.Index, weight: np.ndarray, left_out: np.ndarray) -> None:
    if (empty := weight == 0).any():
        warn(
            f"There is no site or cell with both a prediction and some weight in {listing(labels[empty])}. "
            "The results there are gaps.",
            DataWarning,
        )
    share = np.divide(left_out, weight + left_out, np.zeros(len(weight)), where=~empty)
    if (partial := share > _NEGLIGIBLE).any():
        warn(
            f"Up to {share.max():.0%} of the weight in {listing(labels[partial])} lies where there is no prediction, "
            "so the totals there are too low. The column left_out has the amounts.",
            DataWarning,
        )


def check_size(asked: Aggregation, sums: int) -> None:
    check_draws("draws", asked.draws, least=20)
    integer_from(0).check("seed", asked.seed)
    # Finding the quantiles takes a copy of the draws.
    if (needed := 16 * sums * asked.draws) > usable_memory():
        message = "{:,} draws for {:,} areas need {:,.0f} GB, which is more than there is. Lower `draws`."
        raise InputError(Message(message, asked.draws, sums, needed / 1e9))


def totals_and_draws(
    fit: FitRecord, sites: Sites, weights: Any, draws: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The sums of the sites' probabilities under (sums, sites) weights; and (sums, draws) joint draws of them."""
    weights, drawn = weights.tocsc(), np.zeros((weights.shape[0], draws))
    with computing():
        predictor = predictor_of(fit)
        for piece in pieces(predictor, sites, draws, seed, paired=True):
            drawn[:, piece.numbers] += weights[:, piece.rows] @ piece.chances
        # From the map's own probabilities, and not from the draws, so that small areas add up exactly to large ones.
        return weights @ predictor.columns(sites, Wanted(level=0))["probability"], drawn


def _of_graph(fit: FitRecord, found: Weighted) -> Areas | None:
    """Each sum's polygon, from those of the graph's areas that it takes in."""
    polygons, grouping = fit.design.polygons, fit.design.structure.areas
    if polygons is None or grouping is None or fit.design.located:
        return None
    sums, rows = found.weights.nonzero()
    codes, shapely = found.sites.inputs[grouping.codes][rows], geo_library("shapely", "A polygon")
    known, shapes = (codes >= 0) & (codes < grouping.levels), np.full(len(found.labels), shapely.Polygon())
    for number, own in pd.Series(codes[known]).groupby(sums[known]).unique().items():
        shapes[number] = shapely.union_all(polygons.shapes[own])
    return Areas(found.labels, shapes, polygons.system)


def aggregate(fit: FitRecord, asked: Aggregation, geometry: bool) -> pd.DataFrame:
    """With `geometry`, a GeoDataFrame if the areas are polygons."""
    checked(Wanted(asked.level, exceed=asked.exceed))
    check_size(asked, 1)
    new = NewSites(asked.new, asked.at, asked.groups, asked.rasters)
    found = weighted(fit, new, asked.by, asked.weights, asked.label)
    check_size(asked, len(found.labels))
    if asked.new is None and (typical := held_at_typical(fit, given=asked.at or {})):
        message = (
            "With no new sites, every cell has the median or commonest value of {}, so these are not the areas' own "
            "means and totals. Give new sites or rasters, or choose the values with `at`."
        )
        warn(Message(message, listing(typical)), DataWarning)
    weights = found.weights
    total, totals = totals_and_draws(fit, found.sites, weights, asked.draws, asked.seed)
    warn_of_gaps(found.labels, weight := weights.sum(axis=1), found.left_out)
    lower, upper = np.quantile(totals, [(1 - asked.level) / 2, (1 + asked.level) / 2], axis=1)
    sums = np.where(weight > 0, [total, np.minimum(lower, total), np.maximum(upper, total)], np.nan)
    divisor = np.where(weight > 0, weight, np.nan)
    columns = dict(zip(("probability", "lower", "upper"), sums / divisor, strict=True))
    if asked.exceed is not None:
        columns["exceedance"] = np.where(weight > 0, np.mean(totals > asked.exceed * weight[:, None], axis=1), np.nan)
    columns |= dict(zip(("total", "total_lower", "total_upper"), sums, strict=True))
    table = pd.DataFrame(columns | {"weight": weight, "left_out": found.left_out}, index=found.labels)
    table.attrs = {"level": float(asked.level), "exceed": asked.exceed and float(asked.exceed)}
    if times := [name for name in table.index.names if name is not None and name == fit.design.time]:
        table.attrs["time"] = times[0]
    polygons = (found.polygons or _of_graph(fit, found)) if geometry else None
    return polygons.as_layer(table) if polygons else table
