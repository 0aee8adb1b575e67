"""A date that is written as text, as milliseconds since 1970."""

import re
from datetime import datetime, timedelta

import numpy as np

from spatbin_jax.data.reading.cells import GAPS_AMONG_NUMBERS

_EPOCH = datetime(1970, 1, 1)
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {form: i for i, name in enumerate(_NAMES.split(), start=1) for form in (name, name[:3])} | {"sept": 9}
_YEAR, _DAY = r"(?P<year>\d{4})", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME, _GAP = rf"(?P<month>{'|'.join(_MONTHS)})", r"[-/., ]"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
# A time zone is read past, so that a day is the same time whether or not its column has one.
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)
# A year needs four digits: 14/01/16 and 14-Jan-16 could both be in 2014.
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.]{_DAY}{_CLOCK}",
        rf"{_YEAR}-(?P<month>\d\d)",
        rf"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<next>\d\d?)(?P=mark) ?{_YEAR}{_CLOCK}",
        rf"{_WEEKDAY}{_DAY}{_GAP}*{_NAME}{_GAP}*{_YEAR}{_CLOCK}",
        rf"{_WEEKDAY}{_NAME}{_GAP}*{_DAY}{_GAP}+{_YEAR}{_CLOCK}",
        rf"{_YEAR}{_GAP}*{_NAME}{_GAP}*{_DAY}{_CLOCK}",
        rf"{_NAME}{_GAP}*{_YEAR}",
    )
]


def moment(text: str, day_first: bool) -> float | None:
    """NaN for a gap, and None for what is not a date. A month stands for its first day.

    `day_first` matters only to dates such as 01/02/2016.
    """
    if text.lower() in GAPS_AMONG_NUMBERS:
        return np.nan
    if not (parts := _parts(text)):
        return None
    if "first" in parts:
        parts["day"] = parts["first" if day_first else "next"]
        parts["month"] = parts["next" if day_first else "first"]
    month = _MONTHS.get(parts["month"].casefold()) or int(parts["month"])
    hour = int(parts.get("hour", 0))
    if "half" in parts and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    try:
        start = datetime(int(parts["year"]), month, int(parts.get("day", 1)), hour, int(parts.get("minute", 0)))
    except ValueError:
        return None
    return (start - _EPOCH) / timedelta(milliseconds=1) + round(1000 * float(parts.get("second", 0)))


def mark_in(text: str) -> str | None:
    """The mark between the day and the month of a date such as 01/02/2016. None for any other form."""
    return _parts(text).get("mark")


def _parts(text: str) -> dict[str, str]:
    for form in _FORMS:
        if text.isascii() and (found := form.fullmatch(text)):
            return {name: part for name, part in found.groupdict().items() if part is not None}
    return {}
