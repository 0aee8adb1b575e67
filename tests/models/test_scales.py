"""Plots in patches that are far apart: the likelihood can have a peak at each scale."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.geometry.distances import separate_scales
from tests.support import XY, in_conditional_blocks, lattice


def patches(seed, width=40.0, trials=20):
    """Five patches of 30 plots, over 10,000 km. The true range is a fifth of a patch."""
    rng = np.random.default_rng(seed)
    coords = np.repeat(rng.uniform(0, 1e7, (5, 2)), 30, axis=0) + rng.uniform(0, width, (150, 2))
    field = np.linalg.cholesky(np.exp(-cdist(coords, coords) / (width / 5))) @ rng.normal(size=150)
    return pd.DataFrame(coords, columns=list(XY)).assign(n=trials, k=rng.binomial(trials, special.expit(field)))


def fit(table, **options):
    return sb.fit("k ~ 1", table, coords=XY, trials="n", **options)


def test_patches_have_two_scales_and_even_sites_have_one():
    fine, broad = separate_scales(patches(0)[list(XY)].to_numpy())
    assert 2 < fine < 40 and 1e6 < broad < 1e7
    rng = np.random.default_rng(0)
    even = [rng.uniform(size=(size, 2)) for size in (10, 100, 10_000)] + [lattice(500, 1).to_numpy(float)]
    rounded = np.repeat(even[1], 5, axis=0) + rng.normal(size=(500, 2)) * 1e-14
    assert not any(map(separate_scales, [*even, rounded]))


@pytest.mark.parametrize("options", [{"model": sb.SpatialLogit()}, {}, {"method": "blocks"}], ids=str)
def test_the_fit_finds_the_higher_peak(options):
    """In these data a search from the broad scale ends at a lower peak, thousands of kilometres out."""
    table = patches(21)
    found, broad = fit(table, **options), fit(table, start={"range": 1e6}, priors=False, **options)
    assert broad.spatial.estimate["range"] > 1e6 and found.loglik > broad.loglik + 100
    assert found.spatial.lower["range"] < 8 < found.spatial.upper["range"]


@pytest.mark.parametrize(
    "options",
    [
        {"model": sb.SpatialLogit()},
        {"method": "pairwise", "std_errors": "naive"},
        {"model": sb.CrossRatio(decay="exponential"), "std_errors": "naive"},
    ],
    ids=["logit", "pairwise", "cross-ratio"],
)
def test_the_range_follows_the_patches_however_small_they_are(options):
    wide, narrow = (fit(patches(0, width, trials=4), **options).spatial.estimate["range"] for width in (40.0, 1.0))
    assert narrow == pytest.approx(wide / 40, rel=0.02)


@pytest.mark.slow
def test_mcmc_samples_the_higher_peak():
    with warnings.catch_warnings(action="ignore", category=sb.ConvergenceWarning):
        found = fit(patches(21), model=sb.SpatialLogit(), method="mcmc", chains=2, warmup=40, draws=20)
    assert 2 < found.spatial.estimate["range"] < 40


def test_many_patches_in_blocks_are_searched_at_every_scale_too():
    rng = np.random.default_rng(0)
    centres, offsets = rng.uniform(0, 1e6, (60, 2)), rng.uniform(0, 40, (60, 25, 2))
    broad = np.linalg.cholesky(np.exp(-cdist(centres, centres) / 1e5)) @ rng.normal(size=60)
    fine = [np.linalg.cholesky(2 * np.exp(-cdist(one, one) / 15)) @ rng.normal(size=25) for one in offsets]
    table = pd.DataFrame((centres[:, None] + offsets).reshape(-1, 2), columns=list(XY))
    table = table.assign(n=1, k=rng.binomial(1, special.expit(0.5 * broad[:, None] + fine).ravel()))
    model = sb.SpatialLogit(block_neighbors=32)
    with in_conditional_blocks():
        found, *started = (fit(table, model=model, start=start) for start in ({}, {"range": 15}, {"range": 1e5}))
    on_tree = fit(table, model=model)
    assert abs(on_tree.spatial.estimate["range"] - found.spatial.estimate["range"]) < found.spatial.std_error["range"]
    assert found.loglik > max(one.loglik for one in started) - 0.05 > min(one.loglik for one in started) + 2
