"""What the cross-ratio model does in place of dense work on large data, each against that dense work."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.models.cross_ratio import simulation
from tests.support import XY, lattice

TRUTHS = {"inverse": {"alpha": 0.8}, "exponential": {"alpha": 1.5, "range": 3.0}}


def log_ratio(decay, distance):
    return 0.8 / np.maximum(distance, 1e-9) if decay == "inverse" else 1.5 * np.exp(-distance / 3)


def covariance(p, log_ratio):
    """Of two responses that each have probability p, by Plackett's formula."""
    psi = np.exp(np.clip(log_ratio, 1e-6, 30))
    linear = 1 + 2 * p * (psi - 1)
    return (linear - np.sqrt(linear**2 - 4 * psi * (psi - 1) * p * p)) / (2 * (psi - 1)) - p * p


def simulated(table, decay, n):
    model = sb.CrossRatio(decay=decay)
    return sb.simulate("~ 1", table, coords=XY, lonlat=False, model=model, params=[-0.4], spatial=TRUTHS[decay], n=n)


@pytest.mark.parametrize("decay", TRUTHS)
def test_simulation_in_blocks_has_the_models_covariances(decay, monkeypatch):
    monkeypatch.setattr(simulation, "_EXACT_UP_TO", 100)
    monkeypatch.setattr(simulation, "_KNOTS", 128)
    table, p = lattice(40, 40), special.expit(-0.4)
    draws, distance = simulated(table, decay, 4000).astype(np.float32), cdist(table, table)
    found, wanted = np.cov(draws.T), covariance(p, log_ratio(decay, distance))
    assert draws.mean() == pytest.approx(p, abs=0.005)
    for near, far in ((0.5, 1.5), (1.5, 4), (4, 10)):
        band = (near < distance) & (distance <= far)
        assert found[band].mean() == pytest.approx(wanted[band].mean(), rel=0.1)
    assert found.mean() == pytest.approx(wanted.mean(), rel=0.1)


@pytest.mark.parametrize(
    "scattered, model, spatial",
    [
        (80, sb.CrossRatio(decay="exponential"), {"alpha": 1.5, "range": 15}),
        (0, sb.CrossRatio(min_distance=10), {"alpha": 10}),
        (0, sb.CrossRatio(), {"alpha": -1}),
    ],
    ids=["sites far from the rest", "a wide floor", "no valid copula"],
)
@pytest.mark.filterwarnings("ignore:.*far from all the rest")
def test_simulation_in_blocks_keeps_every_sites_probability(scattered, model, spatial, monkeypatch):
    monkeypatch.setattr(simulation, "_EXACT_UP_TO", 100)
    monkeypatch.setattr(simulation, "_KNOTS", 128)
    far = pd.DataFrame(np.random.default_rng(0).uniform(-2000, 2000, (scattered, 2)), columns=XY)
    table, study = pd.concat([lattice(36, 36), far]), {"coords": XY, "lonlat": False, "model": model, "n": 6000}
    draws = sb.simulate("~ 1", table, params=[special.logit(0.2)], spatial=spatial, **study)
    # Sampling alone takes the furthest of these sites about 0.018 from its probability.
    np.testing.assert_allclose(draws.mean(axis=0), 0.2, atol=0.025)
    assert draws.mean() == pytest.approx(0.2, abs=0.005)


def test_more_than_ten_thousand_trials_are_simulated_and_checked():
    table = lattice(101, 101).assign(z=lambda cells: simulated(cells, "exponential", 1)[0])
    fit = sb.fit("z ~ 1", table, coords=XY, model=sb.CrossRatio(3, decay="exponential"))
    assert fit.std_errors == "far-pairs" and fit.check()["dependence"].passed
    assert np.all(np.abs(fit.spatial.estimate - pd.Series(TRUTHS["exponential"])) < 3 * fit.spatial.std_error)


@pytest.mark.parametrize("decay", TRUTHS)
def test_far_pairs_give_the_intercept_the_error_of_a_mean(decay):
    """With no covariates, the intercept is nearly the logit of the mean, whose variance is a sum over all pairs."""
    table = lattice(50, 50).assign(z=lambda cells: simulated(cells, decay, 1)[0])
    options = {"coords": XY, "lonlat": False, "model": sb.CrossRatio(2, decay=decay), "fixed": TRUTHS[decay]}
    fit = sb.fit("z ~ 1", table, std_errors="far-pairs", **options)
    p = special.expit(fit.params.iloc[0])
    exact = np.sqrt(covariance(p, log_ratio(decay, cdist(*2 * [table[["x", "y"]]]))).mean()) / (p * (1 - p))
    assert fit.bse.iloc[0] == pytest.approx(exact, rel=0.25)
    assert fit.bse.iloc[0] >= 0.999 * sb.fit("z ~ 1", table, std_errors="hac", **options).bse.iloc[0]


def test_far_pairs_raise_the_interval_for_alpha_which_the_mean_has_lowered():
    table = lattice(50, 50).assign(z=lambda cells: simulated(cells, "inverse", 1)[0])
    fit = sb.fit("z ~ 1", table, coords=XY, lonlat=False, model=sb.CrossRatio(2), std_errors="far-pairs")
    alpha = fit.spatial.loc["alpha"]
    assert alpha.upper - alpha.estimate > alpha.estimate - alpha.lower > 0
    assert "cross-ratios beyond" in " ".join(str(fit.summary()).split())


def test_other_models_refuse_far_pairs():
    table = lattice(8, 8).assign(z=np.arange(64) % 3 == 0)
    with pytest.raises(sb.InputError, match="not 'far-pairs'"):
        sb.fit("z ~ 1", table, coords=XY, model=sb.Autologistic(), std_errors="far-pairs")
