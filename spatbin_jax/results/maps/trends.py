"""The mean probability at each time, and how it changes, with intervals from joint draws."""

from collections.abc import Collection
from dataclasses import replace
from itertools import islice
from operator import length_hint
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.design.times import as_given, read_times
from spatbin_jax.data.geo.locations import as_layer
from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.frames import as_frame
from spatbin_jax.data.reading.rasters import are_rasters, names_a_raster
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.geometry.distances import locations
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import TIME
from spatbin_jax.models.latent_base.model import LatentModel
from spatbin_jax.options import LEVEL
from spatbin_jax.quotas import usable_memory
from spatbin_jax.results.maps.area_weights import WHOLE, weighted
from spatbin_jax.results.maps.areas import Aggregation, check_size, totals_and_draws, warn_of_gaps
from spatbin_jax.results.maps.cells import NewSites
from spatbin_jax.results.maps.filling import fixed_by_time, held_over_time, spelled_in, times_of
from spatbin_jax.results.maps.grid import coordinate_columns, held_at_typical
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.memory import refuse_past_quota

# The least that a time takes, with one site and the fewest draws.
_BYTES_A_TIME = 1000
_SHARE = "(share of its site)"


def _in_order(fit: FitRecord, times: Any, option: str) -> tuple[list[Any], np.ndarray]:
    """Distinct times as they were given, and as numbers in the fit's unit."""
    most = int(min(usable_memory(), 1e15) / _BYTES_A_TIME)
    times = times if np.iterable(times) and not isinstance(times, str) else [times]
    if length_hint(times) > most or len(given := list(islice(times, most + 1))) > most:
        raise InputError(Message(f"`{option}` has over {most:,} values, too many for the memory. Give fewer."))
    numbers = times_of(fit, pd.DataFrame({fit.design.time: given})) if given else np.array([np.nan])
    if not np.all(np.isfinite(numbers)):
        raise InputError(Message(f"`{option}` must be given as the fit's times are: {{}}.", listing(fit.design.times)))
    numbers, first = np.unique(numbers, return_index=True)
    return [given[place] for place in first], numbers


def _check_room(fit: FitRecord, asked: Aggregation, times: int, areas: int) -> None:
    check_size(asked, areas)
    # The draws are held as totals, twice, and as probabilities, changes and rates.
    numbers = 5 * asked.draws * times * areas
    if isinstance(fit.model, LatentModel):
        # Where ar1(year) was fitted as penalised coefficients, it needs the covariance between every two times.
        regression = fit.model.regression.with_penalised_groups(fit.estimate.choices.penalised_groups)
        if any(group.grouping.times for group in regression.penalised_groups):
            numbers = max(numbers, 2 * times**2)
    refuse_past_quota(f"A trend over {times:,} times", 8.0 * numbers, "Give fewer `times`, or lower `draws`.")


def _with_default_sites(fit: FitRecord, asked: Aggregation) -> Aggregation:
    """The surveyed sites, if the grid would need typical values: the mean probability is not that at the median."""
    design, axes, areas = fit.design, coordinate_columns(fit), fit.design.structure.areas
    if asked.new is not None or not (design.located or areas):
        return asked
    given = [*(asked.at or {}), *(asked.rasters or {})]
    if not (lacking := held_at_typical(fit, given)):
        return asked
    table = fit.source.covariates.drop(columns=[design.time, *fixed_by_time(fit), *given], errors="ignore")
    groups = [name for name in design.only_groups if areas is None or name != areas.name]
    if names_a_raster(asked.weights) and asked.weights not in lacking:
        message = "A raster of `weights` needs {} throughout the region. Give new sites or rasters, or a value in `at`."
        raise InputError(Message(message, listing(lacking)))
    if asked.groups is not None:
        table = table.drop(columns=groups, errors="ignore")
    coords = fit.source.coords
    table = table.assign(**{name: coords[:, axis] for name, axis in axes.items()})
    # A site counts once, and is shared among its covariates' values by how many rows have each.
    site = locations(coords)[1]
    alike = table.groupby([site, *table], observed=True, dropna=False).ngroup().to_numpy()
    table = table.assign(**{_SHARE: np.bincount(alike)[alike] / np.bincount(site)[site]})[~pd.Index(alike).duplicated()]
    weights = _SHARE if asked.weights is None else asked.weights
    if isinstance(weights, str) and weights in lacking and table[weights].dtype.kind in "iuf":
        table, weights = table.assign(**{_SHARE: table[_SHARE] * table[weights]}), _SHARE
    if design.located and design.coords is None:
        table = as_layer(table.reset_index(drop=True), coords[table.index], design.crs)
    return replace(asked, new=table, weights=weights)


def _held_by_at(fit: FitRecord, at: Collection[str], times: np.ndarray) -> list[str]:
    """A value in `at` is for the times at which the covariate is unknown. If there are none, it is for all."""
    held = []
    for name, rule in fixed_by_time(fit).items():
        if name not in at:
            continue
        known = rule.at(times)[1]
        if known.all() or name in fit.design.only_groups:
            held.append(name)
        elif known.any():
            message = (
                "`at` gave {!r} only to the times with no survey, and the others kept their own values. To hold it at "
                "every time, make it a column of the new sites."
            )
            warn(Message(message, name), DataWarning)
    return held


