"""From a formula's expressions to the design matrix."""

import math
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.cells import YES_NO, distinct
from spatbin_jax.data.expressions import Coded, Interpreter
from spatbin_jax.data.messages import listing, which_rows
from spatbin_jax.data.syntax import Formula
from spatbin_jax.errors import InputError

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
            raise InputError(f"{self.formula.readable(source)!r} must give one number for each row.")
        return value

    def matrix(self) -> tuple[np.ndarray, tuple[str, ...]]:
        """The design matrix and its labels. formulaic decides which levels an interaction leaves out."""
        import formulaic
        from formulaic.parser.types import Factor, Term

        if not self.formula.terms:
            return np.empty((self.size, 0)), ()
        values, widths = {}, {}
        for source in self.formula.factors:
            values[source], widths[source] = self._encoded(source)
        sizes = {term: math.prod(widths[source] for source in term) for term in self.formula.terms}
        if sum(sizes.values()) > MAX_TERMS:
            largest = max(sizes, key=sizes.__getitem__)
            raise InputError(
                f"The term {self.formula.readable(':'.join(largest))!r} has {sizes[largest]:,} levels, and a "
                f"formula may have {MAX_TERMS:,} columns in all. Remove the term or merge its levels."
            )
        terms = [
            Term([Factor(source, eval_method="lookup") for source in term] or [Factor("1", eval_method="literal")])
            for term in self.formula.terms
        ]
        spec = formulaic.ModelSpec(formula=formulaic.Formula(terms), na_action="ignore", output="numpy")
        with np.errstate(all="ignore"):
            built: Any = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(self.size)), context=values)
        labels = tuple(map(self.formula.readable, built.model_spec.column_names))
        if len(set(labels)) < len(labels):
            twice = next(name for name in labels if labels.count(name) > 1)
            raise InputError(f"Two terms would both be called {twice!r}. Rename the column.")
        X = np.asarray(built, dtype=float)
        if not np.isfinite(X).all():
            for name, column in zip(labels, X.T, strict=True):
                self._finite(column, name)
        return X, labels

    def _evaluate(self, source: str) -> Any:
        name = self.formula.readable(source)
        try:
            value = self.interpreter(source)
        except (ValueError, TypeError, ArithmeticError, LookupError, RecursionError) as error:
            reason = self.formula.readable(str(error)).rstrip(".")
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
        """An expression's value as formulaic takes it, and the most columns that it can give."""
        from formulaic.transforms import C, ContrastsRegistry

        value = self._evaluate(source)
        if isinstance(value, np.ndarray | dict):
            return value, len(value) if isinstance(value, dict) else 1
        coded = value if isinstance(value, Coded) else Coded(value)
        factor, name = self._factor(source, coded), self.formula.readable(source)
        if coded.reference is not None and coded.reference not in factor.categories:
            raise InputError(f"{name} has no level {coded.reference!r}. Use one of {listing(factor.categories)}.")
        if (source,) in self.formula.terms:
            self.groups[name] = factor
        options = {} if coded.reference is None else {"base": coded.reference}
        return C(pd.Series(factor), getattr(ContrastsRegistry, coded.contrast)(**options)), len(factor.categories)

    def _factor(self, source: str, coded: Coded) -> pd.Categorical:
        """The values, as codes into the levels of the fit."""
        codes, labels = distinct(pd.Series(pd.Categorical(coded.values).remove_unused_categories()))
        name = self.formula.readable(source)
        if source not in self.levels:
            self.levels[source] = list(dict.fromkeys(coded.levels or _one_spelling(labels, codes)))
        levels = self.levels[source]
        places = {level: i for i, level in enumerate(levels)}
        by_meaning = {_meaning(level): i for level, i in places.items()} if _all_yes_no(levels) else {}
        found = np.array([places.get(text, by_meaning.get(_meaning(text), -1)) for text in labels])
        if (bad := found[codes] < 0).any():
            unseen = [text for text, place in zip(labels, found, strict=True) if place < 0]
            raise InputError(
                f"{name!r} is {listing(unseen)} in {which_rows(self.index, bad, self.kept)}, but the model "
                f"knows only the levels {listing(levels, 10)}. Correct or remove those rows."
            )
        return pd.Categorical.from_codes(found[codes], pd.Index(levels, dtype=object))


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
