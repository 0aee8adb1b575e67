"""The columns that new cells lack: from `at`, from their time, or for a group no level in particular."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.design.times import in_unit, read_times
from spatbin_jax.data.messages import listing, no_such_column
from spatbin_jax.data.reading.cells import label
from spatbin_jax.data.reading.frames import as_frame
from spatbin_jax.data.reading.rasters import are_rasters
from spatbin_jax.errors import DataWarning, InputError, Message, quietly, warn
from spatbin_jax.inference.structure import TIME
from spatbin_jax.results.record import FitRecord


def unseen_level(fit: FitRecord, name: str) -> str:
    """The label that stands in a group's column for no village or observer in particular."""
    unseen = "(new)"
    while unseen in fit.source.covariates[name].cat.categories:
        unseen = f"({unseen})"
    return unseen


class ByTime(NamedTuple):
    """A covariate that had one value at each fitted time, such as the years since the first."""

    times: np.ndarray  # sorted
    values: pd.Series

    @property
    def line(self) -> np.ndarray | None:
        """Its slope and its value at the first time, if it is a straight line in time."""
        if self.values.dtype.kind != "f":
            return None
        since = self.times - self.times[0]
        found = np.polyfit(since, self.values, 1)
        return found if np.abs(np.polyval(found, since) - self.values).max() <= 1e-5 * np.ptp(self.values) else None

    @property
    def restates_time(self) -> bool:
        """Whether it is the time in other units, or under other labels."""
        return self.line is not None or (self.values.dtype.kind != "f" and self.values.is_unique)

    def at(self, times: np.ndarray) -> tuple[Any, np.ndarray]:
        """Its values, and which are known. The others are those of the nearest fitted time."""
        nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)
        values, fitted = self.values.to_numpy()[nearest], self.times[nearest] == times
        if (line := self.line) is None:
            return values, fitted
        return np.where(fitted, values, np.polyval(line, times - self.times[0])), np.isfinite(times)


def fixed_by_time(fit: FitRecord) -> dict[str, ByTime]:
    if fit.design.time is None:
        return {}
    of_rows = fit.arrangement.in_row_order(fit.arrangement.sites.inputs[TIME])
    times, first, which = np.unique(of_rows, return_index=True, return_inverse=True)
    found = {}
    # Where most times have one row, any covariate would pass for a function of time.
    for name, column in fit.source.covariates.items() if 2 * len(times) <= len(of_rows) else ():
        codes = column.cat.codes.to_numpy() if isinstance(column.dtype, pd.CategoricalDtype) else column.to_numpy()
        if name != fit.design.time and np.array_equal(codes, codes[first][which]) and np.any(codes != codes[0]):
            found[str(name)] = ByTime(times, column.iloc[first])
    return found


def times_of(fit: FitRecord, table: pd.DataFrame) -> np.ndarray:
    """In the fit's unit."""
    with quietly():
        return in_unit(read_times(Columns(table), str(fit.design.time), fit.design.memory)[0], fit.design.time_unit)


def _following(fit: FitRecord, name: str, rule: ByTime, times: np.ndarray) -> Any:
    values, known = rule.at(times)
    unknown = ~known & np.isfinite(times)
    if name in fit.design.only_groups:
        # A new time is a new level, which all its cells share.
        new = pd.factorize(times[unknown], sort=True)[0]
        values[unknown] = [f"{unseen_level(fit, name)} {number}" for number in new + 1]
    elif unknown.any():
        message = (
            "{!r} has one value at each fitted time, and none is known for a new time. It was given the nearest "
            "time's, {}. To choose another, use `at`."
        )
        warn(Message(message, name, listing(pd.unique(values[unknown]))), DataWarning)
    return values


def spelled_in(table: pd.DataFrame, name: str) -> Any:
    """The table's column that the formula would read under this name, or None."""
    columns = Columns(table)
    try:
        with quietly():
            return columns.series(name, "the formula").name
    except InputError:
        return name if name in columns.names else None


