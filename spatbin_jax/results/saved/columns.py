"""Covariates and row labels as plain values and arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def column_state(values: Any) -> dict[str, Any]:
    """Of a covariate, or of one level of an index."""
    values = pd.Index(values, name=values.name, tupleize_cols=False)
    name = {"name": _label(values.name)}
    if isinstance(values, pd.CategoricalIndex):
        return name | {"codes": values.codes, "levels": column_state(values.categories)}
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return name | {"values": values.tz_convert(None).to_numpy(), "zone": _zone(values)}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM":
        return name | {"values": values.to_numpy()}
    return name | {"values": list(map(_label, values.tolist()))}


def _zone(times: pd.Index) -> str:
    """The time zone's name, or UTC if that name would not be understood. The instants are the same."""
    try:
        times[:0].tz_convert(name := str(times.tz))
    except (KeyError, ValueError, TypeError):
        return "UTC"
    return name


def _label(value: Any) -> Any:
    if value is pd.NA:
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)


def column_from(state: Mapping[str, Any]) -> pd.Index:
    if "codes" in state:
        return pd.Index(pd.Categorical.from_codes(state["codes"], column_from(state["levels"])), name=state["name"])
    values = pd.Index(state["values"], name=state["name"])
    return values.tz_localize("UTC").tz_convert(state["zone"]) if "zone" in state else values
