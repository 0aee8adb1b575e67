"""Choosing the pairs of a pairwise likelihood, and saying what was chosen."""

from typing import Any, NamedTuple

import numpy as np

from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.geometry.distances import locations
from spatbin_jax.geometry.pairs import PairFinder, Pairs, between_rows
from spatbin_jax.inference.lorelogram import bin_pairs, log_cross_ratios
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.pairs.weights import pair_weights, weights_option
from spatbin_jax.options import DISTANCE, integer_from
from spatbin_jax.runtime import progress
from spatbin_jax.wording import measure

# An automatic cut-off gives from 6 to 20 times as many pairs as sites. A budget can lower the 20, but not the 6.
_FEWEST, _MOST = 6, 20

_QUICK_SITES, _QUICK_PAIRS = 3_000, 300_000


class Pairing(NamedTuple):
    pairs: Pairs
    weights: np.ndarray | None
    notes: list[str]
    details: dict[str, Any]


class PairRule(NamedTuple):
    """A model's options of these names."""

    max_distance: float | None
    neighbors: int | None
    pair_weights: Any

    @classmethod
    def of(cls, model: Any) -> "PairRule":
        return cls(model.max_distance, model.neighbors, model.pair_weights)

    @property
    def is_given(self) -> bool:
        return any(one is not None for one in self)

    def refuse_for(self, method: str) -> None:
        if self.is_given:
            message = "max_distance and neighbors are for method='pairwise', as is pair_weights; {!r} uses no pairs."
            raise InputError(Message(message, method))


def check_pair_options(model: Any) -> None:
    if model.max_distance is not None:
        DISTANCE.check("max_distance", model.max_distance)
    if model.neighbors is not None:
        integer_from(1).check("neighbors", model.neighbors)
    object.__setattr__(model, "pair_weights", weights_option(model.pair_weights))


def _automatic_cutoff(sites: Sites, finder: PairFinder, budget: int) -> tuple[float, str]:
    n = len(sites)
    suggested = log_cross_ratios(sites.y, bin_pairs(finder)).cutoff
    shortest, longest = finder.reach(_FEWEST * n), finder.reach(max(_FEWEST * n, min(_MOST * n, budget)))
    first = locations(sites.coords)[0]
    if len(first) < n:
        # Many trials at a few close locations could use up the budget and leave the others in no pair.
        # So whatever the cut-off, there are at least twice as many pairs of locations as locations.
        linking = PairFinder(sites.coords[first]).reach(2 * len(first))
        shortest, longest = max(shortest, linking), max(longest, linking)
    if suggested > longest:
        return longest, f"the budget of pairs; the lorelogram suggests {measure(suggested, sites.unit)}"
    if suggested < shortest:
        return shortest, f"the least that gives enough pairs; the lorelogram suggests {measure(suggested, sites.unit)}"
    return suggested, "from the lorelogram"


def choose_pairs(sites: Sites, asked: PairRule, budget: int = 10_000_000) -> Pairing:
    progress.report("Finding pairs")
    max_distance, neighbors, weights = asked.max_distance, asked.neighbors, None
    if neighbors is not None:
        first, which = locations(sites.coords)
        pairs = PairFinder(sites.coords[first]).nearest(neighbors, max_distance or np.inf)
        pairs = pairs if len(first) == len(sites) else between_rows(pairs, which)
        rule = f"each location with its {neighbors} nearest" + (
            f" within {measure(max_distance, sites.unit)}" if max_distance else ""
        )
    else:
        finder = PairFinder(sites.coords)
        max_distance, reason = (max_distance, "as given") if max_distance else _automatic_cutoff(sites, finder, budget)
        pairs = finder.within(max_distance)
        rule = f"all within a cut-off of {measure(max_distance, sites.unit)} ({reason})"
    if not len(pairs.first):
        raise InputError(f"No two sites lie within {max_distance:g} of each other. Raise max_distance.")
    words, paired, details = "", np.zeros(len(sites), dtype=bool), {}
    if asked.pair_weights is not None:
        details["longest_pair"] = float(pairs.distance.max())
        weights, words = pair_weights(asked.pair_weights, pairs.distance, sites.scales.spacing)
        pairs, weights = Pairs(*(column[weights > 0] for column in pairs)), weights[weights > 0]
    notes = [f"{len(pairs.first):,} pairs: {rule}. {words}".rstrip()]
    paired[pairs.first] = paired[pairs.second] = True
    alone = int(np.sum(~paired))
    if alone:
        notes.append(f"Sites in no pair, which add nothing to the fit: {alone:,}. Use `neighbors` to include them.")
        if alone > len(sites) / 10:
            warn(Message(notes[-1]), DataWarning)
        gram = (sites.X.T * paired) @ sites.X / paired.sum()
        if sites.X.shape[1] and np.linalg.eigvalsh(gram)[0] < 1e-10:
            raise InputError("A term rests only on sites that are in no pair. Raise max_distance, or use neighbors.")
    figures = {"pairs": len(pairs.first), "max_distance": max_distance, "unpaired_sites": alone}
    return Pairing(pairs, weights, notes, figures | details)


def quick_to_bootstrap(sites: int, pairs: int) -> bool:
    return sites <= _QUICK_SITES and pairs <= _QUICK_PAIRS


def default_errors(quick: bool, simulated: str, settings: Settings, notes: list[str]) -> str:
    """The way to find standard errors: by simulation wherever that is quick."""
    if not quick and settings.std_errors == "auto":
        notes.append(
            "There are too many sites or pairs to simulate quickly. HAC errors are too small "
            "where dependence reaches across much of the region."
        )
    return settings.errors(simulated if quick else "hac")
