"""The ways in which two labels can be the same thing, written differently."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable

from spatbin_jax.data.reading.cells import label, written_number
from spatbin_jax.data.reading.labels import shortest_single

_WHOLE_NUMBER = re.compile(r"([-+]?)0*(\d+)(\.0+)?")
# Between digits, a space or a full stop says where one number ends: plot 1.11 is not plot 11.1.
_LOOSE_MARKS = re.compile(r"(?<![\d\s.。])[\s.。]+(?![\s.。])|(?<=\d)[\s.。]+(?![\d\s.。])")
_LEADING_POINT = re.compile(r"^(-?)\.(?=\d)")


def folded(text: str) -> str:
    """What is left of a label without its case, its width, its spaces and its full stops."""
    plain = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    return _LOOSE_MARKS.sub("", _LEADING_POINT.sub(r"\g<1>0.", plain))


def whole_number(text: str) -> str | None:
    """7 for 007 or 7.0, with every digit however many there are."""
    found = _WHOLE_NUMBER.fullmatch(text)
    return found[1].strip("+") + found[2] if found else None


def as_numbers(text: str) -> list[str]:
    """The labels that this one has once it is read as a number, with a decimal point or a decimal comma."""
    numbers = (written_number(text, mark) for mark in ".,")
    found = (label(shortest_single(number)) for number in numbers if number is not None and math.isfinite(number))
    return list(dict.fromkeys(found))


def same_numbers(texts: Iterable[str], levels: Collection[str]) -> dict[str, list[str]]:
    """For each text, the levels that are the same number. Whole numbers must agree in every digit."""
    by_number = defaultdict(list)
    for level in levels:
        for number in _exactly(level):
            by_number[number].append(level)
    return {text: next((by_number[one] for one in _exactly(text) if one in by_number), []) for text in texts}


def level_for(text: str, levels: Collection[str]) -> str:
    """The level that a formula means by this text: it can write the level 02 as 2, and 0.50 as 0.5."""
    found = [] if text in levels else same_numbers([text], levels)[text]
    return found[0] if len(found) == 1 else text


def _exactly(text: str) -> list[str]:
    whole = whole_number(text)
    # In 1.000 the point may group thousands, so it has a second reading.
    return as_numbers(text) if whole is None or "." in text else [whole]
