"""Sampling weights, as effective counts within each location or area (Chen, Wakefield and Lumley 2014).

As plain powers of the likelihood, weights would claim more information than the sample has. So those of one place are
scaled to add up to the size of a simple random sample that would be as precise.
"""

from dataclasses import replace

import numpy as np

from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.design.rows import Rows
from spatbin_jax.data.messages import listing, which_rows
from spatbin_jax.errors import DataWarning, InputError, Mention, Message, warn
from spatbin_jax.geometry.distances import locations
from spatbin_jax.inference.design_based import by_design
from spatbin_jax.inference.structure import EFFECTIVE_WEIGHT, SURVEY_WEIGHT, TIME

# With less than this share of the weights' variation inside places, they have next to no effect.
_LEAST_WITHIN = 0.1


def read_weights(table: Columns, name: str, option: str) -> np.ndarray:
    values = table.numbers(name, Message(f"`{option}`"), codes_only=True)
    if (bad := values < 0).any():
        message = "{} cannot be negative, but {!r} is {} in {}. Correct those weights, or leave them empty."
        found = listing(np.unique(values[bad]))
        raise InputError(Message(message, Mention(option), name, found, which_rows(table.frame.index, bad)))
    return values


def weights_of_fit(table: Columns, name: str) -> np.ndarray:
    """A row with a weight of zero is outside the population, so it is dropped like one with no weight."""
    values = read_weights(table, name, "survey_weights")
    if not (values > 0).any():
        raise InputError(Message("`survey_weights` must be above zero in some rows, but {!r} never is.", name))
    if (values == 0).any():
        table.why_missing = {**table.why_missing, name: " (zero or empty)"}
    return np.where(values == 0, np.nan, values)


def effective_weights(y: np.ndarray, trials: np.ndarray, weights: np.ndarray, place: np.ndarray) -> np.ndarray:
    """A place's effective size is Kish's, over a design effect for how the weights go with the responses.

    That effect is pooled over the places. One place's own estimate is noisy, and does not exist if it has no yes.
    """
    shares = weights / np.bincount(place, weights * trials)[place]
    sizes, means = 1 / np.bincount(place, shares**2 * trials), np.bincount(place, shares * y)
    squares = y * (1 - means[place]) ** 2 + (trials - y) * means[place] ** 2
    by_design, by_kish = sizes @ np.bincount(place, shares**2 * squares), np.sum(means * (1 - means))
    effect = by_design / by_kish if by_kish > 1e-9 else 1.0
    # No place counts for less than one trial.
    return shares * np.maximum(sizes / effect, 1)[place]


def with_weights(rows: Rows, name: str, weights: np.ndarray) -> Rows:
    assert rows.y is not None
    weights = weights / np.average(weights, weights=rows.trials)
    place = locations(np.column_stack([rows.coords, rows.inputs.get(TIME, np.zeros(len(weights)))]))[1]
    logs = np.log(weights)
    within = logs - (np.bincount(place, logs) / np.bincount(place))[place]
    effective = effective_weights(rows.y, rows.trials, weights, place)
    whole = np.zeros(len(weights), int)
    (weighted,), (error,), *_ = by_design(rows.y, rows.trials, weights, area=whole, stratum=whole, unit=None)
    by_place = effective @ rows.y / (effective @ rows.trials)
    if within.var() < _LEAST_WITHIN * logs.var() - 1e-12 or abs(weighted - by_place) > 2 * error + 1e-12:
        message = (
            "{!r} differs between locations or areas, and the fit uses weights only within each. So its coefficients "
            "and effects describe the sampled places, where {:.1%} are yes, against {:.1%} for the population. Put "
            "what decided a place's chance of being sampled, such as urban or rural, in the formula. For the "
            "population's figure, use `aggregate` with the places' populations as weights."
        )
        warn(Message(message, name, by_place, weighted), DataWarning)
    found = {SURVEY_WEIGHT: weights, EFFECTIVE_WEIGHT: effective}
    return replace(rows, inputs={**rows.inputs, **found})
