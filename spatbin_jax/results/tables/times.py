"""The times of a space-time fit: described, and given to new sites."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data import as_frame
from spatbin_jax.data.reading.dates import without_midnight
from spatbin_jax.errors import InputError, Message
from spatbin_jax.results.record import FitRecord


def time_label(time: Any) -> str:
    """2003 and not 2003.0; a date without its midnight."""
    if isinstance(time, numbers.Real):
        return f"{time:.12g}"
    return without_midnight(str(pd.Timestamp(time) if isinstance(time, np.datetime64) else time))


def times_record(fit: FitRecord) -> dict[str, Any]:
    """`unit` is the gap over which rho[time] is the correlation; None where the times are numbers."""
    design = fit.design
    values = [one if isinstance(one, numbers.Real) else time_label(one) for one in design.times]
    temporal = "ar1" if "rho[time]" in fit.model.domains else "iid"
    return {"column": design.time, "values": values, "temporal": temporal, "unit": design.time_unit}


def times_in_words(fit: FitRecord) -> str:
    found = times_record(fit)
    values, unit = found["values"], found["unit"]
    span = f"{len(values):,} in {found['column']!r}, from {time_label(values[0])} to {time_label(values[-1])}"
    if found["temporal"] == "iid":
        return f"{span}; their fields are independent"
    gap = f"one {unit.removesuffix('s')}" if unit else "one unit of time"
    return f"{span}; AR(1), where rho[time] is the correlation between fields {gap} apart"


def at_times(fit: FitRecord, new: Any, times: Sequence[Any]) -> pd.DataFrame:
    """The new sites, repeated at each of these times."""
    if (column := fit.design.time) is None:
        raise InputError(Message("This fit has no times to map. Name their column as `time` when you fit."))
    frame = as_frame(new)
    if column in frame and frame[column].nunique() > 1:
        raise InputError(
            Message(
                "The new sites have several times of their own, in {!r}. Leave out `time` to map each of them, "
                "or give only the rows of one.",
                column,
            )
        )
    return pd.concat([frame.assign(**{column: one}) for one in times], ignore_index=len(times) > 1)
