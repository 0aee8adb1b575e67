"""Joint draws of the probabilities at new sites."""

from collections.abc import Iterator

import numpy as np

from spatbin_jax.errors import InputError, Mention, Message
from spatbin_jax.inference.estimate import Drawn
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.protocol import Predictor
from spatbin_jax.options import integer_from
from spatbin_jax.quotas import usable_memory
from spatbin_jax.results.maps.cells import NewSites, TableCells
from spatbin_jax.results.maps.prediction import predictor_of
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing

MOST_DRAWS = 1_000_000


def check_draws(name: str, count: int, least: int) -> None:
    integer_from(least).check(name, count)
    if count > MOST_DRAWS:
        message = "{} is {:,}, and the limit is {:,}. A few thousand draws already give an interval's ends closely."
        raise InputError(Message(message, Mention(name), count, MOST_DRAWS))


def pieces(predictor: Predictor, sites: Sites, count: int, seed: int, paired: bool) -> Iterator[Drawn]:
    # The seed is extended because data simulated with the same seed would be correlated with these random numbers.
    return predictor.draws(sites, count, np.random.default_rng([seed, 1]), paired)


def sample(fit: FitRecord, asked: NewSites, n: int, seed: int) -> np.ndarray:
    check_draws("n", n, least=1)
    integer_from(0).check("seed", seed)
    rows, sites = TableCells(fit, asked).checked()
    if (needed := 8 * n * len(rows.index)) > usable_memory():
        raise InputError(
            f"{n:,} draws at {len(rows.index):,} sites need {needed / 1e9:,.0f} GB, which is more than there is. "
            "Take fewer, or use `aggregate`, which never holds them all."
        )
    found, places = np.full((n, len(rows.index)), np.nan), np.flatnonzero(rows.kept)
    # Neighbouring draws share their spatial parameters. Shuffled, any few of them are a fair sample.
    order = np.random.default_rng([seed, 2]).permutation(n)
    with showing(None), computing():
        for piece in pieces(predictor_of(fit), sites, n, seed, paired=False):
            found[np.ix_(order[piece.numbers], places[piece.rows])] = piece.chances.T
    return found
