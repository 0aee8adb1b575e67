"""Telling dates and times from other text."""

import re
from collections.abc import Sequence

_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?)"
)
_DAY, _MONTH_NUMBER, _YEAR = r"(0?[1-9]|[12]\d|3[01])", r"(0?[1-9]|1[0-2])", r"(1[6-9]|20)\d\d"
_DATE = "|".join(
    [
        rf"{_YEAR}[-/.]{_MONTH_NUMBER}[-/.]{_DAY}",
        rf"{_DAY}[-/.]{_DAY}[-/.]{_YEAR}",
        # Plots are often numbered 1-2-10, so a short year needs slashes, or two digits in every part.
        rf"{_DAY}/{_DAY}/\d\d|[0-3]\d[-.][0-3]\d[-.]\d\d",
        rf"{_DAY}(st|nd|rd|th)?[-/. ]*{_MONTH}[-/., ]*({_YEAR}|\d\d)?",
        rf"{_MONTH}[-/. ]+{_DAY}(st|nd|rd|th)?[-/, ]+{_YEAR}",
        rf"{_YEAR}[-/ ]{_MONTH}[-/ ]{_DAY}",
    ]
)
_TIME = r"[0-2]?\d:[0-5]\d(:[0-5]\d(\.\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d(:?\d\d)?)?"
_DURATION = rf"-?\d+ days?,? \+?{_TIME}"
_MOMENT = re.compile(rf"({_DATE})([t ]{_TIME})?|{_TIME}|{_DURATION}", re.IGNORECASE)


def without_midnight(text: str) -> str:
    """One label for a day, which some types write with a time of 00:00:00 and others without."""
    return text.removesuffix(" 00:00:00")


def mostly_dates(labels: Sequence[str]) -> bool:
    """Whether most of a column's distinct labels are dates, times of day or durations."""
    sample = labels[:1000]
    return sum(_MOMENT.fullmatch(text) is not None for text in sample) > len(sample) / 2
