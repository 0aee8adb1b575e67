from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.inference.variability import estimate_variability
from tests.support import XY, assert_same_fit, design, survey

TABLE = survey()
DECAYS = ["inverse", "exponential"]


def fit(table=TABLE, formula="z ~ a", model=None, **options):
    return sb.fit(formula, table, coords=XY, model=model or sb.CrossRatio(max_distance=2.5), **options)


def printed_likelihood(theta, decay):
    """The paper's sum over ordered pairs of log P(y_i | y_j), through its conditional logit."""
    distance = cdist(TABLE[["x", "y"]], TABLE[["x", "y"]])
    i, j = np.nonzero((distance > 0) & (distance <= 2.5))
    p, y, d = special.expit(design(TABLE) @ theta[:2]), TABLE.z.to_numpy(), distance[i, j]
    gamma = theta[2] / d if decay == "inverse" else theta[2] * np.exp(-d / theta[3])
    psi = np.exp(gamma)
    linear = 1 + (p[i] + p[j]) * (psi - 1)
    both = (linear - np.sqrt(linear**2 - 4 * psi * (psi - 1) * p[i] * p[j])) / (2 * (psi - 1))
    logit = gamma * y[j] + np.log((p[i] - both) / (1 - p[i] - p[j] + both))
    return np.sum(y[i] * logit - np.logaddexp(0, logit))


@pytest.mark.parametrize("decay, start", [("inverse", [0, 0.5, 0.2]), ("exponential", [0, 0.5, 1, 1])])
def test_agrees_with_scipy_on_the_papers_formulas(decay, start):
    options = {"xatol": 1e-8, "fatol": 1e-11, "maxfev": 5000, "maxiter": 5000}
    wanted = optimize.minimize(lambda at: -printed_likelihood(at, decay), start, method="Nelder-Mead", options=options)
    found = fit(model=sb.CrossRatio(max_distance=2.5, decay=decay), std_errors="naive")
    assert found.converged
    np.testing.assert_allclose(np.r_[found.params, found.spatial.estimate], wanted.x, atol=1e-5)
    assert found.loglik == pytest.approx(-wanted.fun, abs=1e-6)


def test_independence_with_equal_weights_is_logistic_regression():
    table = TABLE.assign(shift=np.linspace(-1, 1, len(TABLE)))
    found = fit(table, model=sb.CrossRatio(max_distance=np.inf), fixed={"alpha": 0}, offset="shift", replicates=400)
    wanted = sm.GLM(table.z, design(table), sm.families.Binomial(), offset=table["shift"]).fit(tol=1e-12)
    np.testing.assert_allclose(found.params, wanted.params, atol=1e-6)
    np.testing.assert_allclose(found.bse, wanted.bse, rtol=0.15)
    assert found.spatial.loc["alpha"].tolist() == [0, 0, 0, 0]


@pytest.mark.parametrize("decay", DECAYS)
def test_units_origin_and_row_order_do_not_matter(decay):
    model = sb.CrossRatio(decay=decay)
    base = fit(TABLE, "z ~ a + I(year - 2010)", model, replicates=20)
    moved = TABLE.assign(x=TABLE.x * 1000 + 5e6, y=TABLE.y * 1000 + 5e6).sample(frac=1, random_state=0)
    lengths = ["alpha"] if decay == "inverse" else ["range"]
    assert_same_fit(base, fit(moved, "z ~ a + I(year - 2010)", model, replicates=20), unit=1000, lengths=lengths)
    raw = fit(TABLE, "z ~ a + year", model, replicates=20)
    np.testing.assert_allclose(raw.params.iloc[1:], base.params.iloc[1:], rtol=1e-5)
    np.testing.assert_allclose(raw.bse.iloc[1:], base.bse.iloc[1:], rtol=1e-3)
    pd.testing.assert_frame_equal(raw.predict(TABLE, marginal=True), base.predict(TABLE, marginal=True), rtol=1e-3)


@pytest.mark.parametrize(
    "method, words",
    [("auto", "bootstrap"), ("simulation", "simulated"), ("hac", "HAC"), ("subsampling", "subsampling")],
)
def test_every_sandwich_is_named_and_far_wider_than_the_hessian(method, words):
    found, naive = fit(std_errors=method), fit(std_errors="naive")
    assert words in found.summary().facts["Std errors"]
    assert found.bse["Intercept"] > 3 * naive.bse["Intercept"] and found.bse["a"] > naive.bse["a"]
    assert found.criterion > -2 * found.loglik + 2 * 3
    pd.testing.assert_series_equal(found.params, naive.params)


def test_repeated_sites_are_floored_and_counted():
    table = pd.concat([TABLE, TABLE[:5].assign(z=1 - TABLE.z[:5]), TABLE[5:9].assign(x=TABLE.x[5:9] + 1e-8)])
    found = fit(table, std_errors="hac")
    distance = cdist(TABLE[["x", "y"]], TABLE[["x", "y"]])
    floor = np.median(np.sort(distance)[:, 1]) / 2
    between = cdist(table[["x", "y"]], table[["x", "y"]])
    close = np.sum((between > 1e-6) & (between < floor)) // 2
    assert found.converged
    assert found.details["floored_pairs"] == 9 + close
    assert found.details["min_distance"] == pytest.approx(floor)
    assert f"apart: {9 + close}." in " ".join(found.summary().notes)


def test_trials_equal_their_expansion():
    rng = np.random.default_rng(0)
    grouped = TABLE[:60].assign(n=rng.integers(1, 4, 60))
    grouped["z"] = rng.binomial(grouped.n, 0.2 + 0.6 * grouped.z)
    single = grouped.loc[grouped.index.repeat(grouped.n)]
    single = single.assign(z=(single.groupby(level=0).cumcount() < single.z).astype(int))
    one, other = fit(grouped, trials="n", std_errors="naive"), fit(single, std_errors="naive")
    assert_same_fit(one, other)
    draws = one.simulate(50)
    assert np.all(draws.max(axis=0) <= grouped.n) and draws.max() == 3