def filled(
    fit: FitRecord, table: pd.DataFrame, at: Mapping[str, Any] | None, elsewhere: Collection[str] = ()
) -> pd.DataFrame:
    """`elsewhere` names the columns that rasters will add. Any that are still lacking are refused later."""
    supplied, at = {str(name).casefold() for name in elsewhere}, dict(at or {})
    wanted = [name for name in map(str, fit.source.covariates) if name.casefold() not in supplied]
    spelling = {name: spelled_in(table, name) for name in wanted}
    lacking = [name for name in wanted if spelling[name] is None]
    for name in at.keys() - set(lacking):
        if name in fit.source.covariates:
            message = "{!r} has both a value in `at`, and a column or a raster of its own. Leave one out."
            raise InputError(Message(message, name))
        raise no_such_column(name, lacking, Message("`at`"))
    table = table.assign(**at) if at else table.copy(deep=False)
    lacking = [name for name in lacking if name not in at]
    if lacking and fit.design.time not in (None, *lacking) and str(fit.design.time).casefold() not in supplied:
        for name, rule in fixed_by_time(fit).items():
            if name in lacking:
                table[name] = _following(fit, name, rule, times_of(fit, table))
                lacking.remove(name)
    for name in set(fit.design.only_groups) & set(wanted):
        if name in lacking:
            table[name] = unseen_level(fit, name)
        elif (column := spelling[name]) is not None:
            gaps = pd.isna(Columns(table).levels(str(column), fit.design.memory.get("not_gaps", {}).get(name, [])))
            if gaps.any():
                table[column] = table[column].astype(object).mask(gaps, unseen_level(fit, name))
    return table


def held_over_time(fit: FitRecord, new: Any, rasters: Any, for_a_map: bool = False) -> list[str]:
    """Of the covariates that changed only with time in the survey, those that the user's sites or rasters give.

    A map's `time` replaces the sites' own, along with the values that belong to it, and its caption shows them.
    """
    rules, layers = fixed_by_time(fit), new if are_rasters(new) else rasters
    mapped = {str(name).casefold() for name in layers} if isinstance(layers, Mapping) else set()
    held = [name for name in rules if name.casefold() in mapped]
    if not rules or new is None or are_rasters(new):
        return held
    table = as_frame(new, labels=fit.design.memory["text"])
    dated = spelled_in(table, str(fit.design.time)) is not None
    for name, rule in rules.items():
        if (column := spelled_in(table, name)) is None:
            continue
        # One year's rows of the survey, or the fit's grid, carry that time's values whether or not they are meant.
        if dated and _matches(table[column], rule.at(times_of(fit, table))[0]):
            if for_a_map:
                continue
            if rule.restates_time:
                message = "{!r} restates the new sites' own time, so it follows the time. To hold it, leave out {!r}."
                warn(Message(message, name, fit.design.time), DataWarning)
                continue
            message = "{!r} changed with time in the survey, and is held as the new sites give it. {}"
            warn(Message(message, name, "Leave its column out, and it will follow the time."), DataWarning)
        held.append(name)
    return held


def _matches(column: pd.Series, values: np.ndarray) -> bool:
    if values.dtype.kind == "f":
        return np.allclose(pd.to_numeric(column, errors="coerce").astype(float), values)
    return list(map(label, column)) == list(values)


def at_times(fit: FitRecord, table: pd.DataFrame, times: list[Any], held: Collection[str] = ()) -> pd.DataFrame:
    """The new sites, repeated at each of these times, with the covariates that the time decides unless `held`."""
    if (column := fit.design.time) is None:
        raise InputError(Message("This fit has no times to map. Name their column as `time` when you fit."))
    if column in table and table[column].nunique() > 1:
        message = (
            "The new sites have several times of their own, in {!r}. Leave out `time` to map each of them, or give "
            "only the rows of one."
        )
        raise InputError(Message(message, column))
    table = table.iloc[np.tile(np.arange(len(table)), len(times))].assign(
        **{column: pd.Series(times).repeat(len(table)).array}
    )
    if len(times) > 1:
        table = table.reset_index(drop=True)
    numbers = times_of(fit, table)
    for name, rule in fixed_by_time(fit).items():
        if name in held:
            continue
        values, known = rule.at(numbers)
        if name not in table or name in fit.design.only_groups or known.all():
            table[name] = _following(fit, name, rule, numbers)
        else:
            # For a time that was not surveyed, the user's own value is the best there is.
            table[name] = np.where(known, values, table[name])
    return table
