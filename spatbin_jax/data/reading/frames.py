"""Any kind of table as a pandas frame."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.reading.files import read_table
from spatbin_jax.data.reading.labels import Labels
from spatbin_jax.errors import InputError


def as_frame(data: Any, labels: Labels = ()) -> pd.DataFrame:
    """A pandas frame from a pandas or polars frame, a dict of arrays, or a path. Values may be shared.

    In a file, the columns in `labels` keep their cells as they were typed.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data, labels=labels)
    if isinstance(data, Mapping):
        return _from_columns(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return frame
    raise InputError(
        f"The data must be a pandas or polars frame, a dict of arrays or a path, not {type(data).__name__}."
    )


def _from_columns(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {}
    for name, values in data.items():
        if isinstance(values, pd.Series):
            values = values.array
        elif not isinstance(values, list | tuple | pd.api.extensions.ExtensionArray):
            values = np.ma.asarray(values) if np.ma.isMaskedArray(values) else np.asarray(values)
        if getattr(values, "ndim", 1) > 1:
            raise InputError(f"Column {name!r} has shape {values.shape}. Give each column as a flat array.")
        columns[name] = values.item() if getattr(values, "ndim", 1) == 0 else values
    lengths = {name: len(values) for name, values in columns.items() if not pd.api.types.is_scalar(values)}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name!r} has {length:,}" for name, length in lengths.items())
        raise InputError(f"The columns must have one length, but {found}.")
    frame = pd.DataFrame(columns, index=pd.RangeIndex(max(lengths.values(), default=1)), copy=False)
    # Columns are matched by position, so labels are kept only where the series agree on them.
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The dict's series have different indexes. Join them into one frame first.")
    return frame.set_axis(indexes[0]) if indexes else frame
