"""What a cell of text can mean: a gap, yes or no, or a number."""

import re
import unicodedata
from collections.abc import Container, Iterable
from typing import Any

import numpy as np
import pandas as pd

GAPS = frozenset({"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "\\n", ".", "?"})
# Among numbers these are gaps. Among words they may be levels: a treatment called "none", say.
GAPS_AMONG_NUMBERS = frozenset({"none", "nil", "missing", "unknown", "nd", "n.d.", "-", "--", "–", "—"})
YES_NO = {
    **dict.fromkeys(("yes", "y", "true", "t", "present", "presence", "positive"), 1.0),
    **dict.fromkeys(("no", "n", "false", "f", "absent", "absence", "negative"), 0.0),
}

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a")) | dict.fromkeys(map(ord, "\xa0\u202f"), " ")
_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.IGNORECASE)
_WRITTEN = {
    mark: re.compile(rf"[-+]?(\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+|(?=[{mark}]\d))([{mark}]\d*)?([eE][-+]?\d+)?")
    for mark, group in ((".", ","), (",", "."))
}
_DECORATED = re.compile(r"[<>≤≥=~$€£(]*\s*[-+−]?[.,]?\d[\d.,'’ ]*[-%°*)€]?")


def label(value: Any) -> str:
    """A cell as tidy text, so that 2, 2.0 and " 2" are one level."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = str(value)
    return (text if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE))).strip()


def distinct(column: pd.Series, *, keep: Container[str] = ()) -> tuple[np.ndarray, list[str]]:
    """Codes into the column's distinct labels, with -1 for a gap not in `keep`. Categories keep their order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, values = pd.factorize(column)
    places: dict[str, int] = {}
    labels = map(label, values.tolist())
    recode = [
        -1 if text.lower() in GAPS and text not in keep else places.setdefault(text, len(places)) for text in labels
    ]
    return np.array([*recode, -1])[codes], list(places)


def spread(values: Iterable[Any], codes: np.ndarray) -> np.ndarray:
    """One number for each distinct label, laid out over the rows, with NaN in the gaps."""
    return np.array([*values, np.nan], dtype=float)[codes]


def plain_number(text: str) -> float | None:
    """The number as a program would write it, NaN for a gap, and None for anything else."""
    text = text.replace("−", "-")
    if _PLAIN.fullmatch(text):
        return float(text)
    return np.nan if text.lower() in GAPS_AMONG_NUMBERS else None


def written_number(text: str, decimal: str) -> float | None:
    """Like `plain_number`, with this decimal mark and perhaps with thousands grouped."""
    text = text.replace("−", "-")
    if _WRITTEN[decimal].fullmatch(text):
        return float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))
    return None if "." in text and text[-1].isdigit() else plain_number(text)


def looks_numeric(text: str) -> bool:
    """Whether a reader would take this for a measurement, as they would "<0.5" or "12%"."""
    return bool(_PLAIN.fullmatch(text) or _DECORATED.fullmatch(text))
