"""The column of times, as numbers. Dates are held as milliseconds since 1970, which floats keep exactly."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.design.columns import Columns, distinct_labels
from spatbin_jax.data.messages import listing, which_rows
from spatbin_jax.data.reading.cells import GAPS_AMONG_NUMBERS, label, spread
from spatbin_jax.data.reading.dates import mostly_dates
from spatbin_jax.errors import InputError, Message

_DAY = 86_400_000.0
_LENGTHS = {None: 1.0, "days": _DAY, "years": 365.25 * _DAY}
_YEARLY_GAP = 180 * _DAY
_EPOCH = datetime(1970, 1, 1)
# A time zone is read past, so that a day is the same time whether or not its column has one.
_CLOCK = r"[T ](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?)(?:{_CLOCK})?")
_MONTH = re.compile(r"\d{4}-\d\d")


def read_times(table: Columns, name: str) -> tuple[np.ndarray, bool]:
    """The column with NaN in the gaps, and whether it holds dates."""
    role = Message("`time`")
    column = table.series(name, role)
    if column.dtype.kind not in "biufm":
        codes, labels = distinct_labels(column, name)
        moments = list(map(_moment, labels))
        if mostly_dates(labels) or any(moment is not None and not np.isnan(moment) for moment in moments):
            if (bad := np.array([*(moment is None for moment in moments), False])[codes]).any():
                raise InputError(
                    Message(
                        "Column {!r}, which `time` names, has {} in {}. Write dates with the year first, as "
                        "2021-03-05, so that the day cannot be taken for the month.",
                        name,
                        listing(labels[code] for code in pd.unique(codes[bad])),
                        which_rows(column.index, bad),
                    )
                )
            return spread(moments, codes), True
    return table.numbers(label(column.name), role, remedy=" A time is a number, or a date such as 2021-03-05."), False


def unit_of(dates: np.ndarray) -> str:
    """The unit in which these sorted, distinct dates are about one apart."""
    return "years" if len(dates) > 1 and np.median(np.diff(dates)) >= _YEARLY_GAP else "days"


def in_unit(times: np.ndarray, unit: str | None) -> np.ndarray:
    return times / _LENGTHS[unit]


def as_column(times: np.ndarray, unit: str | None) -> np.ndarray:
    """Numbers or dates, as a user's table would hold them."""
    return times if unit is None else times.astype(np.int64).astype("datetime64[ms]")


def as_given(times: Sequence[float], unit: str | None) -> list[Any]:
    if unit is not None:
        return list(pd.DatetimeIndex(as_column(np.array(times), unit)))
    return [int(time) if float(time).is_integer() else time for time in times]


def _moment(text: str) -> float | None:
    """NaN for a gap, and None for what is not a date. A month stands for its first day."""
    if text.lower() in GAPS_AMONG_NUMBERS:
        return np.nan
    if not (found := _YEAR_FIRST.fullmatch(text + "-01" if _MONTH.fullmatch(text) else text)):
        return None
    year, month, day, hour, minute = (int(part or 0) for part in found.groups()[:5])
    try:
        start = datetime(year, month, day, hour, minute)
    except ValueError:
        return None
    return (start - _EPOCH) / timedelta(milliseconds=1) + round(1000 * float(found[6] or 0))
