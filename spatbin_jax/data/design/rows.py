"""A table's rows as arrays, and what a fit keeps of them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatbin_jax.data.design.columns import Column


@dataclass(frozen=True, eq=False)
class Rows:
    """The n usable rows of a table, as float64 arrays that share no memory with it."""

    y: np.ndarray | None  # (n,) successes
    trials: np.ndarray  # (n,)
    X: np.ndarray  # (n, p)
    offset: np.ndarray  # (n,)
    coords: np.ndarray  # (n, 2)
    kept: np.ndarray  # (rows in the table,) True for those used
    index: pd.Index  # of all the table's rows
    covariates: Mapping[str, Column]  # the columns behind X, the offset and `inputs`; may share the table's memory
    inputs: Mapping[str, np.ndarray]  # by the keys of the design's `Structure`; levels are int64
    penalised: int  # how many of X's last columns are the penalised parts of smooths


@dataclass(frozen=True, eq=False)
class Source:
    """The rows that a fit used, in their order and their units."""

    covariates: pd.DataFrame
    coords: np.ndarray
    kept: np.ndarray  # over all the table's rows

    @classmethod
    def of(cls, rows: Rows) -> "Source":
        return cls(pd.DataFrame(rows.covariates, index=pd.RangeIndex(len(rows.X)), copy=True), rows.coords, rows.kept)
