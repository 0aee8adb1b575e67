"""Latent units: the distinct combinations of named inputs, each of which has one value of the latent effect."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from spatbin_jax.geometry.distances import locations
from spatbin_jax.inference.sites import Sites

Params = Mapping[str, Any]

# Arrays by name, with the units or the rows along their first axis.
Inputs = Mapping[str, Any]


def inputs_of(sites: Sites, names: Iterable[str], region: Sites | None = None) -> dict[str, np.ndarray]:
    """Each row's inputs. Positions are in the local axes of `region`, which is by default these sites."""
    position = sites.geometry.local_axes(sites.coords, (sites if region is None else region).coords)
    return {"position": position} | {name: sites.inputs[name] for name in names if name != "position"}


def distinct(inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each unit, and for each row the number of its unit."""
    return locations(np.column_stack(list(inputs.values())))


def take(inputs: Inputs, rows: Any) -> dict[str, Any]:
    return {name: values[rows] for name, values in inputs.items()}


def count_of(inputs: Inputs) -> int:
    return len(next(iter(inputs.values())))


def lengthened(values: np.ndarray, size: int) -> np.ndarray:
    """Padded with zeros along the first axis."""
    return np.concatenate([values, np.zeros((size - len(values), *values.shape[1:]), values.dtype)])


def spatial_part(params: Params) -> dict[str, np.float64]:
    """Without the coefficients and in one type, so that compiled code does not depend on the formula."""
    return {name: np.float64(value) for name, value in params.items() if name != "beta"}
