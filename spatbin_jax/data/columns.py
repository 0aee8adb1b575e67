"""A frame's columns as numbers or as levels, refusing what is neither."""

import keyword
import re
from collections import Counter
from typing import TypeAlias

import numpy as np
import pandas as pd

from spatbin_jax.data.cells import YES_NO, distinct, label, looks_numeric, plain_number, spread
from spatbin_jax.data.expressions import CONTRASTS
from spatbin_jax.data.messages import listing, no_such_column, which_rows
from spatbin_jax.errors import DataWarning, InputError, warn

# Floats with NaN in the gaps, or levels that are all text.
Column: TypeAlias = np.ndarray | pd.Categorical

_NO_DATA_CODES = (-999.0, -9999.0, -99999.0, -32768.0)
_MOST_NUMBERED = 50
_WITH_UNIT = re.compile(r"[-+<>~ ]*[.,]?\d[\d.,]* *(.*)")


class Columns:
    """Reads the columns of a frame by name. What it returns may share the frame's memory."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.names = [label(name) for name in frame.columns]

    def spellings(self, formula: str) -> list[str]:
        """The names, and those in another case that the formula uses for them."""
        found = (re.findall(rf"(?<!\w){re.escape(name)}(?!\w)", formula, re.IGNORECASE) for name in self.names)
        others = [word for words in found for word in words if word not in self.names and not keyword.iskeyword(word)]
        return self.names + [word for word in others if word not in CONTRASTS and self._in_another_case(word)]

    def _in_another_case(self, name: str) -> str | None:
        # Short names are told apart by case: X is often R's row numbers, and N is not n.
        found = [other for other in self.names if other.casefold() == name.casefold()]
        return found[0] if len(found) == 1 and len(name) > 2 else None

    def series(self, name: str, role: str) -> pd.Series:
        if name not in self.names:
            if (other := self._in_another_case(name)) is None:
                raise no_such_column(name, self.names, role)
            warn(f"The data have no column {name!r}, so {other!r} was used.", DataWarning)
            name = other
        if self.names.count(name) > 1:
            raise InputError(f"The data have {self.names.count(name)} columns called {name!r}. Rename them.")
        return self.frame.iloc[:, self.names.index(name)]

    def numbers(self, name: str, role: str, *, yes_no: bool = False, remedy: str = "") -> np.ndarray:
        """The column as finite floats, with NaN in the gaps. With `yes_no`, those words are 1 and 0."""
        column = self.series(name, role)
        if column.dtype.kind in "mM":
            raise InputError(f"Column {name!r} holds dates or times. Convert it to a number, such as days.")
        if column.dtype.kind in "biuf":
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            codes, labels = _distinct(column, name)
            words = YES_NO if yes_no else {}
            parsed = [words.get(text.lower(), plain_number(text)) for text in labels]
            bad = np.array([*(number is None for number in parsed), False])[codes]
            if bad.any():
                found = [labels[code] for code in pd.unique(codes[bad])]
                if any("," in text for text in found):
                    remedy += " For commas in numbers, give read_table the file's `decimal` mark."
                raise InputError(
                    f"Column {name!r} has text where numbers are needed: {listing(found)}, in "
                    f"{which_rows(column.index, bad)}. Correct those cells or leave them empty.{remedy}"
                )
            values = spread(parsed, codes)
        if (infinite := np.isinf(values)).any():
            raise InputError(
                f"Column {name!r} is infinite in {which_rows(column.index, infinite)}. "
                "Correct those cells or leave them empty."
            )
        _warn_of_codes(values, name, column.index)
        return values

    def levels(self, name: str) -> pd.Categorical:
        """The column as levels: in their own order if it is categorical, and otherwise sorted."""
        column = self.series(name, "the formula")
        codes, labels = _distinct(column, name)
        values = pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))
        if isinstance(column.dtype, pd.CategoricalDtype):
            return values
        numeric = all(plain_number(text) is not None and looks_numeric(text) for text in labels)
        return values.reorder_categories(sorted(labels, key=plain_number if numeric else None))  # type: ignore[arg-type]

    def covariate(self, name: str) -> Column:
        """Numbers or levels, whichever the column holds."""
        column = self.series(name, "the formula")
        if column.dtype.kind in "biufmM":
            return self.numbers(name, "the formula")
        if isinstance(column.dtype, pd.CategoricalDtype):
            return self.levels(name)
        if pd.api.types.infer_dtype(column) in ("boolean", "empty"):
            return self.numbers(name, "the formula", yes_no=True)
        codes, labels = _distinct(column, name)
        numeric = np.array([looks_numeric(text) for text in labels], dtype=bool)
        # A few values with units, such as "5 cm", may be levels. Scores in one unit are measurements.
        units = Counter(found[1] for text in labels if (found := _WITH_UNIT.fullmatch(text)))
        if max(units.values(), default=0) > max(_MOST_NUMBERED, len(labels) / 2):
            numeric[:] = True
        # Either count alone can be fooled: by many cells of "<0.5", or by a few notes beside 0 and 1.
        if labels and numeric.mean() <= 0.5 and numeric[codes[codes >= 0]].mean() <= 0.5:
            _warn_of_cases(labels, name)
            return self.levels(name)
        as_factor = f" If it is a factor, write C({name})."
        values = self.numbers(name, "the formula", remedy=as_factor)
        if labels and pd.api.types.infer_dtype(column) == "string":
            warn(f"Column {name!r} holds numbers as text, and was used as numbers.{as_factor}", DataWarning)
        return values


def _distinct(column: pd.Series, name: str) -> tuple[np.ndarray, list[str]]:
    try:
        return distinct(column)
    except (TypeError, NotImplementedError):
        raise InputError(f"Column {name!r} holds lists or other objects. Give one value in each cell.") from None


def _warn_of_cases(labels: list[str], name: str) -> None:
    """Short levels, such as the genotypes Aa and aa, differ by case on purpose."""
    counts = Counter(text.casefold() for text in labels if len(text) > 3 and text.lower() not in YES_NO)
    if alike := [text for text in labels if counts[text.casefold()] > 1]:
        warn(
            f"Column {name!r} has levels that differ only in case, {listing(alike)}. Merge any that are one.",
            DataWarning,
        )


def _warn_of_codes(values: np.ndarray, name: str, index: pd.Index) -> None:
    """Rasters and loggers write -9999 for no data, which would pass for a measurement."""
    lowest = np.fmin.reduce(values, initial=0.0)
    if lowest in _NO_DATA_CODES and lowest / 2 < values[values > lowest].min(initial=np.inf) < np.inf:
        warn(
            f"Column {name!r} is {lowest:.0f} in {which_rows(index, values == lowest)}, far below its other "
            "values. It was used as a number: if it stands for no data, leave those cells empty.",
            DataWarning,
        )
