"""The empirical lorelogram of a table."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from spatbin_jax.data import prepare
from spatbin_jax.data.design.arrangement import arrange
from spatbin_jax.errors import InputError
from spatbin_jax.geometry.pairs import PairFinder
from spatbin_jax.inference.lorelogram import bin_pairs, log_cross_ratios
from spatbin_jax.options import DISTANCE, LEVEL, integer_from
from spatbin_jax.runtime.memory import refuse_past_quota
from spatbin_jax.wording import number


@dataclass(frozen=True, repr=False, eq=False)
class LorelogramRecord:
    """`table` has a row a bin; its `lower` and `upper` are the envelope under independence."""

    table: pd.DataFrame
    alpha: float  # from fitting alpha / distance to the log cross-ratios, by weighted least squares
    cutoff: float  # a suggested `max_distance`
    level: float
    lonlat: bool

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


def empirical_lorelogram(
    response: str,
    data: Any,
    coords: Any,
    lonlat: bool | None,
    trials: str | None,
    bins: int,
    max_distance: float | None,
    level: float,
) -> LorelogramRecord:
    integer_from(1).check("bins", bins)
    refuse_past_quota(f"{bins:,} bins", 24.0 * bins, "Lower `bins`.")
    LEVEL.check("level", level)
    if max_distance is not None:
        DISTANCE.check("max_distance", max_distance)
    design, rows = prepare(response_formula(response), data, coords=coords, lonlat=lonlat, trials=trials)
    sites = arrange(rows, design).sites.one_trial_each()
    _ = sites.scales  # raises InputError if all rows are at one location
    found = log_cross_ratios(sites.y, bin_pairs(PairFinder(sites.coords), bins, max_distance), level)
    return LorelogramRecord(pd.DataFrame(found._asdict()), found.alpha, found.cutoff, level, design.lonlat)
