"""From a formula's expressions to the design matrix."""

import math
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.formulas.expressions import Coded, Interpreter
from spatbin_jax.data.formulas.formulaic_calls import IncompatibleFormulaic, design_matrix
from spatbin_jax.data.formulas.plain import plain_matrix
from spatbin_jax.data.formulas.syntax import Formula
from spatbin_jax.data.messages import listing, shortened, which_rows
from spatbin_jax.data.reading.cells import YES_NO, label
from spatbin_jax.data.reading.dates import without_midnight
from spatbin_jax.data.reading.spellings import level_for
from spatbin_jax.errors import DataWarning, InputError, warn

MAX_TERMS = 2000


class Builder:
    """Evaluates a formula on the kept rows of a table.

    `levels` holds each factor's levels, by its source. Those that are not there yet are learnt and added.
    """

    def __init__(
        self,
        formula: Formula,
        interpreter: Interpreter,
        levels: dict[str, list[str]],
        index: pd.Index,
        kept: np.ndarray,
    ) -> None:
        self.formula, self.interpreter, self.levels = formula, interpreter, levels
        self.index, self.kept, self.size = index, kept, int(kept.sum())
        # Factors that are terms by themselves, by label, for the check that each level has both responses.
        self.groups: dict[str, pd.Categorical] = {}

    def numbers(self, source: str) -> np.ndarray:
        """An expression that must give one number a row: a response or an offset."""
        value = self._evaluate(source)
        if not isinstance(value, np.ndarray):
            raise InputError(f"{shortened(self.formula.readable(source))!r} must give one number for each row.")
        return value

    def covariate(self, source: str, term: str, remedy: str) -> np.ndarray:
        """The one column of numbers that `term` needs. `remedy` says what to do with a factor."""
        value, name = self._evaluate(source), shortened(self.formula.readable(source))
        if isinstance(value, dict):
            raise InputError(f"{shortened(term)} needs one column of numbers, and {name!r} gives several. Choose one.")
        if not isinstance(value, np.ndarray):
            raise InputError(f"{shortened(term)} needs numbers, and {name!r} is a factor. {remedy}")
        return value

    def factor(self, source: str) -> pd.Categorical | None:
        """An expression with the levels of the fit; None if it gives numbers."""
        value = self._evaluate(source)
        if isinstance(value, np.ndarray | dict):
            return None
        return self._factor(source, value if isinstance(value, Coded) else Coded(value))

    def labelled(self, source: str) -> tuple[np.ndarray, list[str]]:
        """An expression as codes into the labels that these rows have, whether it gives words or numbers."""
        value = self._evaluate(source)
        if isinstance(value, dict):
            raise InputError(f"{shortened(self.formula.readable(source))!r} gives several columns. A group needs one.")
        return _labelled(value.values if isinstance(value, Coded) else value)

    def matrix(self, most: int = MAX_TERMS, refusal: InputError | None = None) -> tuple[np.ndarray, tuple[str, ...]]:
        """The design matrix and its labels. formulaic decides which levels an interaction leaves out.

        `refusal` replaces the usual error for terms that may give more than `most` columns.
        """
        if not self.formula.terms:
            return np.empty((self.size, 0)), ()
        values, widths = {}, {}
        for source in self.formula.factors:
            values[source], widths[source] = self._encoded(source)
        sizes = {term: math.prod(widths[source] for source in term) for term in self.formula.terms}
        if sum(sizes.values()) > most:
            largest = max(sizes, key=sizes.__getitem__)
            raise refusal or InputError(
                f"The term {self.formula.readable(':'.join(largest))!r} has {sizes[largest]:,} levels, and a "
                f"formula may have {MAX_TERMS:,} columns in all. Remove the term or merge its levels."
            )
        parts = self.formula.terms, values, self.size
        X, sources = plain_matrix(*parts) or design_matrix(*parts)
        labels = tuple(map(self.formula.readable, sources))
        if len(set(labels)) < len(labels):
            twice = next(name for name in labels if labels.count(name) > 1)
            raise InputError(f"Two terms would both be called {twice!r}. Rename the column.")
        if not np.isfinite(X).all():
            for name, column in zip(labels, X.T, strict=True):
                self._finite(column, shortened(name))
        return X, labels

    def _evaluate(self, source: str) -> Any:
        name = shortened(self.formula.readable(source))
        try:
            value = self.interpreter(source)
        except IncompatibleFormulaic:
            raise
        except (ValueError, TypeError, ArithmeticError, LookupError, RecursionError) as error:
            reason = shortened(self.formula.readable(str(error))).rstrip(".")
            raise InputError(f"{name!r} cannot be computed: {reason}.") from None
        inner = value.values if isinstance(value, Coded) else value
        if isinstance(inner, str | Coded) or (not isinstance(inner, dict) and np.ndim(inner) == 0):
            raise InputError(f"{name!r} must depend on a column of the data. Remove it from the formula.")
        if isinstance(inner, dict) and inner is not value:
            raise InputError(f"{name!r} cannot be computed: a factor needs a single column.")
        for column in inner.values() if isinstance(inner, dict) else [inner]:
            if isinstance(column, np.ndarray):
                self._finite(column, name)
        return value

    def _finite(self, values: np.ndarray, name: str) -> None:
        if (bad := ~np.isfinite(values)).any():
            raise InputError(
                f"{name!r} is infinite or undefined in {which_rows(self.index, bad, self.kept)}. Look for "
                "the log of zero or less, or a division by zero; change the transform or remove those rows."
            )

    def _encoded(self, source: str) -> tuple[Any, int]:
        """An expression's value as `design_matrix` takes it, and the most columns that it can give."""
        value = self._evaluate(source)
        if isinstance(value, np.ndarray | dict):
            return value, len(value) if isinstance(value, dict) else 1
        coded = value if isinstance(value, Coded) else Coded(value)
        factor, name = self._factor(source, coded), self.formula.readable(source)
        reference = coded.reference and level_for(coded.reference, factor.categories)
        if reference is not None and reference not in factor.categories:
            raise InputError(f"{name} has no level {coded.reference!r}. Use one of {listing(factor.categories)}.")
        if (source,) in self.formula.terms:
            self.groups[name] = factor
        return (factor, coded.contrast, reference), len(factor.categories)

    def _factor(self, source: str, coded: Coded) -> pd.Categorical:
        """The values, as codes into the levels of the fit."""
        codes, labels = _labelled(coded.values)
        name = shortened(self.formula.readable(source))
        if source not in self.levels:
            order = list(dict.fromkeys(coded.levels or _one_spelling(labels, codes)))
            self.levels[source] = order if coded.first is None else _with_first(order, coded.first, name)
        levels = self.levels[source]
        places = {level: i for i, level in enumerate(levels)}
        by_meaning = {_meaning(level): i for level, i in places.items()} if _all_yes_no(levels) else {}
        days = {without_midnight(level): i for level, i in places.items()}
        places = {text: days[day] for text in labels if (day := without_midnight(text)) in days} | places
        if coded.levels is not None:
            places |= _as_listed(labels, places, name)
        found = np.array([places.get(text, by_meaning.get(_meaning(text), -1)) for text in labels])
        if (bad := found[codes] < 0).any():
            unseen = [text for text, place in zip(labels, found, strict=True) if place < 0]
            raise InputError(
                f"{name!r} is {listing(unseen)} in {which_rows(self.index, bad, self.kept)}, but the model "
                f"knows only the levels {listing(levels, 10)}. Correct or remove those rows."
            )
        return pd.Categorical.from_codes(found[codes], pd.Index(levels, dtype=object))


