"""Responses arranged by location, since rows at one location share one value of the field."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.distances import locations
from spatbin_jax.geometry.surfaces import Geometry
from spatbin_jax.inference.arrays import check_coords, regression_arrays
from spatbin_jax.inference.regression import outcomes
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.field import SMOOTHNESS, correlation, kernel
from spatbin_jax.runtime.devices import dense_bucket


class Observed(NamedTuple):
    """One entry for each row's successes and each row's failures. Padding has `times` zero."""

    which: Any  # the location; None where the entries are the locations, in order
    sign: Array
    times: Array
    predictor: Array

    def at(self, values: Array) -> Array:
        """Each entry's value, from its location's."""
        return values if self.which is None else values[self.which]

    def by_location(self, values: Array, size: int) -> Array:
        """Sum (..., entries) values, counted as many times as their entries were seen."""
        if self.which is None:
            return self.times * values
        return jnp.zeros((*values.shape[:-1], size), values.dtype).at[..., self.which].add(self.times * values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LatentData:
    coords: Any  # (locations, axes)
    which: Any  # (entries,), and likewise below
    sign: Any
    times: Any
    X: Any
    offset: Any
    constant: Any  # the logarithm of the binomial coefficients
    smoothness: float | None = field(metadata={"static": True})

    def observed(self, params: Mapping[str, Any]) -> Observed:
        return Observed(self.which, self.sign, self.times, self.X @ params["beta"] + self.offset)

    def correlation(self, params: Mapping[str, Any]) -> Array:
        return correlation(params, kernel(params, self.smoothness, self.coords.dtype), self.coords, self.coords)

    def padded(self, locations: int, entries: int) -> "LatentData":
        """In NumPy: more locations and entries, at which nothing was seen."""

        def longer(values: np.ndarray, size: int) -> np.ndarray:
            return np.concatenate([values, np.zeros((size - len(values), *values.shape[1:]), values.dtype)])

        columns: Any = {
            name: longer(getattr(self, name), entries) for name in ("which", "sign", "times", "X", "offset")
        }
        return replace(self, coords=longer(self.coords, locations), **columns)

    def bucketed(self) -> "LatentData":
        """Padded so that folds and refits of nearly one size share compiled code."""
        return self.padded(dense_bucket(len(self.coords)), dense_bucket(len(self.which)))


def by_location(sites: Sites, smoothness: float | None) -> LatentData:
    """In NumPy. The first location is that of the first row, and the entries keep the rows' order."""
    first, which = locations(sites.coords)
    row, sign, times, constant = outcomes(sites.y, sites.trials)
    coords = sites.geometry.local_axes(sites.coords[first], sites.coords)
    cast = partial(np.asarray, dtype=sites.X.dtype)
    entries = which[row].astype(np.int32), cast(sign), cast(times), sites.X[row], sites.offset[row]
    return LatentData(cast(coords), *entries, cast(constant), smoothness)


def checked_sites(y: Any, X: Any, coords: Any, trials: Any, offset: Any, smoothness: float) -> Sites:
    SMOOTHNESS.check("smoothness", smoothness)
    trials = np.ones(np.shape(y)) if trials is None else np.asarray(trials, dtype=float)
    if trials.shape != np.shape(y) or not np.all((trials >= 1) & (trials == np.round(trials))):
        raise InputError("trials must hold one whole number, 1 or more, for each response.")
    y, X, offset = regression_arrays(y, X, offset, trials)
    coords = check_coords(coords, len(y))
    return Sites(y, trials, X, offset, coords, Geometry.of_bare(coords))


def latent_data(
    y: Any, X: Any, coords: Any, *, trials: Any = None, offset: Any = None, smoothness: float = 0.5
) -> LatentData:
    """The `data` of a dense latent-field likelihood, from responses, a design and (rows, 2 or 3) positions."""
    return jax.device_put(by_location(checked_sites(y, X, coords, trials, offset, smoothness), float(smoothness)))
