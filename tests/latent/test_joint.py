"""Joint draws, against a dense posterior and against `predict`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.geometry.blocks import coarse_to_fine
from spatbin_jax.latent.posterior import joint
from tests.results.saved.make import new_sites
from tests.support import XY

SAVED = Path(__file__).parent.parent / "results" / "saved" / "v3"


def dense_posterior(table, new, kernel):
    """Of the new sites' logits, by Laplace's approximation with a nearly flat prior on the coefficients."""

    def covariance(one, other):
        return kernel(one, other) + 1e3 * (1 + np.outer(one.a, other.a))

    prior, logits = covariance(table, table), special.logit((table.k + 0.5) / (table.n + 1)).to_numpy()
    for _ in range(5):
        weight = (table.n * (chance := special.expit(logits)) * (1 - chance)).to_numpy()
        factor = linalg.cho_factor(prior + np.diag(1 / weight))
        solved = linalg.cho_solve(factor, logits + (table.k - table.n * chance) / weight)
        logits = prior @ solved
    cross = covariance(new, table)
    return cross @ solved, covariance(new, new) - cross @ linalg.cho_solve(factor, cross.T)


def test_draws_by_blocks_have_the_dense_posterior_and_no_seams():
    def kernel(one, other):
        return np.exp(-cdist(one[["x", "y"]], other[["x", "y"]]) / 0.15)

    rng, side, count = np.random.default_rng(0), 44, 3000
    table = pd.DataFrame({"x": rng.random(1500), "y": rng.random(1500), "a": rng.normal(size=1500), "n": 10})
    field = np.linalg.cholesky(kernel(table, table)) @ rng.normal(size=1500)
    table["k"] = rng.binomial(10, special.expit(0.5 * table.a + field))
    x, y = (np.indices((side, side)).reshape(2, -1) + 0.5) / side
    new, fixed = pd.DataFrame({"x": x, "y": y, "a": 2 * x}), {"variance": 1, "range": 0.15}
    fit = sb.fit("k ~ a", table, coords=XY, trials="n", model=sb.SpatialLogit(), method="blocks", fixed=fixed)
    drawn, (mean, covariance) = special.logit(fit.sample(new, count)), dense_posterior(table, new, kernel)

    spread, noise = np.sqrt(np.diag(covariance)), count**-0.5
    # Predicting from patches is itself an approximation. The draws must add no error to it but their own noise.
    patched = special.logit(fit.predict(new, median=True)["median"])
    assert (
        np.std((patched - mean) / spread) < 0.05 and np.abs((drawn.mean(axis=0) - patched) / spread).max() < 5 * noise
    )
    errors = (np.cov(drawn.T) - covariance) / np.outer(spread, spread)
    assert errors.std() < 1.1 * noise and np.abs(errors).max() < 7 * noise
    # A seam would show as too large a difference between neighbours, and lost dependence in the averages of areas.
    cells = np.arange(side**2).reshape(side, side)
    one, other = np.r_[cells[1:].ravel(), cells[:, 1:].ravel()], np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()]
    apart = spread[one] ** 2 + spread[other] ** 2 - 2 * covariance[one, other]
    np.testing.assert_allclose(np.var(drawn[:, one] - drawn[:, other], axis=0), apart, rtol=7 * noise)
    for area in (x > 0, x < 0.5, np.hypot(x - 0.6, y - 0.4) < 0.2):
        wanted = np.sqrt(covariance[np.ix_(area, area)].mean())
        assert drawn[:, area].mean(axis=1).std() == pytest.approx(wanted, rel=0.06)


def test_layers_hold_each_site_once_and_look_only_backwards():
    coords = np.random.default_rng(0).random((3000, 2))
    first, (own, near) = coarse_to_fine(coords, 100, 16, 24)
    assert len(first) <= 100 and sorted(np.r_[first, own[own >= 0]]) == list(range(3000))
    turn = np.full(3000, -1)
    turn[own[own >= 0]] = np.nonzero(own >= 0)[0]
    assert np.all(near >= 0) and np.all(turn[near] < np.arange(len(own))[:, None])


@pytest.mark.parametrize("name", ["logit", "probit", "logit-terms", "logit-mcmc", "max-stable"])
def test_draws_agree_with_predict(name):
    fit = sb.load(SAVED / f"{name}.spatbin")
    new = pd.DataFrame(new_sites(fit))
    found, drawn = fit.predict(new, exceed=0.4, median=True), fit.sample(new, 1900)
    np.testing.assert_allclose(drawn.mean(axis=0), found.probability, atol=0.03)
    np.testing.assert_allclose(np.mean(drawn > 0.4, axis=0), found.exceedance, atol=0.06)
    np.testing.assert_allclose(np.mean(drawn < found["median"].to_numpy(), axis=0), 0.5, atol=0.06)
    inside = np.mean((drawn >= found.lower.to_numpy()) & (drawn <= found.upper.to_numpy()), axis=0)
    np.testing.assert_allclose(inside, 0.95, atol=0.05)


def test_a_field_that_the_data_cannot_rule_out_widens_the_intervals_of_areas():
    table = pd.DataFrame(np.indices((11, 11)).reshape(2, -1).T, columns=XY)
    options = {"data": table.assign(k=(table.x + table.y) % 2), "coords": XY, "model": sb.SpatialLogit()}
    corner = table[(table.x < 4) & (table.y < 4)]
    varied = sb.fit("k ~ 1", **options).sample(corner, 960).mean(axis=1).std()
    fit = sb.fit("k ~ 1", **options, priors=False)
    # With no field, the corner is known as well as all 121 sites' share. At worst, only its own 16 speak for it.
    assert fit.sample(corner, 960).mean(axis=1).std() == pytest.approx(0.5 / 11, rel=0.1)
    assert 1.15 * 0.5 / 11 < varied < 0.5 / 4


@pytest.mark.parametrize("marginal", [False, True])
@pytest.mark.parametrize("name", ["logit", "probit", "logit-terms", "max-stable"])
def test_the_end_of_an_interval_is_exceeded_as_often_as_its_level_says(name, marginal):
    fit = sb.load(SAVED / f"{name}.spatbin")
    new = pd.DataFrame(new_sites(fit))
    lower = fit.predict(new, marginal=marginal).lower[0]
    assert fit.predict(new, marginal=marginal, exceed=lower).exceedance[0] == pytest.approx(0.975, abs=1.1e-3)


def test_draws_repeat_with_their_seed_and_come_whole_in_turns(monkeypatch):
    fit = sb.load(SAVED / "logit.spatbin")
    new = pd.DataFrame(new_sites(fit)).iloc[[0, 1, 0, 1]].assign(a=[0.5, 1, 0.5, np.nan])
    monkeypatch.setattr(joint, "_MOST_HELD", 250)
    with pytest.warns(sb.DataWarning, match="Their results are gaps"):
        one, again, other = (fit.sample(new, 60, seed) for seed in (0, 0, 1))
    assert np.array_equal(one, again, equal_nan=True) and not np.any(one == other)
    assert np.isnan(one[:, 3]).all() and len(np.unique(one[:, 0])) == 60
    np.testing.assert_allclose(one[:, 0], one[:, 2])


@pytest.mark.parametrize("name", ["cross-ratio", "autologistic", "two-scale"])
def test_a_model_with_no_latent_probability_says_so(name):
    fit = sb.load(SAVED / f"{name}.spatbin")
    new = new_sites(fit)
    for call in (lambda: fit.sample(new, 5), lambda: fit.predict(new, exceed=0.2), lambda: fit.aggregate(new, "soil")):
        with pytest.raises(sb.InputError, match=r"no latent probability.*SpatialProbit"):
            call()
