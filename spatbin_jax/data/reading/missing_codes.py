"""The user's own list of what stands for a missing value in a file."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.reading.cells import GAPS, label, plain_number
from spatbin_jax.errors import InputError, Message

# The name of a column's categories when the user's list has settled that none of them is a gap.
ALL_LEVELS = "levels"


def missing_codes(missing: Any) -> frozenset[str] | None:
    """The codes as text. The empty cell is always one of them."""
    if missing is None:
        return None
    codes = [missing] if isinstance(missing, str | dict) or not isinstance(missing, Iterable) else list(missing)
    if not all(isinstance(code, str | Real) for code in codes):
        raise InputError(
            Message("`missing` must be a word, a number or a list of them, such as ['n/a', -9999]: {!r}.", missing)
        )
    return frozenset({"", *map(label, codes)})


def without_codes(column: pd.Series, codes: frozenset[str]) -> pd.Series:
    """The column with gaps in place of the codes. A number matches however it is written."""
    numbers = [number for code in codes if (number := plain_number(code)) is not None]
    if column.dtype.kind in "iuf":
        return column.mask(_is_among(column.to_numpy(float, na_value=np.nan), numbers))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories([level for level in column.cat.categories if label(level) in codes])
    if not _may_hold_text(column):
        return column
    places, cells = pd.factorize(column)
    labels = list(map(label, cells))
    values = np.array(list(map(plain_number, labels)), dtype=float)
    coded = np.array([text in codes for text in labels], dtype=bool) | _is_among(values, numbers)
    return column.mask(np.append(coded, False)[places])


def with_words_kept(written: pd.Series, typed: pd.Series) -> pd.Series:
    """`typed`, or a categorical of `written` where words such as NA are levels: in plain text a fit would drop them."""
    if not _may_hold_text(written) or (typed.dtype.kind != "O" and typed.notna().any()):
        return typed
    if not any(label(cell).lower() in GAPS for cell in written.dropna().unique()):
        return typed
    words = written.map(label, na_action="ignore").astype("category")
    return words.cat.rename_categories(words.cat.categories.rename(ALL_LEVELS))


def with_codes_missing(table: pd.DataFrame, codes: frozenset[str] | None) -> pd.DataFrame:
    """Apply the codes to a table whose file gave each column its type."""
    if codes is not None:
        for i in range(table.shape[1]):
            if (column := without_codes(original := table.iloc[:, i], codes)) is not original:
                table.isetitem(i, with_words_kept(column, column))
    return table


def _may_hold_text(column: pd.Series) -> bool:
    if column.dtype == object:
        return all(map(pd.api.types.is_scalar, column))
    return not isinstance(column.dtype, pd.CategoricalDtype) and pd.api.types.is_string_dtype(column.dtype)


def _is_among(values: np.ndarray, numbers: list[float]) -> np.ndarray:
    found = np.zeros(len(values), dtype=bool)
    with np.errstate(over="ignore", invalid="ignore"):
        for number in numbers:
            found |= np.isclose(values, number, rtol=1e-15, atol=0)
            # Rasters and Stata store single precision, which rounds a code such as -99.9 or -3.4028235e38.
            if not (number.is_integer() and abs(number) < 2**53):
                found |= np.isclose(values, float(np.float32(number)), rtol=1e-15, atol=0)
    return found
