"""Seasons that span a new year, such as 2005-06. As a number, each is the year in which it starts."""

import re
from collections.abc import Iterable, Sequence

_SEASON = re.compile(r"([0-9]{4})( ?[-/–] ?)([0-9]{2}|[0-9]{4})")


def first_year(text: str) -> int | None:
    """None unless the second year follows the first."""
    parts = _SEASON.fullmatch(text)
    return int(parts[1]) if parts and str(int(parts[1]) + 1).endswith(parts[3]) else None


def season_labels(years: Iterable[float], known: Sequence[str]) -> list[str]:
    """The label among those `known`, or else one that is written as they are."""
    by_year = {first_year(text): text for text in known}
    # The shortest, since 1999-2000 is often written in full among 1998-99 and 2000-01.
    example = _SEASON.fullmatch(min(known, key=len))
    assert example is not None
    mark, digits = example[2], len(example[3])
    return [by_year.get(year, f"{year}{mark}{str(year + 1)[-digits:]}") for year in map(int, years)]
