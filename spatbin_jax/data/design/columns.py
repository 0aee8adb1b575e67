"""A frame's columns as numbers or as levels, refusing what is neither."""

import keyword
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from spatbin_jax.data.checks.no_data import suspect_values
from spatbin_jax.data.formulas.expressions import CONTRASTS
from spatbin_jax.data.messages import listing, no_such_column, plural, which_rows
from spatbin_jax.data.reading.cells import (
    GAPS,
    GAPS_AMONG_NUMBERS,
    YES_NO,
    distinct,
    label,
    looks_numeric,
    plain_number,
    spread,
    written_number,
)
from spatbin_jax.data.reading.dates import mostly_dates
from spatbin_jax.data.reading.labels import MERGED, TYPED
from spatbin_jax.data.reading.missing_codes import ALL_LEVELS
from spatbin_jax.errors import DataWarning, InputError, Message, PythonOnly, warn

# Floats with NaN in the gaps, or levels that are all text.
Column: TypeAlias = np.ndarray | pd.Categorical

# What field sheets put among counts for a species that was there but was not counted.
_PRESENCE_MARKS = ("X", "P", "+", "PRESENT")
_MOST_NUMBERED = 50
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float")
_WITH_UNIT = re.compile(r"[-+<>~ ]*[.,]?\d[\d.,]* *(.*)")


