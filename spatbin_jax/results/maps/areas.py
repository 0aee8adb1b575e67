"""Prevalence and totals by area, with intervals from joint draws."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.rasters import are_rasters
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.inference.estimate import Wanted
from spatbin_jax.options import integer_from
from spatbin_jax.results.maps.area_weights import Weighted, of_rasters, of_table
from spatbin_jax.results.maps.grid import grid, refuse_at_for_a_table
from spatbin_jax.results.maps.joint import pieces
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


def _weighted(fit: FitRecord, asked: Aggregation) -> Weighted:
    if asked.by is None:
        raise InputError(Message("Say what the areas are: `by` takes polygons, or a column of the new sites."))
    if are_rasters(asked.new):
        return of_rasters(fit, asked.new, asked.by, asked.weights, asked.label, asked.at)
    refuse_at_for_a_table(asked.new, asked.at)
    new = grid(fit, at=asked.at) if asked.new is None else asked.new
    return of_table(fit, new, asked.by, asked.weights, asked.label, asked.rasters)


def _warn_of_gaps(labels: pd.Index, weight: np.ndarray, left_out: np.ndarray) -> None:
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


def aggregate(fit: FitRecord, asked: Aggregation, geometry: bool) -> pd.DataFrame:
    """With `geometry`, a GeoDataFrame if the areas are polygons."""
    checked(Wanted(asked.level, exceed=asked.exceed))
    integer_from(20).check("draws", asked.draws)
    integer_from(0).check("seed", asked.seed)
    found = _weighted(fit, asked)
    weights, totals = found.weights.tocsc(), np.zeros((len(found.labels), asked.draws))
    with computing():
        predictor = predictor_of(fit)
        for piece in pieces(fit, predictor, found.rows, found.sites, asked.draws, asked.seed, paired=True):
            totals[:, piece.numbers] += weights[:, piece.rows] @ piece.chances
        # From the map's own probabilities, and not from the draws, so that small areas add up exactly to large ones.
        total = weights @ predictor.columns(found.sites, Wanted(level=0))["probability"]
    _warn_of_gaps(found.labels, weight := weights.sum(axis=1), found.left_out)
    lower, upper = np.quantile(totals, [(1 - asked.level) / 2, (1 + asked.level) / 2], axis=1)
    sums = np.where(weight > 0, [total, np.minimum(lower, total), np.maximum(upper, total)], np.nan)
    divisor = np.where(weight > 0, weight, np.nan)
    columns = dict(zip(("probability", "lower", "upper"), sums / divisor, strict=True))
    if asked.exceed is not None:
        columns["exceedance"] = np.where(weight > 0, np.mean(totals > asked.exceed * weight[:, None], axis=1), np.nan)
    columns |= dict(zip(("total", "total_lower", "total_upper"), sums, strict=True))
    table = pd.DataFrame(columns | {"weight": weight, "left_out": found.left_out}, index=found.labels)
    table.attrs = {"level": float(asked.level), "exceed": asked.exceed and float(asked.exceed)}
    return found.polygons.as_layer(table) if geometry and found.polygons else table
