"""The smaller results that users hold: each is a plain record with a `plot` method added.

`plots` imports the records, so they cannot import it. The method is added here, above both.
"""

from dataclasses import dataclass, fields
from typing import Any, TypeVar

from spatbin_jax.explore.lorelogram import LorelogramRecord
from spatbin_jax.explore.odds_ratio import OddsRatioRecord
from spatbin_jax.plots.dependence import extremal_figure, lorelogram_figure
from spatbin_jax.plots.odds_ratio import odds_ratio_figure
from spatbin_jax.plots.profile import profile_figure
from spatbin_jax.results.tables.extremal import ExtremalRecord
from spatbin_jax.results.tables.profile import ProfileRecord

Face = TypeVar("Face")


def with_face(face: type[Face], record: Any) -> Face:
    """The record's fields in `face`, a subclass of its type that adds only methods."""
    return face(**{one.name: getattr(record, one.name) for one in fields(record)})


@dataclass(frozen=True, repr=False, eq=False)
class Lorelogram(LorelogramRecord):
    """`table` has a row for each bin of distance, and `cutoff` is a suggested `max_distance`."""

    def plot(self) -> Any:
        return lorelogram_figure(self)


@dataclass(frozen=True, repr=False, eq=False)
class SpatialOddsRatio(OddsRatioRecord):
    """`table` has a row for each direction and lag. `suggestions` and `origins` help to choose a two-scale Grid."""

    def plot(self) -> Any:
        return odds_ratio_figure(self)


@dataclass(frozen=True, repr=False, eq=False)
class Profile(ProfileRecord):
    """`table` has the profile likelihood at each value, and `lower` and `upper` are the ends of its interval."""

    def plot(self) -> Any:
        return profile_figure(self)


@dataclass(frozen=True, repr=False, eq=False)
class ExtremalDependence(ExtremalRecord):
    """`table` has a row for each bin of distance, with the model's measures and the data's."""

    def plot(self) -> Any:
        return extremal_figure(self)