class Columns:
    """Reads the columns of a frame by name. What it returns may share the frame's memory.

    `mentioned` holds the words of the formula and the coordinates' names. For new data, `fitted` holds the
    fit's covariates, beside which a no-data code stands out even in a single row. `why_missing` holds, by column,
    words that follow the count of its gaps in a message.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        mentioned: Iterable[str] = (),
        fitted: pd.DataFrame | None = None,
        why_missing: Mapping[str, str] | None = None,
    ) -> None:
        self.why_missing = why_missing or {}
        self.frame, self.fitted = frame, pd.DataFrame() if fitted is None else fitted
        self.names = [label(name) for name in frame.columns]
        self._axes = self._axes_in_another_case(set(mentioned))
        # By column, the rows that have been warned of as no-data codes.
        self.suspect: dict[str, np.ndarray] = {}

    def spellings(self, formula: str) -> list[str]:
        """The names, and those in another case that the formula uses for them."""
        found = (re.findall(rf"(?<!\w){re.escape(name)}(?!\w)", formula, re.IGNORECASE) for name in self.names)
        others = [word for words in found for word in words if word not in self.names and not keyword.iskeyword(word)]
        return self.names + [word for word in others if word not in CONTRASTS and self._in_another_case(word)]

    def _in_another_case(self, name: str) -> str | None:
        # Short names are told apart by case: X is often R's row numbers, and N is not n.
        found = [other for other in self.names if other.casefold() == name.casefold()]
        return found[0] if len(found) == 1 and len(name) > 2 else self._axes.get(name)

    def _axes_in_another_case(self, mentioned: set[str]) -> dict[str, str]:
        """X and Y stand for x and y, or the reverse, only as a pair: either alone could be something else."""
        for asked, held in (("xy", "XY"), ("XY", "xy")):
            if set(asked) <= mentioned - set(self.names) and all(self.names.count(name) == 1 for name in held):
                first, size = self.frame.iloc[:, self.names.index(held[0])], len(self.frame)
                row_numbers = held[0] == "X" == self.names[0] and size > 2 and first.dtype.kind in "iu"
                if not (row_numbers and np.array_equal(first.to_numpy(float, na_value=np.nan), np.arange(size) + 1)):
                    return dict(zip(asked, held, strict=True))
        return {}

    def series(self, name: str, role: str) -> pd.Series:
        if name not in self.names:
            if (other := self._in_another_case(name)) is None:
                raise no_such_column(name, self.names, role)
            warn(f"The data have no column {name!r}, so {other!r} was used.", DataWarning)
            name = other
        if self.names.count(name) > 1:
            raise InputError(f"The data have {self.names.count(name)} columns called {name!r}. Rename them.")
        return self.frame.iloc[:, self.names.index(name)]

    def numbers(
        self, name: str, role: str, *, yes_no: bool = False, remedy: str = "", codes_only: bool = False
    ) -> np.ndarray:
        """The column as finite floats, with NaN in the gaps. With `yes_no`, those words are 1 and 0.

        Values far from the others bring a warning; with `codes_only`, just the well-known codes for no data do.
        """
        column = self.series(name, role)
        if column.dtype.kind in "mM":
            raise InputError(f"Column {name!r} holds dates or times. Convert it to a number, such as days.")
        if column.dtype.kind in "biuf":
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            codes, labels = distinct_labels(column, name)
            words = YES_NO if yes_no else {}
            parsed = [words.get(text.lower(), self._number(text, column)) for text in labels]
            bad = np.array([*(number is None for number in parsed), False])[codes]
            if bad.any():
                found = [labels[code] for code in pd.unique(codes[bad])]
                if mostly_dates(labels):
                    raise InputError(
                        Message(
                            "Column {!r} holds dates or times, such as {!r}. Convert it to a number, such as days.{}",
                            name,
                            found[0],
                            remedy,
                        )
                    )
                if "0" in labels and any(text.upper() in _PRESENCE_MARKS for text in found):
                    remedy = f" But where such a mark means present, keep it, and write I({name} != '0').{remedy}"
                if any("," in text for text in found):
                    remedy = Message(
                        "{} For commas in numbers, give {}the file's `decimal` mark.", remedy, PythonOnly("read_table ")
                    )
                raise InputError(
                    Message(
                        "Column {!r} has text where numbers are needed: {}, in {}. Correct those cells, or empty them "
                        "if nothing is known.{}",
                        name,
                        listing(found),
                        which_rows(column.index, bad),
                        remedy,
                    )
                )
            values = spread(parsed, codes)
        if (infinite := np.isinf(values)).any():
            raise InputError(
                f"Column {name!r} is infinite in {which_rows(column.index, infinite)}. "
                "Correct those cells or leave them empty."
            )
        self._warn_of_codes(values, name, codes_only)
        return values

    def _warn_of_codes(self, values: np.ndarray, name: str, codes_only: bool) -> None:
        known = self.fitted[name].to_numpy() if name in self.fitted else np.empty(0)
        pooled = np.concatenate([values, known]) if known.dtype.kind == "f" else values
        if name in self.suspect or not (bad := np.isin(values, suspect_values(pooled, codes_only))).any():
            return
        self.suspect[name] = bad
        others = "its other values" + " and the fitted ones" * bool(len(known))
        warn(
            f"Column {name!r} is {listing(pd.unique(values[bad]))} in {which_rows(self.frame.index, bad)}, far from "
            f"{others}. It was used as a number: if it stands for no data, leave those cells empty.",
            DataWarning,
        )

    def not_gaps(self, name: str, named: Collection[str], listed: bool) -> list[str]:
        """The words in a column that would be gaps, but that the formula or the column's type makes levels.

        `named` holds the levels that the formula quotes, and `listed` says that it gives them all.
        """
        words = {word for word in named if word and word.lower() in GAPS | GAPS_AMONG_NUMBERS}
        column = self._quietly(name)
        if isinstance(column.dtype, pd.CategoricalDtype) and not listed:
            categories = list(map(label, column.cat.categories.tolist()))
            # NA can be a level, such as Namibia's code, but among numbers or among yes and no it is a gap.
            others = [text for text in categories if text.lower() not in GAPS and text.lower() not in YES_NO]
            if column.cat.categories.name == ALL_LEVELS and not any(map(looks_numeric, others)):
                words |= {text for text in categories if text.lower() in GAPS}
            elif others and not any(map(looks_numeric, others)):
                words |= {text for text in categories if text.upper() == "NA"}
        if words and column.hasnans:
            cells = set(map(label, column.dropna().unique().tolist()))
            if lost := [word for word in sorted(named) if word in words - cells and word.lower() in GAPS]:
                warn(
                    Message(
                        "The formula names the level {}, but column {!r} has only gaps where it might be, since files "
                        "are read with that word as missing. Say what is missing when you read the file: `missing` in "
                        "read_table, or keep_default_na=False in pandas.",
                        listing(lost),
                        name,
                    ),
                    DataWarning,
                )
        return sorted(words)

    def _quietly(self, name: str) -> pd.Series:
        """For a look at a column before it is read, so that a name in another case is reported only once."""
        return self.series(name if name in self.names else self._in_another_case(name) or name, "the formula")

    def is_factor(self, name: str) -> bool:
        return isinstance(self._quietly(name).dtype, pd.CategoricalDtype)

    def has_words(self, name: str) -> bool:
        """Whether any cell is neither a number nor a gap."""
        column = self._quietly(name)
        if column.dtype.kind in "biufm":
            return False
        return any(self._number(text, column) is None for text in distinct_labels(column, name)[1])

    def has_codes(self, name: str) -> bool:
        """Whether reading the cells as numbers would merge some, as it would 1.1 and 1.10. But 0.0 is just 0."""
        column = self._quietly(name)
        if column.dtype.kind in "biufm":
            return False
        cells = {re.sub(r"[.,]0+$", "", text) for text in distinct_labels(column, name)[1]}
        numbers = [number for text in cells if (number := self._number(text, column)) is not None]
        return not pd.Index(numbers).dropna().is_unique

    def _number(self, text: str, column: pd.Series) -> float | None:
        """A column that was kept as labels may be needed as numbers too, in its file's notation."""
        mark = self.frame.attrs.get(TYPED, {}).get(column.name)
        return plain_number(text) if mark is None else written_number(text, mark)

    def is_typed(self, name: str) -> bool:
        """Whether the column's labels are as someone typed them. Numbers have lost their spelling."""
        column = self._quietly(name)
        values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
        kind = pd.api.types.infer_dtype(values)
        return column.name in self.frame.attrs.get(TYPED, {}) or kind not in _NUMBER_KINDS

    def warn_of_lost_labels(self, name: str) -> None:
        """For a column that is used as labels, but was read as numbers before anyone said so."""
        column = self._quietly(name)
        if self.is_typed(name):
            return
        if pair := self.frame.attrs.get(MERGED, {}).get(column.name):
            fault = f"was read as numbers, so {pair[0]!r} and {pair[1]!r} in its file are now one level"
        elif column.dtype.kind == "f" and (column.abs() >= 2**53).any():
            fault = "holds numbers too long to be stored exactly, so labels that differ in their last digits may be one"
        else:
            return
        warn(
            Message(
                "Column {!r} {}. Keep the column as text{}.",
                name,
                fault,
                PythonOnly(f": give the file's path, or give read_table labels=[{name!r}]"),
            ),
            DataWarning,
        )

    def labels(self, name: str, keep: Collection[str]) -> pd.Categorical:
        """Levels that are only compared with text. Among counts, a dash is a gap, and must not pass for a presence."""
        values = self.levels(name, keep)
        found = list(values.categories)
        gaps = [text for text in found if text.lower() in GAPS_AMONG_NUMBERS and text not in keep]
        if gaps and sum(map(looks_numeric, found)) >= (len(found) - len(gaps)) / 2:
            return values.remove_categories(pd.Index(gaps, dtype=object))
        return values

    def levels(self, name: str, keep: Collection[str] = ()) -> pd.Categorical:
        """The column as levels: in their own order if it is categorical, and otherwise sorted.

        The words in `keep` are levels even if they read as gaps.
        """
        column = self.series(name, "the formula")
        codes, labels = distinct_labels(column, name, keep)
        values = pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))
        if isinstance(column.dtype, pd.CategoricalDtype):
            return values
        numbers = {text: self._number(text, column) for text in labels}
        numeric = all(number is not None and looks_numeric(text) for text, number in numbers.items())
        # Labels that are one number, such as 1.1 and 1.10, go by their text, so that the rows' order does not matter.
        return values.reorder_categories(sorted(labels, key=lambda text: (numbers[text] if numeric else 0, text)))

    def covariate(self, name: str, keep: Collection[str] = ()) -> Column:
        """Numbers or levels, whichever the column holds."""
        column = self.series(name, "the formula")
        # Dates are one kind of column whether they are stored as text, as objects or in pandas' own type.
        if column.dtype.kind == "M" and column.nunique() > 1:
            dates = self.levels(name)
            _warn_of_dates(list(dates.categories), name)
            return dates
        if column.dtype.kind in "biufmM":
            return self.numbers(name, "the formula")
        if isinstance(column.dtype, pd.CategoricalDtype):
            return self.levels(name, keep)
        if pd.api.types.infer_dtype(column) in ("boolean", "empty"):
            return self.numbers(name, "the formula", yes_no=True)
        codes, labels = distinct_labels(column, name)
        numeric = np.array([looks_numeric(text) for text in labels], dtype=bool)
        # A few values with units, such as "5 cm", may be levels. Scores in one unit are measurements.
        units = Counter(found[1] for text in labels if (found := _WITH_UNIT.fullmatch(text)))
        if max(units.values(), default=0) > max(_MOST_NUMBERED, len(labels) / 2):
            numeric[:] = True
        # Either count alone can be fooled: by many cells of "<0.5", or by a few notes beside 0 and 1.
        if labels and numeric.mean() <= 0.5 and numeric[codes[codes >= 0]].mean() <= 0.5:
            if mostly_dates(labels):
                _warn_of_dates(labels, name)
            return self.levels(name, keep)
        as_factor = f" If it is a factor, write C({name})."
        values = self.numbers(name, "the formula", remedy=as_factor)
        kept_by_reader = column.name in self.frame.attrs.get(TYPED, {})
        if labels and pd.api.types.infer_dtype(column) == "string" and not kept_by_reader:
            warn(f"Column {name!r} holds numbers as text, and was used as numbers.{as_factor}", DataWarning)
        return values


def distinct_labels(column: pd.Series, name: str, keep: Collection[str] = ()) -> tuple[np.ndarray, list[str]]:
    try:
        return distinct(column, keep=keep)
    except (TypeError, NotImplementedError):
        raise InputError(f"Column {name!r} holds lists or other objects. Give one value in each cell.") from None


def _warn_of_dates(labels: list[str], name: str) -> None:
    warn(
        f"Column {name!r} holds dates or times, such as {labels[0]!r}, and was used as a factor with "
        f"{plural(len(labels), 'level')}. For a trend, convert it to a number, such as days. If it is meant as a "
        f"factor, write C({name}).",
        DataWarning,
    )