def _at_one_time(fit: FitRecord, asked: Aggregation, time: Any) -> tuple[NewSites, list[str]]:
    """The new sites at this time, and the covariates that they hold at every time."""
    column, new = str(fit.design.time), asked.new
    texts = [one for one in (asked.by if isinstance(asked.by, list | tuple) else [asked.by]) if isinstance(one, str)]
    if column in (*texts, *(asked.at or {})):
        raise InputError(Message("A trend is by {!r} already. Choose its values with `times`.", column))
    if new is not None and not are_rasters(new):
        new = as_frame(new, labels=[*fit.design.memory["text"], *texts])
        if (own := spelled_in(new, column)) is not None and new[own].nunique() > 1:
            message = (
                "The new sites have several times of their own, in {!r}. A trend compares the same sites at each "
                "time, so give each site once. For covariates that change, use `aggregate` with that column in `by`."
            )
            raise InputError(Message(message, column))
    held = held_over_time(fit, new, asked.rasters)
    if isinstance(new, pd.DataFrame):
        replaced = [name for name in (column, *fixed_by_time(fit)) if name not in held or name in (asked.at or {})]
        new = new.drop(columns=[one for name in replaced if (one := spelled_in(new, name))])
    return NewSites(new, {**(asked.at or {}), column: time}, asked.groups, asked.rasters), held


def _with_lasting_levels(fit: FitRecord, sites: Sites, count: int, held: list[str]) -> Sites:
    """A cell that is given a new village of its own keeps it from one time to the next."""
    inputs, by_time = dict(sites.inputs), fixed_by_time(fit).keys() - set(held)
    for grouping in fit.design.structure.groupings:
        columns = fit.design.group_columns.get(grouping.name, [fit.design.time])
        if not {*by_time, fit.design.time} & set(columns):
            inputs[grouping.codes] = np.tile(inputs[grouping.codes][: len(sites) // count], count)
    return replace(sites, inputs=inputs)


def trend(fit: FitRecord, asked: Aggregation, times: Any, baseline: Any) -> pd.DataFrame:
    design = fit.design
    if design.time is None:
        message = "This fit has no times. Name their column as `time`, or add a term such as ar1(year), and fit again."
        raise InputError(Message(message))
    LEVEL.check("level", asked.level)
    shown, numbers = _in_order(fit, design.times if times is None else times, "times")
    base = 0 if baseline is None else _place_of(fit, baseline, shown, numbers)
    _check_room(fit, asked, len(shown), areas=1)
    asked = _with_default_sites(fit, asked)
    new, held = _at_one_time(fit, asked, shown[0])
    held = [name for name in held if name not in (asked.at or {})] + _held_by_at(fit, asked.at or {}, numbers)
    by = WHOLE if asked.by is None else asked.by
    found = weighted(fit, new, by, asked.weights, asked.label, shown, held)
    _check_room(fit, asked, len(shown), len(found.labels))
    sites, shape = _with_lasting_levels(fit, found.sites, len(shown), held), (len(shown), len(found.labels), -1)
    total, draws = totals_and_draws(fit, sites, found.weights, asked.draws, asked.seed)
    weight = found.weights.sum(axis=1).reshape(shape)
    # With neither areas nor weights, the region is just the rasters' cells that have values.
    left_out = found.left_out.reshape(shape[:2]) * (
        asked.by is not None or asked.weights is not None or not are_rasters(asked.new)
    )
    warn_of_gaps(found.labels, weight[0, :, 0], left_out[0])
    # Along the last axis the estimate comes first, and then the draws.
    totals = np.where(weight > 0, np.column_stack([total, draws]).reshape(shape), np.nan)
    chances = totals / np.where(weight > 0, weight, 1)
    centred = (numbers - numbers.mean()) / (365.25 if design.time_unit == "days" else 1)
    rate = np.tensordot(centred, chances, 1) / (centred @ centred or np.nan) + np.zeros_like(chances)
    columns: dict[str, np.ndarray] = {}
    for name, values in {
        "probability": chances,
        "total": totals,
        "change": chances - chances[base],
        "rate": rate,
    }.items():
        prefix = "" if name == "probability" else f"{name}_"
        lower, upper = np.quantile(values[..., 1:], [(1 - asked.level) / 2, (1 + asked.level) / 2], axis=-1)
        estimate = values[..., 0]
        columns |= {
            name: estimate,
            f"{prefix}lower": np.minimum(lower, estimate),
            f"{prefix}upper": np.maximum(upper, estimate),
        }
    columns |= {"weight": weight[..., 0], "left_out": left_out}
    fitted = np.unique(fit.arrangement.sites.inputs[TIME])
    columns["surveyed"] = np.isin(numbers, fitted)[:, None] & np.ones(len(found.labels), bool)
    table = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()})
    table.index = _index(found.labels, pd.Index(_as_shown(fit, shown), name=design.time), by_area=asked.by is not None)
    table.attrs = {"level": float(asked.level), "time": design.time}
    return table


def _place_of(fit: FitRecord, baseline: Any, shown: list[Any], numbers: np.ndarray) -> int:
    wanted = _in_order(fit, baseline, "baseline")[1]
    if len(wanted) > 1 or wanted[0] not in numbers:
        raise InputError(Message("`baseline` must be one of the trend's times: {}.", listing(shown, 12)))
    return int(np.searchsorted(numbers, wanted[0]))


def _as_shown(fit: FitRecord, times: list[Any]) -> Any:
    """2003 and not 2003.0; and dates and seasons as the fit has them, however they were written."""
    read = read_times(Columns(pd.DataFrame({"time": times})), "time", fit.design.memory)[0]
    return as_given(read.tolist(), fit.design.time_unit, fit.design.seasons)


def _index(areas: pd.Index, times: pd.Index, by_area: bool) -> pd.Index:
    if not by_area:
        return times
    repeated = areas.repeat(len(times))
    levels = [repeated.get_level_values(level) for level in range(areas.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, times[np.tile(np.arange(len(times)), len(areas))]])
