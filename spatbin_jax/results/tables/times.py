"""The times of a space-time fit, described."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.reading.dates import without_midnight
from spatbin_jax.results.record import FitRecord


def time_label(time: Any) -> str:
    """2003 and not 2003.0; a date without its midnight."""
    if isinstance(time, numbers.Real):
        return f"{time:.12g}"
    return without_midnight(str(pd.Timestamp(time) if isinstance(time, np.datetime64) else time))


def times_record(fit: FitRecord) -> dict[str, Any]:
    """`unit` is the gap over which rho[time] is the correlation; None where the times are numbers.

    `temporal` is None if the times have no fields.
    """
    design = fit.design
    values = [one if isinstance(one, numbers.Real) else time_label(one) for one in design.times]
    temporal = ("ar1" if "rho[time]" in fit.model.domains else "iid") if design.structure.timed else None
    unit = "years" if design.seasons else design.time_unit
    return {"column": design.time, "values": values, "temporal": temporal, "unit": unit}


def times_in_words(fit: FitRecord) -> str:
    found = times_record(fit)
    values, unit = found["values"], found["unit"]
    span = f"{len(values):,} in {found['column']!r}, from {time_label(values[0])} to {time_label(values[-1])}"
    if found["temporal"] is None:
        return span
    if found["temporal"] == "iid":
        return f"{span}; their fields are independent"
    gap = f"one {unit.removesuffix('s')}" if unit else "one unit of time"
    return f"{span}; AR(1), where rho[time] is the correlation between fields {gap} apart"
