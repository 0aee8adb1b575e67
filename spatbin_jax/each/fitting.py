"""`sb.fit_each`."""

import inspect
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pandas as pd

from spatbin_jax.api import fit, observing_of
from spatbin_jax.data import as_frame
from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.design.label_columns import label_columns
from spatbin_jax.data.messages import listing, shortened
from spatbin_jax.data.reading.cells import label
from spatbin_jax.each.fits import Fits
from spatbin_jax.each.names import in_formula
from spatbin_jax.each.turns import for_each
from spatbin_jax.errors import InputError, Message
from spatbin_jax.fit import Fit
from spatbin_jax.runtime.devices import threads_for_small_work
from spatbin_jax.runtime.progress import showing

_SMALL = 1200  # rows


def fit_each(responses: Iterable[str], formula: str, data: Any, **options: Any) -> Fits:
    """Fit one model to each of many responses, such as the species of a survey. Each fit equals that of `fit`.

    A response that cannot be fitted is named in a warning and in `failures`, and the rest go on. If none can be
    fitted, that is an error. A response's missing values drop rows for that response alone.

    Args:
        responses: the names of their columns.
        formula: with no left side, such as "~ s(elevation) + soil".
        data: as for `fit`. A file is read once.
        options: any other arguments of `fit`, such as `coords` and `model`.
    """
    terms = right_side(formula)
    # A misspelt option is refused before any file is read.
    inspect.signature(fit).bind(terms, data, **options)
    frame = as_frame(data, labels=label_columns(terms, observing=observing_of(options)))
    columns = checked_responses(responses, frame)
    names = list(columns)

    def fit_one(name: str) -> Fit:
        return fit(f"{in_formula(columns[name])} {terms}", frame, **options)

    with showing(options.get("progress")):
        fits, refused = for_each(names, fit_one, "fitted", _fits_at_once)
    return Fits(names, fits, refused)


def _fits_at_once(first: Fit) -> int:
    """A small dense fit keeps only one core busy. Other fits use every core already, and need more memory."""
    return threads_for_small_work() if first.method == "ep" and len(first.index) <= _SMALL else 1


def right_side(formula: Any) -> str:
    """The formula from its ~ on, if it has nothing before that."""
    if not isinstance(formula, str):
        raise InputError("Give the responses first, then the formula as text such as '~ x + z', and then the data.")
    left, tilde, right = formula.partition("~")
    if not tilde:
        return f"~ {formula.strip()}"
    if left.strip():
        raise InputError(
            f"Each response goes on the formula's left in turn, so leave that empty: {shortened('~' + right)!r}."
        )
    return formula.strip()


def checked_responses(responses: Any, frame: pd.DataFrame) -> dict[str, str]:
    """Each response's column. A mistyped name is refused now, and not after the other responses have been fitted."""
    if isinstance(responses, str):
        responses = [responses]
    if not isinstance(responses, Iterable):
        raise InputError(f"The responses must be a list of columns' names, not {type(responses).__name__}.")
    names = [str(name) if isinstance(name, str) else label(name) for name in responses]
    if not names:
        raise InputError("No response was named. Give at least one column.")
    if repeated := [name for name, count in Counter(map(label, names)).items() if count > 1]:
        raise InputError(f"The responses name {listing(repeated)} more than once. Give each once.")
    columns = Columns(frame)
    # A name in the wrong case is warned of here, and its fit is then given the column's own name.
    return {name: label(columns.series(label(name), Message("the list of responses")).name) for name in names}
