"""Formulas that are a plain sum of terms, read and built without formulaic, which is slow to import.

Each function gives what formulaic would, or None if the formula needs more.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

# The intercept, a name, or a call with brackets at most two deep. Quoted text could hide a bracket.
_INSIDE = r"""[^()'"`{}\[\]%\\#]"""
_TERM = rf"1|[A-Za-z_]\w*(?:\((?:{_INSIDE}|\({_INSIDE}*\))*\))?"
_SUM = re.compile(rf" *(?:{_TERM})(?: *\+ *(?:{_TERM}))* *")


def plain_terms(source: str) -> list[tuple[str, ...]] | None:
    """Each term as a product of expressions. The intercept is the empty one."""
    if not _SUM.fullmatch(source):
        return None
    try:
        terms = [ast.unparse(ast.parse(term, mode="eval")) for term in re.findall(_TERM, source) if term != "1"]
    except SyntaxError:
        return None
    return [(), *((term,) for term in dict.fromkeys(terms))]


def plain_matrix(
    terms: Sequence[tuple[str, ...]], values: Mapping[str, Any], size: int
) -> tuple[np.ndarray, tuple[str, ...]] | None:
    """The matrix and its labels, for an intercept with numbers and with factors coded against a reference level."""
    if terms[0] or any(len(term) != 1 for term in terms[1:]):
        return None
    columns: list[tuple[str, Any]] = [("Intercept", 1.0)]
    for (source,) in terms[1:]:
        value = values[source]
        if isinstance(value, np.ndarray):
            columns.append((source, value))
        elif isinstance(value, tuple) and value[1] == "treatment":
            factor, _, reference = value
            base, codes = factor.categories[0] if reference is None else reference, factor.codes
            levels = enumerate(factor.categories)
            columns += [(f"{source}[T.{level}]", codes == code) for code, level in levels if level != base]
        else:
            return None
    X = np.empty((size, len(columns)), order="F")
    for place, (_, column) in enumerate(columns):
        X[:, place] = column
    return X, tuple(label for label, _ in columns)
