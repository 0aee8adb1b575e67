"""The empirical lorelogram of a table."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from spatbin_jax.data import prepare
from spatbin_jax.data.arrangement import arrange
from spatbin_jax.errors import InputError
from spatbin_jax.geometry.pairs import PairFinder
from spatbin_jax.inference.lorelogram import bin_pairs, log_cross_ratios
from spatbin_jax.options import DISTANCE, LEVEL, integer_from
from spatbin_jax.results.display import number
from spatbin_jax.results.drawing import draw


@dataclass(frozen=True, repr=False, eq=False)
class Lorelogram:
    """`table` has a row a bin; its `lower` and `upper` are the envelope under independence."""

    table: pd.DataFrame
    alpha: float  # of alpha / distance, by weighted least squares
    cutoff: float  # a suggested `max_distance`
    level: float
    lonlat: bool

    def plot(self) -> Any:
        return draw(self)

    def __repr__(self) -> str:
        unit = " km" if self.lonlat else ""
        return (
            f"{self.table.to_string(index=False, float_format=number)}\n\n"
            f"lower, upper: pointwise {self.level:.0%} envelope under independence\n"
            f"alpha, by weighted least squares: {number(self.alpha)}{unit}\n"
            f"suggested cut-off: {number(self.cutoff)}{unit}"
        )


def response_formula(response: str) -> str:
    """A formula with no terms, from a column name or from a formula."""
    if not isinstance(response, str):
        raise InputError("Name the response's column first, and give the data second.")
    return f"{response.partition('~')[0].strip()} ~ 1"


def lorelogram(
    response: str,
    data: Any,
    *,
    coords: Any = None,
    lonlat: bool | None = None,
    trials: str | None = None,
    bins: int = 10,
    max_distance: float | None = None,
    level: float = 0.95,
) -> Lorelogram:
    """Log cross-ratios of the column `response`, in equal bins of distance. Covariates are not allowed for.

    By default the bins reach a third of the way across the region, or as far as gives 300 pairs a site.
    Past two million pairs, those of an even spread of sites stand for the rest.
    """
    integer_from(1).check("bins", bins)
    LEVEL.check("level", level)
    if max_distance is not None:
        DISTANCE.check("max_distance", max_distance)
    design, rows = prepare(response_formula(response), data, coords=coords, lonlat=lonlat, trials=trials)
    sites = arrange(rows, design.lonlat).sites.one_trial_each()
    _ = sites.scales  # which refuses a single location
    found = log_cross_ratios(sites.y, bin_pairs(PairFinder(sites.coords), bins, max_distance), level)
    return Lorelogram(pd.DataFrame(found._asdict()), found.alpha, found.cutoff, level, design.lonlat)
