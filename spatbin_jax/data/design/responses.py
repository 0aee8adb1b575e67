"""Responses and trials must be counts that fit together."""

import numpy as np
import pandas as pd

from spatbin_jax.data.messages import listing, which_rows
from spatbin_jax.errors import InputError, Message


def _fractional(values: np.ndarray) -> np.ndarray:
    # A count worked out as proportion times trials is whole only up to rounding.
    return np.abs(values - np.rint(values)) > 1e-8


def whole_trials(trials: np.ndarray, name: str, index: pd.Index) -> np.ndarray:
    if (bad := _fractional(trials) | (trials < 0)).any():
        raise InputError(
            f"The trials, {name!r}, must be whole numbers and not negative, but are "
            f"{listing(pd.unique(trials[bad]))} in {which_rows(index, bad)}."
        )
    return np.rint(trials)


def both_counts(
    yes: np.ndarray, no: np.ndarray, names: list[str], index: pd.Index, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The successes and the trials, from cbind(successes, failures)."""
    for values, noun, name in zip((yes, no), ("successes", "failures"), names, strict=True):
        if (bad := _fractional(values) | (np.rint(values) < 0)).any():
            raise InputError(
                f"The {noun} in cbind(), {name!r}, must be whole numbers and not negative, but are "
                f"{listing(pd.unique(values[bad]))} in {which_rows(index, bad, kept)}. Correct or remove those rows."
            )
    trials = np.rint(yes) + np.rint(no)
    if (bad := trials == 0).any():
        raise InputError(f"Both counts in cbind() are 0 in {which_rows(index, bad, kept)}. Remove those rows.")
    return np.rint(yes), trials


def successes(
    y: np.ndarray, trials: np.ndarray, name: str, trials_name: str | None, index: pd.Index, kept: np.ndarray
) -> np.ndarray:
    """The response as whole counts, from 0 to the number of trials."""

    def refuse(bad: np.ndarray, remedy: str) -> InputError:
        found = listing(pd.unique(y[bad]))
        return InputError(
            Message("The response {!r} is {} in {}. {}", name, found, which_rows(index, bad, kept), remedy)
        )

    if (bad := y < 0).any():
        coded = f"If it is coded -1/1, write I({name} == 1). " if np.all(np.abs(y) == 1) else ""
        raise refuse(bad, f"It cannot be negative. {coded}Leave missing responses empty.")
    if (bad := _fractional(y)).any():
        if y.max() <= 1:
            raise refuse(bad, Message("It looks like a proportion: give the count of successes, with `trials`."))
        raise refuse(bad, f"It must be yes/no or a count. To cut it at a value, write I({name} > value).")
    y = np.rint(y)
    if (bad := y > trials).any():
        if trials_name is not None:
            raise refuse(bad, f"That is more than the trials, {trials_name!r}. Check both columns.")
        if y.min() >= 1 and y.max() == 2:
            raise refuse(bad, f"It seems to be coded 1/2: write I({name} == 2) if 2 means yes.")
        raise refuse(bad, Message("For counts of successes, give `trials`; for presence, write I({} > 0).", name))
    return y