def test_distance_of_independence():
    inverse = fit(std_errors="naive")
    assert np.exp(inverse.spatial.estimate["alpha"] / inverse.details["independence_distance"]) == pytest.approx(1.05)
    fixed = fit(model=sb.CrossRatio(2.5, decay="exponential"), fixed={"alpha": 2, "range": 1.5}, std_errors="naive")
    assert np.exp(2 * np.exp(-fixed.details["independence_distance"] / 1.5)) == pytest.approx(1.05)


@pytest.mark.parametrize("decay", DECAYS)
def test_independent_data_give_finite_intervals_that_hold_zero(decay):
    found = fit(TABLE.assign(z=np.random.default_rng(0).integers(0, 2, len(TABLE))), model=sb.CrossRatio(decay=decay))
    assert np.all(np.isfinite(found.spatial)) and np.all(np.isfinite(found.conf_int()))
    assert found.spatial.lower["alpha"] < 0 < found.spatial.upper["alpha"]


def test_simulation_has_the_stated_margins_and_cross_ratio():
    table = pd.DataFrame({"x": [0, 2, 5], "y": 0, "a": [0, 1, -1]})
    draws = sb.simulate(
        "~ a", table, coords=XY, model=sb.CrossRatio(), params=[-0.5, 1], spatial={"alpha": 3}, n=100_000
    )
    np.testing.assert_allclose(draws.mean(axis=0), special.expit(table.a - 0.5), atol=0.006)
    cells = pd.crosstab(draws[:, 0], draws[:, 1]).to_numpy()
    assert np.log(cells[0, 0] / cells[0, 1] * cells[1, 1] / cells[1, 0]) == pytest.approx(1.5, abs=0.06)


def test_sites_in_no_pair_are_reported():
    with pytest.warns(sb.DataWarning, match="no pair"):
        found = fit(model=sb.CrossRatio(max_distance=0.5), std_errors="naive")
    distance = cdist(TABLE[["x", "y"]], TABLE[["x", "y"]])
    assert found.details["unpaired_sites"] == np.sum(np.sort(distance)[:, 1] > 0.5)


@pytest.mark.parametrize(
    "name, formula, coords",
    [("gambia", "pos ~ age + netuse", XY), ("hemlock", "TSCA ~ MIN + MAX", ("long", "lat"))],
)
def test_real_data(real, name, formula, coords):
    table = real(name)
    found = sb.fit(formula, table, coords=coords, model=sb.CrossRatio(), std_errors="hac")
    plain = sm.formula.logit(formula, table).fit(disp=False)
    assert found.converged and found.spatial.lower["alpha"] > 0
    assert np.all(np.abs(found.params - plain.params) < 2 * found.bse)
    assert found.bse["Intercept"] > plain.bse["Intercept"]


@pytest.mark.parametrize("method", ["hac", "subsampling"])
@pytest.mark.parametrize("layout", ["plain", "stray", "two regions"])
def test_one_map_errors_are_the_logits_for_independent_data(method, layout):
    table = survey(400).assign(z=np.random.default_rng(1).integers(0, 2, 400))
    table["x"] += 1000 * {"plain": 0, "stray": table.index == 0, "two regions": table.index % 2}[layout]
    with pytest.warns(sb.DataWarning, match="far from all the rest") if layout == "stray" else nullcontext():
        found = fit(table, model=sb.CrossRatio(neighbors=150), fixed={"alpha": 0}, std_errors=method)
    # With alpha at 0, this is logistic regression in which each site's weight is its number of pairs.
    coords, X = table[["x", "y"]].to_numpy(), design(table)
    pairs = sb.likelihoods.find_pairs(coords, neighbors=150)
    weight, chance = np.bincount(np.r_[pairs.first, pairs.second]), special.expit(X @ found.params.to_numpy())
    inverse_hessian = np.linalg.inv(X.T * (weight * chance * (1 - chance)) @ X)
    scores = X * (weight * (table.z.to_numpy() - chance))[:, None]
    estimated = estimate_variability(method, scores, coords, inverse_hessian)
    np.testing.assert_allclose(found.bse**2, np.diag(inverse_hessian @ estimated.matrix @ inverse_hessian), rtol=1e-3)
    # One map's estimate is noisy, but its expectation is known. It is quadratic in the scores, so for independent
    # ones it is the sum of the estimates from each site's standard deviation alone. Only unequal weights bias it.
    alone = estimate_variability(method, np.diag(weight / 2), coords, np.eye(400), float(estimated.width))
    assert np.trace(alone.matrix) == pytest.approx(np.sum(weight**2) / 4, rel=0.03)
    assert estimated.df >= 5
    np.testing.assert_allclose(found.bse, 0.1, rtol=0.5)


def test_neighbours_are_locations_however_many_the_trials():
    table = TABLE[:30].assign(n=5, z=1 + 3 * TABLE.z)
    found = fit(table, model=sb.CrossRatio(neighbors=3), trials="n", std_errors="naive")
    linked = len(sb.likelihoods.find_pairs(table[["x", "y"]], neighbors=3).first)
    assert found.details["pairs"] == 25 * linked + 10 * 30


def test_events_that_never_meet_do_not_pass_as_converged():
    corners = [(TABLE.x * i + TABLE.y * j).argmax() for i in (-1, 1) for j in (-1, 1)]
    with pytest.warns(sb.ConvergenceWarning, match="No pair holds two yeses"):
        assert not fit(TABLE.assign(z=TABLE.index.isin(corners)), std_errors="naive").converged
