"""Dependence between rare events by distance, from a max-stable fit and from its data."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.pairs import PairFinder
from spatbin_jax.inference.lorelogram import bin_pairs
from spatbin_jax.models import MaxStable
from spatbin_jax.options import DISTANCE, integer_from
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.memory import refuse_past_quota


@dataclass(frozen=True, repr=False, eq=False)
class ExtremalRecord:
    """`table` has a row a distance bin: the model's measures averaged over its pairs, and the data's."""

    table: pd.DataFrame
    lonlat: bool

    def __repr__(self) -> str:
        short = self.table.rename(columns=lambda name: name.replace("extremal_coefficient", "extremal"))
        return short.to_string(index=False, float_format=lambda value: f"{value:.3f}")


def extremal_by_distance(fit: FitRecord, bins: int, max_distance: float | None) -> ExtremalRecord:
    if not isinstance(fit.model, MaxStable):
        raise InputError(f"Extremal dependence is reported for MaxStable, not {type(fit.model).__name__}.")
    integer_from(1).check("bins", bins)
    refuse_past_quota(f"{bins:,} bins", 8.0 * bins, "Lower `bins`.")
    sites = fit.arrangement.sites.one_trial_each()
    finder = PairFinder(sites.coords)
    max_distance = finder.reach(80 * len(sites)) if max_distance is None else max_distance
    DISTANCE.check("max_distance", max_distance)
    pairs, which, _ = bin_pairs(finder, bins, max_distance, most=200_000)
    first, second = sites.y[pairs.first], sites.y[pairs.second]
    with computing():
        measures = fit.model.extremal_dependence(fit.estimate, sites, pairs)
    each = {
        "distance": pairs.distance,
        **{name: measures[name] for name in ("extremal_coefficient", "chi", "kappa")},
        "yes": (first + second) / 2,
        "neither": (1 - first) * (1 - second),
    }
    table = pd.DataFrame(each).groupby(which).mean()
    table.insert(1, "pairs", np.bincount(which)[table.index])
    yes, neither = table.pop("yes"), table.pop("neither")
    no = (1 - yes).where((yes > 0) & (yes < 1))
    table["empirical_extremal_coefficient"] = np.log(neither.where(neither > 0)) / np.log(no)
    table["empirical_chi"] = 2 - table.empirical_extremal_coefficient
    table["empirical_kappa"] = (neither - no**2) / (yes * no)
    return ExtremalRecord(table.reset_index(drop=True), fit.design.lonlat)
