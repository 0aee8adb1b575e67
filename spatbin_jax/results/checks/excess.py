"""Monte Carlo tests for residuals that are more alike than those of the fit's simulations.

Each gives a p-value, and says in words which residuals are the most alike.
"""

import numpy as np

from spatbin_jax.geometry.pairs import PairFinder
from spatbin_jax.inference.lorelogram import bin_pairs
from spatbin_jax.inference.structure import Structure
from spatbin_jax.latent.layout.data import sums_by_unit
from spatbin_jax.results.checks.replicas import Replicas
from spatbin_jax.wording import measure


def _residuals(found: Replicas) -> np.ndarray:
    """(trials, data sets), with the data's first."""
    sites, responses = found.sites, np.column_stack([found.sites.y, found.draws.T])
    residuals = responses - responses.mean(axis=1, keepdims=True)
    # Fitting removed the covariates' pattern from the data's residuals. For a fair test, remove it from all.
    design = np.column_stack([np.ones(len(sites)), sites.X])
    residuals -= design @ np.linalg.lstsq(design, residuals)[0]
    return residuals / np.maximum(residuals.std(axis=0), 1e-12)


def excess_by_distance(found: Replicas) -> tuple[float, str]:
    (first, second, distance), which, _ = bin_pairs(PairFinder(found.sites.coords), bins=12, most=200_000)
    used = np.unique(which)
    sums = np.array([np.bincount(which, one[first] * one[second])[used] for one in _residuals(found).T.copy()])
    excess = (sums - sums.mean(axis=0)) / np.maximum(sums.std(axis=0), 1e-12)
    worst, apart = excess.max(axis=1), float(distance[which == used[np.argmax(excess[0])]].mean())
    return float(np.mean(worst >= worst[0])), f"{measure(apart, found.sites.unit)} apart"


def excess_of_neighbours(found: Replicas, structure: Structure) -> tuple[float, str]:
    assert structure.areas is not None and structure.graph is not None
    codes = found.sites.inputs[structure.areas.codes]
    sums = sums_by_unit(codes, np.ones(len(codes)), _residuals(found))
    alike = np.sum(sums * (structure.graph.adjacency[: len(sums), : len(sums)] @ sums), axis=0)
    return float(np.mean(alike >= alike[0])), "of neighbouring areas"
