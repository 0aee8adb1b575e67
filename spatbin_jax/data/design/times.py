"""The column of times, as numbers.

Dates are held as milliseconds since 1970, which floats keep exactly. A season is held as its first year.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.design.columns import Column, Columns, distinct_labels
from spatbin_jax.data.design.state import Memory
from spatbin_jax.data.messages import listing, which_rows
from spatbin_jax.data.reading.cells import GAPS_AMONG_NUMBERS, label, spread
from spatbin_jax.data.reading.dates import mostly_dates
from spatbin_jax.data.reading.moments import mark_in, moment
from spatbin_jax.data.reading.seasons import first_year, season_labels
from spatbin_jax.errors import DataWarning, InputError, Message, warn

# Each distinct label's moment, by whether the day comes first.
_Readings = Mapping[bool, list[float | None]]

_DAY = 86_400_000.0
_LENGTHS = {None: 1.0, "days": _DAY, "years": 365.25 * _DAY}
_YEARLY_GAP = 180 * _DAY
_REMEDY = "Write dates with the year first, as 2021-03-05, so that the day cannot be taken for the month."
# The square of a gap between times must not overflow.
_LARGEST = 1e150
# The key of the seasons' labels among the memory's levels. Those keys are parsed as terms, and none is spelt so.
_SEASONS = "seasons()"


def seasons_in(memory: Memory | None) -> list[str]:
    """The labels of the fit's times if they are seasons, and otherwise none."""
    return memory["levels"].get(_SEASONS, []) if memory else []


def read_times(table: Columns, name: str, memory: Memory | None = None, first: bool = False) -> tuple[np.ndarray, bool]:
    """The column with NaN in the gaps, and whether it holds dates.

    Whether the `first` table puts the day or the month first goes in `memory`, for later ones that do not show it.
    So do its seasons, since 2005-06 alone could be a season or a month.
    """
    role = Message("`time`")
    column = table.series(name, role)
    if memory and first and column.dtype.kind not in "biufmM" and (seasons := _seasons_of(column, name)):
        memory["levels"][_SEASONS] = seasons
    if seasons := seasons_in(memory):
        return _first_years(column, name, example=seasons[-1]), False
    if column.dtype.kind not in "biufm":
        codes, labels = distinct_labels(column.astype(object) if column.dtype == "category" else column, name)
        readings = {day_first: [moment(text, day_first) for text in labels] for day_first in (True, False)}
        any_date = any(one is not None and not np.isnan(one) for found in readings.values() for one in found)
        if any_date or mostly_dates(labels):
            _check_dates(readings, codes, labels, column)
            day_first = _day_is_first(readings, labels, name, memory.get("day_first", {}) if memory else {})
            if (
                first
                and memory
                and readings[True] != readings[False]
                and (marks := set(filter(None, map(mark_in, labels))))
            ):
                memory["day_first"] = dict.fromkeys(sorted(marks), day_first)
            return spread(readings[day_first], codes), True
    remedy = " A time is a number, or a date such as 2021-03-05, or a season such as 2021-22."
    times = table.numbers(label(column.name), role, remedy=remedy)
    if (huge := np.abs(times) > _LARGEST).any():
        message = "A time of {:g}, in {!r}, is too large to compute with. Correct it, or leave it out."
        raise InputError(Message(message, times[huge][0], name))
    return times, False


def _seasons_of(column: pd.Series, name: str) -> list[str]:
    """The column's labels if it holds seasons, and otherwise none."""
    cells = distinct_labels(column.astype(object), name)[1]
    labels = [text for text in cells if text.lower() not in GAPS_AMONG_NUMBERS]
    seasons = sorted(text for text in labels if first_year(text) is not None)
    others = [text for text in labels if first_year(text) is None]
    if len(seasons) <= len(others):
        return []
    if others and all(moment(text, day_first=True) is not None for text in labels):
        message = "Column {!r} was read as months, since {} cannot be a season. If it holds seasons, correct that."
        warn(Message(message, name, listing(others)), DataWarning)
        return []
    return seasons


def _first_years(column: pd.Series, name: str, example: str) -> np.ndarray:
    codes, labels = distinct_labels(column.astype(object), name)
    years = [np.nan if text.lower() in GAPS_AMONG_NUMBERS else first_year(text) for text in labels]
    if others := [text for text, year in zip(labels, years, strict=True) if year is None]:
        message = "The times in {!r} are seasons, so write each as two years in a row, such as {}, and not as {}."
        raise InputError(Message(message, name, example, listing(others)))
    return spread(years, codes)


def _check_dates(readings: _Readings, codes: np.ndarray, labels: list[str], column: pd.Series) -> None:
    """Refuse cells that are not dates, whichever comes first."""
    unread = [one is None and other is None for one, other in zip(*readings.values(), strict=True)]
    if (bad := np.array([*unread, False])[codes]).any():
        raise InputError(
            Message(
                "Column {!r}, which `time` names, has {} in {}. A date needs a year of four digits, and must exist. {}",
                label(column.name),
                listing(labels[code] for code in pd.unique(codes[bad])),
                which_rows(column.index, bad),
                _REMEDY,
            )
        )


def _day_is_first(readings: _Readings, labels: list[str], name: str, fitted: Mapping[str, bool]) -> bool:
    """The column's one reading; or, of two, the one that the fit's dates had if they were written in this way."""
    possible = [day_first for day_first, found in readings.items() if None not in found]
    if not possible:
        day_first, month_first = (labels[readings[other].index(None)] for other in (False, True))
        raise InputError(
            Message(
                "Column {!r}, which `time` names, has the day first in {!r} and the month first in {!r}. {}",
                name,
                day_first,
                month_first,
                _REMEDY,
            )
        )
    if len(possible) == 1:
        return possible[0]
    doubtful = [
        text for text, one, other in zip(labels, *readings.values(), strict=True) if one != other and mark_in(text)
    ]
    orders = {fitted.get(str(mark_in(text))) for text in doubtful}
    if None in orders:
        raise InputError(
            Message(
                "In column {!r}, which `time` names, {!r} could start with the day or with the month, and no other "
                "date shows which. {}",
                name,
                doubtful[0],
                _REMEDY,
            )
        )
    return False not in orders


def unit_of(dates: np.ndarray) -> str:
    """The unit in which these sorted, distinct dates are about one apart."""
    return "years" if len(dates) > 1 and np.median(np.diff(dates)) >= _YEARLY_GAP else "days"


def in_unit(times: np.ndarray, unit: str | None) -> np.ndarray:
    return times / _LENGTHS[unit]


def as_column(times: np.ndarray, unit: str | None, seasons: Sequence[str]) -> Column:
    """Numbers, dates or seasons, as a user's table would hold them."""
    if seasons:
        years, codes = np.unique(times, return_inverse=True)
        return pd.Categorical.from_codes(codes, pd.Index(season_labels(years, seasons), dtype=object))
    return times if unit is None else times.astype(np.int64).astype("datetime64[ms]")


def as_given(times: Sequence[float], unit: str | None, seasons: Sequence[str]) -> list[Any]:
    if seasons:
        return season_labels(times, seasons)
    if unit is not None:
        return list(pd.DatetimeIndex(as_column(np.array(times), unit, seasons)))
    return [int(time) if float(time).is_integer() and abs(time) < 2**63 else time for time in times]
