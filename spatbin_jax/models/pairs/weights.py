"""Pairs' weights, as a function of their distance."""

from typing import Any

import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.options import check_choice

_NAMED = {"taper": "falling in a straight line with distance", "inverse": "in inverse proportion to distance"}

# A function cannot be saved, so its values at this many distances are.
_SAVED_POINTS = 1000


def weights_option(given: Any) -> Any:
    """Check a name, a function or a table of (distance, weight), and put it in a form that can be hashed."""
    if isinstance(given, str):
        check_choice("If it is not a function or a table, pair_weights", given, list(_NAMED))
    if given is None or isinstance(given, str) or callable(given):
        return given
    try:
        table = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.shape[1:] != (2,) or not np.all(np.isfinite(table)) or np.any(np.diff(table[:, 0]) <= 0):
        raise InputError(
            "pair_weights must be 'taper', 'inverse', a function of distance, or (distance, weight) rows in order of "
            "distance."
        )
    return tuple(map(tuple, table.tolist()))


def pair_weights(option: Any, distance: np.ndarray, spacing: float) -> tuple[np.ndarray, str]:
    """The weights, and words that describe them."""
    if option == "taper":
        # It reaches zero a little past the longest pair, so that on a lattice those pairs still count.
        weights = 1 - distance / (distance.max() + spacing)
    elif option == "inverse":
        weights = spacing / np.maximum(distance, spacing)
    elif callable(option):
        weights = np.asarray(option(distance.copy()), dtype=float)
    else:
        weights = np.interp(distance, *np.transpose(option))
    if weights.shape != distance.shape or not np.all(np.isfinite(weights) & (weights >= 0)) or not weights.any():
        message = "`pair_weights` must give each distance one finite weight of zero or more, and not all zeros."
        raise InputError(Message(message + " Distances are zero between rows at one location."))
    return weights, f"Their weights are {_NAMED[option] if isinstance(option, str) else 'as given'}."


def as_table(function: Any, longest: float) -> tuple[tuple[float, float], ...]:
    distance = np.linspace(0, longest, _SAVED_POINTS + 1)
    with np.errstate(all="ignore"):
        weights = np.asarray(function(distance.copy()), dtype=float)
    return weights_option(np.column_stack([distance, weights])[np.isfinite(weights)])
