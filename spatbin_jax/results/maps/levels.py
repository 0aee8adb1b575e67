"""The groups' levels at new sites: which rows have a fitted one, and what the others are given."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data import Rows
from spatbin_jax.data.messages import listing
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import AVERAGED, NO_EFFECT, Grouping
from spatbin_jax.options import check_choice
from spatbin_jax.results.maps.filling import unseen_level
from spatbin_jax.results.record import FitRecord

_CODES = {"average": AVERAGED, "zero": NO_EFFECT}
# A level is out of place if it lies, or spreads, this many times further than any fitted level spreads.
_FAR, _FEWEST_NUMBERED = 3, 5


def choices_of(fit: FitRecord, groups: Any) -> dict[str, str]:
    """By grouping, what the user chose for rows with no fitted level. A grouping may go by its column's name."""
    columns = fit.design.group_columns
    if groups is None:
        return {}
    if isinstance(groups, Mapping):
        names = {of[-1]: name for name, of in columns.items() if of} | {name: name for name in columns}
        if unknown := [name for name in groups if name not in names]:
            known = f"Its groupings are {listing(columns)}." if columns else "It has none."
            raise InputError(Message("`groups` names {}, which the fit does not group by. {}", listing(unknown), known))
        found = {names[name]: choice for name, choice in groups.items()}
    else:
        check_choice("groups", groups, ("new", *_CODES))
        found = dict.fromkeys(columns, groups)
        if not found:
            warn(Message("`groups` was not used, since the formula has no group such as (1 | village)."), UserWarning)
    for name, choice in found.items():
        check_choice(f"For {name}, groups", choice, ("new", *_CODES))
    return found


def _widths(coords: np.ndarray, codes: np.ndarray) -> pd.Series:
    """By level, the diagonal of the box around its sites."""
    by_level = pd.DataFrame(coords).groupby(codes)
    return ((by_level.max() - by_level.min()) ** 2).sum(axis=1) ** 0.5


def _numbers_the_rows(labels: pd.Categorical, coords: np.ndarray) -> bool:
    """The rows may be repeated, as they are at each of several times."""
    if len(labels.categories) != len(pd.DataFrame(coords).assign(level=labels.codes).drop_duplicates()):
        return False
    numbers = np.sort(pd.to_numeric(labels.categories, errors="coerce"))
    return bool(np.all(np.diff(numbers) == 1))


def _made_up(fit: FitRecord, grouping: Grouping, labels: pd.Categorical, sites: Sites, named: np.ndarray) -> np.ndarray:
    """Which of the `named` rows have a label that was only put there to fill the column.

    That can be seen where the levels are local, as villages are. It cannot for observers or years.
    """
    known, codes, name = fit.arrangement.sites, sites.inputs[grouping.codes], grouping.name
    fitted, nothing = codes < grouping.levels, np.zeros(len(sites), bool)
    numbered = fitted.sum() >= _FEWEST_NUMBERED and _numbers_the_rows(labels, sites.coords)
    if not (numbered or np.any(named & ~fitted)):
        return nothing
    reach = _FAR * (_widths(known.coords, known.inputs[grouping.codes]).max() + known.scales.spacing)
    remedy = "So each of those sites was given a new level of its own. Leave the column out, or give `groups`."
    if numbered:
        centres = pd.DataFrame(known.coords).groupby(known.inputs[grouping.codes]).mean().to_numpy()
        astray = np.linalg.norm(sites.coords[fitted] - centres[codes[fitted]], axis=1) > reach / _FAR
        if astray.mean() > 0.5 and np.ptp(sites.coords, axis=0).any():
            message = "{!r} only numbers the new sites: most lie far from the fitted levels of the same numbers. "
            warn(Message(message + remedy, name), DataWarning)
            return named
    widths = _widths(sites.coords[named], codes[named])
    # A sparse survey says little of how wide its districts are, but their cells among the new sites do.
    reach = max(reach, _FAR * np.max(widths[widths.index < grouping.levels].to_numpy(), initial=0))
    made_up = named & ~fitted & np.isin(codes, widths.index[widths > reach])
    if made_up.any():
        message = "The new level {} of {!r} spreads much further than any fitted level, so it was not taken to be one. "
        warn(Message(message + remedy, listing(pd.unique(labels[made_up])), name), DataWarning)
    return made_up


def with_levels(
    fit: FitRecord, rows: Rows, sites: Sites, choices: Mapping[str, str], of_areas: tuple[str, ...]
) -> Sites:
    """A map's cells are in no village in particular. They are not all in one new village, so each gets its own.

    Unless the user chooses otherwise, rows that name one new level share its effect.
    """
    inputs, only_groups = dict(sites.inputs), fit.design.only_groups
    for grouping in {one.name: one for one in fit.design.structure.groupings if one.kind != "ar1"}.values():
        columns = [name for name in fit.design.group_columns[grouping.name] if name in only_groups]
        codes, apart = inputs[grouping.codes], np.zeros(len(sites), bool)
        for name in columns:
            apart |= np.asarray(rows.covariates[name] == unseen_level(fit, name))
        if grouping.name in choices:
            apart |= codes >= grouping.levels
        if (
            fit.design.located
            and grouping.kind == "independent"
            and columns
            and columns[-1] not in of_areas
            and not apart.all()
        ):
            apart |= _made_up(fit, grouping, pd.Categorical(rows.covariates[columns[-1]]), sites, ~apart)
        own = max(codes.max() + 1, grouping.levels) + np.arange(len(sites))
        inputs[grouping.codes] = np.where(apart, _CODES.get(choices.get(grouping.name, "new"), own), codes)
    return replace(sites, inputs=inputs)
