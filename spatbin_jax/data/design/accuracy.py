"""The sensitivity and the specificity of each row's test."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from spatbin_jax.data.design.columns import Column, Columns
from spatbin_jax.data.design.rows import Rows
from spatbin_jax.data.messages import listing, which_rows
from spatbin_jax.errors import InputError, Mention, Message
from spatbin_jax.inference.arrays import check_better_than_chance
from spatbin_jax.inference.structure import SENSITIVITY, SPECIFICITY, SURVEY_WEIGHT, Observing


def _stated(observing: Observing) -> dict[str, float | str]:
    return {SENSITIVITY: observing.sensitivity, SPECIFICITY: observing.specificity}


def accuracy_columns(observing: Observing, table: Columns) -> dict[str, Column]:
    found: dict[str, Column] = {}
    for option, name in _stated(observing).items():
        if isinstance(name, str):
            found[name] = values = table.numbers(name, Message(f"`{option}`"), codes_only=True)
            if (bad := (values <= 0) | (values > 1)).any():
                message = "{} must be above 0 and at most 1, such as 0.9 for 90%, but {!r} is {} in {}."
                where = which_rows(table.frame.index, bad)
                raise InputError(Message(message, Mention(option), name, listing(np.unique(values[bad])), where))
    return found


def with_accuracy(rows: Rows, observing: Observing, columns: Mapping[str, Column]) -> Rows:
    inputs = {
        key: np.asarray(columns[one])[rows.kept] if isinstance(one, str) else np.full(len(rows.X), float(one))
        for key, one in _stated(observing).items()
    }
    check_better_than_chance(inputs[SENSITIVITY], inputs[SPECIFICITY])
    return replace(rows, inputs={**rows.inputs, **inputs})


def check_positives(rows: Rows) -> None:
    """Refuse results that put the true prevalence at zero or one, where no coefficient has an estimate."""
    assert rows.y is not None
    weights = rows.inputs.get(SURVEY_WEIGHT, np.ones(len(rows.y)))
    positives, negatives = weights @ rows.y, weights @ (rows.trials - rows.y)
    for kind, count, key, truth in (("positive", positives, SPECIFICITY, 0), ("negative", negatives, SENSITIVITY, 1)):
        if count <= (false := (weights * rows.trials) @ (1 - rows.inputs[key])):
            message = (
                "There are {:,.0f} {} results, and at this {} about {:,.1f} false ones are expected alone. So the true "
                "prevalence cannot be told from {}. Check that value: the test may be better than was stated."
            )
            raise InputError(Message(message, count, kind, Mention(key), false, truth))
