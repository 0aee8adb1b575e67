"""The effects of groups' levels."""

from typing import cast

import numpy as np
import pandas as pd

from spatbin_jax.inference.structure import Grouping
from spatbin_jax.models.latent_base.model import LatentModel
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing


def random_effects(fit: FitRecord) -> dict[str, pd.DataFrame]:
    """By grouping, each level's effect given the responses. With slopes, the index is the level and the term."""
    # (x || g) is two groupings of one name, which users see as one table.
    by_name: dict[str, list[Grouping]] = {}
    for grouping in fit.design.structure.every_grouping:
        by_name.setdefault(grouping.name, []).append(grouping)
    return {name: _effects(fit, name, groupings) for name, groupings in by_name.items()}


def _effects(fit: FitRecord, name: str, groupings: list[Grouping]) -> pd.DataFrame:
    model = cast(LatentModel, fit.model)  # no other kind takes groups
    with showing(None), computing():
        found = [model.group_effects(fit.estimate, fit.arrangement.sites, one) for one in groupings]
    levels = groupings[0].levels
    parts = [np.reshape([one.mean, one.std, *one.interval(0.95)], (4, levels, -1)) for one in found]
    table = np.concatenate(parts, axis=2).reshape(4, -1).T
    index = pd.Index(fit.design.group_levels(name), name="level")
    if (columns := [column for one in groupings for column in one.columns]) != ["Intercept"]:
        index = pd.MultiIndex.from_product([index, columns], names=["level", "term"])
    return pd.DataFrame(table, index, columns=["estimate", "std_error", "lower", "upper"])


def groups_table(fit: FitRecord) -> pd.DataFrame:
    return pd.Series({one.name: one.levels for one in fit.design.structure.every_grouping}, dtype=int).to_frame(
        "levels"
    )