def _labelled(values: Any) -> tuple[np.ndarray, list[str]]:
    # Gaps have been dropped by now, so a level that reads like one, such as NA, is meant.
    present = pd.Categorical(values).remove_unused_categories()
    return present.codes, list(map(label, present.categories.tolist()))


def _as_listed(labels: list[str], places: dict[str, int], name: str) -> dict[str, int]:
    """The places of labels such as 02 and 0.50, whose levels a formula lists as the numbers 2 and 0.5."""
    found = {text: places[level] for text in labels if (level := level_for(text, places)) in places}
    respelled = [text for text in found if text not in places]
    if merged := [text for text in respelled if list(found.values()).count(found[text]) > 1]:
        alike = [text for text in found if found[text] == found[merged[0]]]
        warn(
            f"In {name!r}, {listing(alike)} are the same number, and were taken for one level. If they are different "
            "levels, list each in quotes.",
            DataWarning,
        )
    return found


def _with_first(levels: list[str], first: str | int, name: str) -> list[str]:
    """As in R, a number is a position. One too large for that, such as a year, is the level itself."""
    level = levels[first - 1] if isinstance(first, int) and 1 <= first <= len(levels) else level_for(str(first), levels)
    if level not in levels:
        raise InputError(f"{name} has no level {level!r}. Use one of {listing(levels)}.")
    return [level, *(other for other in levels if other != level)]


def _meaning(text: str) -> float | None:
    return YES_NO.get(text.lower(), {"0": 0.0, "1": 1.0}.get(text))


def _all_yes_no(labels: list[str]) -> bool:
    return {_meaning(text) for text in labels} == {0.0, 1.0}


def _one_spelling(labels: list[str], codes: np.ndarray) -> list[str]:
    """Yes, yes and Y are one level. Other words keep their case, which tells genotypes Aa and aa apart."""
    if len(labels) == 2 or not _all_yes_no(labels):
        return labels
    commonest = [labels[i] for i in np.argsort(-np.bincount(codes), kind="stable")]
    return [next(text for text in commonest if _meaning(text) == meaning) for meaning in (0.0, 1.0)]
