"""Joint draws of the probabilities at new sites."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spatbin_jax.data import Rows
from spatbin_jax.errors import InputError
from spatbin_jax.inference.estimate import Drawn
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.protocol import Predictor
from spatbin_jax.options import integer_from
from spatbin_jax.quotas import usable_memory
from spatbin_jax.results.maps.grid import unseen_level
from spatbin_jax.results.maps.prediction import new_sites, predictor_of
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing


def _with_levels_of_their_own(fit: FitRecord, rows: Rows, sites: Sites) -> Sites:
    """A map's cells are in no village in particular. They are not all in one new village, so each gets its own."""
    inputs = dict(sites.inputs)
    for name in fit.design.only_groups:
        anonymous = np.asarray(rows.covariates[name] == unseen_level(fit, name))
        for one in fit.design.structure.groupings:
            if name == one.name or name in one.name.split(":"):
                own = max(inputs[one.codes].max() + 1, one.levels) + np.arange(len(sites))
                inputs[one.codes] = np.where(anonymous, own, inputs[one.codes])
    return replace(sites, inputs=inputs)


def pieces(
    fit: FitRecord, predictor: Predictor, rows: Rows, sites: Sites, count: int, seed: int, paired: bool
) -> Iterator[Drawn]:
    # The seed is extended because data simulated with the same seed would be correlated with these random numbers.
    return predictor.draws(_with_levels_of_their_own(fit, rows, sites), count, np.random.default_rng([seed, 1]), paired)


def sample(fit: FitRecord, new: Any, n: int, seed: int, rasters: Any = None) -> np.ndarray:
    integer_from(1).check("n", n)
    integer_from(0).check("seed", seed)
    rows, sites = new_sites(fit, new, rasters)
    if (needed := 8 * n * len(rows.index)) > usable_memory():
        raise InputError(
            f"{n:,} draws at {len(rows.index):,} sites need {needed / 1e9:,.0f} GB, which is more than there is. "
            "Take fewer, or use `aggregate`, which never holds them all."
        )
    found, places = np.full((n, len(rows.index)), np.nan), np.flatnonzero(rows.kept)
    # Neighbouring draws share their spatial parameters. Shuffled, any few of them are a fair sample.
    order = np.random.default_rng([seed, 2]).permutation(n)
    with showing(None), computing():
        for piece in pieces(fit, predictor_of(fit), rows, sites, n, seed, paired=False):
            found[np.ix_(order[piece.numbers], places[piece.rows])] = piece.chances.T
    return found
