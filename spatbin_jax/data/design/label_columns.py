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
from spatbin_jax.inference.structure import Observing

_NAME = re.compile(r"(?<![\w.])[^\W\d][\w.]*(?![\w.]|\s*\()")


def label_columns(
    formula: Any, others: Iterable[Any] = (), observing: Observing | None = None
) -> Callable[[list[str]], list[str]]:
    """The `labels` for a reader: the formulas' groups and factors, any column of sites, and `others` that are names."""
    observing = observing or Observing()
    named = [name for name in (*others, observing.site) if isinstance(name, str)]
    formulas = [one for one in (formula, observing.detection) if isinstance(one, str)]
    return lambda columns: named + [name for one in formulas for name in _in_formula(one, columns)]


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
