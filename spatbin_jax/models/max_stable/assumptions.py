"""What the max-stable model assumes: its options, its parameters, and the knots that it gives to a set of sites."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from spatbin_jax.geometry.distances import locations, scales
from spatbin_jax.geometry.knots import knot_option, nearest_knots, place_knots
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.max_stable.data import KnotData
from spatbin_jax.models.pairs.choosing import check_pair_options
from spatbin_jax.options import POSITIVE, REAL, Domain, check_choice, integer_from

_ALPHA = Domain("from 0.02 to 1", lambda value: 0.02 <= value <= 1)


@dataclass(frozen=True)
class MaxStableChoices:
    knots: np.ndarray  # in the coordinates that the user gave


@dataclass(frozen=True)
class _StatedShape:
    loglik: Any
    shape: float

    def __call__(self, params: Mapping[str, Any], data: Any) -> Array:
        return self.loglik({**params, "shape": self.shape}, data)


@dataclass(frozen=True)
class Assumptions:
    """The options of `MaxStable`, which describes them."""

    knots: Any = None
    shape: float | str = 0.0
    nearest: int = 16
    max_distance: float | None = None
    neighbors: int | None = None
    pair_weights: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", knot_option(self.knots))
        integer_from(2).check("nearest", self.nearest)
        check_pair_options(self)
        if isinstance(self.shape, str):
            check_choice("If it is not a number, shape", self.shape, ("estimate",))
        else:
            REAL.check("shape", self.shape)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"alpha": _ALPHA, "bandwidth": POSITIVE} | ({"shape": REAL} if self.shape == "estimate" else {})

    def with_shape(self, params: Mapping[str, Any]) -> Mapping[str, Any]:
        """`params` with a stated shape among them."""
        return params if self.shape in (0, "estimate") else {**params, "shape": self.shape + 0 * params["alpha"]}

    def at_stated_shape(self, loglik: Any) -> Any:
        """A function of `params` and data, which is given the stated shape too."""
        return loglik if self.shape in (0, "estimate") else _StatedShape(loglik, float(self.shape))

    def knot_positions(self, sites: Sites, choices: MaxStableChoices | None) -> np.ndarray:
        if choices:
            return sites.geometry.positions(choices.knots)
        # By location, so that counts and their 0/1 rows get the same knots.
        places = sites.coords[locations(sites.coords)[0]]
        return place_knots(
            places, sites.geometry, self.knots, int(max(min(len(places) / 2.5, 900), len(places) / 20, 9))
        )

    def knot_data(self, sites: Sites, knots: np.ndarray) -> KnotData:
        return KnotData(
            sites.y.astype(np.int32), sites.X, sites.offset, nearest_knots(sites.coords, knots, self.nearest)
        )


def knot_spacing(knots: np.ndarray, data: KnotData) -> float:
    """The distance between knots; along the wider direction, if they are much closer one way than the other."""
    return max(scales(knots).spacing, 2 * float(np.sqrt(np.median(data.near.squared[:, 0]))))
