"""Which of a file's columns a formula uses only as labels. That must be known before the file is read."""

import keyword
import re
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.formulas.expressions import CONTRASTS
from spatbin_jax.data.formulas.syntax import parse
from spatbin_jax.data.formulas.usage import usage
from spatbin_jax.errors import InputError

_NAME = re.compile(r"(?<![\w.])[^\W\d][\w.]*(?![\w.]|\s*\()")


def label_columns(formula: Any, others: Iterable[Any] = ()) -> Callable[[list[str]], list[str]]:
    """The `labels` for a reader: the formula's groups and factors, and those `others` that are names."""
    named = [name for name in others if isinstance(name, str)]
    return lambda columns: named + (_in_formula(formula, columns) if isinstance(formula, str) else [])


def _in_formula(formula: str, columns: list[str]) -> list[str]:
    available = Columns(pd.DataFrame(columns=columns)).spellings(formula)
    # Rasters may bring more columns.
    more = [word for word in _NAME.findall(formula) if word not in CONTRASTS and not keyword.iskeyword(word)]
    for names in (available, available + more):
        try:
            parsed = parse(formula, names)
        except InputError:
            # A faulty formula is reported when the design is built.
            continue
        sources = [*parsed.right_side, *parsed.left_side]
        return [name for alias, name in parsed.aliases(*sources).items() if usage(alias, sources).only_labels]
    return []
