"""The effects of groups' levels."""

from typing import cast

import numpy as np
import pandas as pd

from spatbin_jax.inference.regression import critical_value
from spatbin_jax.inference.structure import Grouping
from spatbin_jax.models.latent_base.model import LatentModel
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing


def random_effects(fit: FitRecord) -> dict[str, pd.DataFrame]:
    """By grouping, each level's effect given the responses. With slopes, the index is the level and the term."""
    # (x || g) is two groupings of one name, which users see as one table.
    by_name: dict[str, list[Grouping]] = {}
    for grouping in fit.design.structure.groupings:
        by_name.setdefault(grouping.name, []).append(grouping)
    return {name: _effects(fit, name, groupings) for name, groupings in by_name.items()}


def _effects(fit: FitRecord, name: str, groupings: list[Grouping]) -> pd.DataFrame:
    model = cast(LatentModel, fit.model)  # no other kind takes groups
    with showing(None), computing():
        found = [model.group_effects(fit.estimate, fit.arrangement.sites, one) for one in groupings]
    mean, error = (np.hstack(parts).ravel() for parts in zip(*found, strict=True))
    index = pd.Index(fit.design.group_levels(name), name="level")
    if (columns := [column for one in groupings for column in one.columns]) != ["Intercept"]:
        index = pd.MultiIndex.from_product([index, columns], names=["level", "term"])
    margin = critical_value(0.95, np.inf) * error
    return pd.DataFrame({"estimate": mean, "std_error": error, "lower": mean - margin, "upper": mean + margin}, index)


def groups_table(fit: FitRecord) -> pd.DataFrame:
    return pd.Series({one.name: one.levels for one in fit.design.structure.groupings}, dtype=int).to_frame("levels")
