"""Responses simulated from a fit: at all its rows, or for the checks at as many as can be simulated quickly."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spatbin_jax.geometry.distances import clusters, locations
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.protocol import Model
from spatbin_jax.options import integer_from
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.memory import check_simulation_size

_MOST_TRIALS = 2000


class Replicas(NamedTuple):
    sites: Sites  # one trial each
    draws: np.ndarray  # (data sets, sites)
    scope: str  # such as ", in a sample of 2,000 trials", to end a sentence; empty if all the data are used


def _window(sites: Sites) -> Sites:
    """All sites; or if they are too many, the compact cluster whose share of yeses is nearest to a half."""
    first, which = locations(sites.coords)
    parts = -(-len(first) // _MOST_TRIALS)
    if parts == 1:
        return sites
    labels = clusters(sites.coords[first], parts)[which]
    events, trials = np.bincount(labels, sites.y), np.bincount(labels, sites.trials)
    return sites[labels == np.argmax(events * (trials - events) / trials**2)]


def _thinned(sites: Sites, rng: np.random.Generator) -> Sites:
    """A row for each trial; if they are too many, for an equal number drawn at each location."""
    if sites.trials.sum() <= _MOST_TRIALS:
        return sites.one_trial_each()
    which = locations(sites.coords)[1]
    sites, totals = sites[np.argsort(which, kind="stable")], np.bincount(which, sites.trials).astype(int)
    each = max(1, _MOST_TRIALS // len(totals))
    chosen = np.concatenate(
        [
            end - total + rng.choice(total, min(each, total), replace=False)
            for total, end in zip(totals, np.cumsum(totals), strict=True)
        ]
    )
    ends = np.cumsum(sites.trials)
    rows = np.searchsorted(ends, chosen, side="right")
    return replace(sites[rows], y=1.0 * (ends[rows] - chosen <= sites.y[rows]), trials=np.ones(len(rows)))


def replicas(model: Model, estimate: Estimate, sites: Sites, count: int, seed: int) -> Replicas:
    rng, window = np.random.default_rng(seed), _window(sites)
    single, scope = _thinned(window, rng), ""
    if len(window) < len(sites):
        scope = f", in a window of {len(single):,} trials"
    elif len(single) < sites.trials.sum():
        scope = f", in a sample of {len(single):,} trials"
    return Replicas(single, model.simulate(estimate.params, estimate.choices, single, count, rng), scope)


def simulated_responses(fit: FitRecord, n: int, seed: int) -> np.ndarray:
    """(n, rows) successes, in the table's order."""
    integer_from(1).check("n", n)
    integer_from(0).check("seed", seed)
    check_simulation_size(n, len(fit.arrangement.sites))
    estimate, rng = fit.estimate, np.random.default_rng(seed)
    with computing():
        draws = fit.model.simulate(estimate.params, estimate.choices, fit.arrangement.sites, n, rng)
    return fit.arrangement.in_row_order(draws)
