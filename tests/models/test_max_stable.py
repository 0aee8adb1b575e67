import itertools

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax import likelihoods
from spatbin_jax.geometry.knots import place_knots
from spatbin_jax.geometry.surfaces import Geometry
from spatbin_jax.models.max_stable.dependence import pair_dependence
from spatbin_jax.models.max_stable.scores import log_cells, scores_of
from spatbin_jax.numerics.extremes import draw_log_positive_stable
from tests.support import XY, assert_same_fit, central_difference, design, lattice, survey

pytestmark = pytest.mark.usefixtures("x64")

KNOTS = (lattice(4, 4).to_numpy() - 1) / 3
EIGHT = survey(8).assign(x=lambda table: table.x / 10, y=lambda table: table.y / 10)
ONE_PAIR = likelihoods.Pairs(np.array([0]), np.array([1]), np.array([1.0]))
TRUTH = {"alpha": 0.4, "bandwidth": 0.8}


@pytest.fixture(scope="module")
def table():
    sites = survey(400)
    return sites.assign(
        z=sb.simulate("~ a", sites, coords=XY, model=sb.MaxStable(9), params=[-2, 0.5], spatial=TRUTH)[0]
    )


def fit(table, model=None, **options):
    return sb.fit("z ~ a", table, coords=XY, model=model or sb.MaxStable(9, neighbors=10), **options)


def test_gev_link():
    predictor = np.linspace(-9, 3, 25)
    for shape in (0.0, 1e-9, 3e-4, -3e-4, 0.3, -0.1):
        wanted = stats.genextreme.sf(-predictor, -shape)
        np.testing.assert_allclose(likelihoods.gev_probability(predictor, shape), wanted, rtol=1e-12)
    assert likelihoods.gev_probability(2.5, 0.5) == 1 and likelihoods.gev_probability(-2.5, -0.5) == 0
    assert likelihoods.gev_probability(np.array([-np.inf, np.inf]), -0.5).tolist() == [0, 1]
    slopes = jax.grad(likelihoods.gev_probability, argnums=(0, 1))
    assert slopes(2.5, 0.5) == slopes(-2.5, -0.5) == (0, 0)
    assert float(slopes(-1.0, 0.0)[1]) == pytest.approx(np.exp(-1 - np.exp(-1)) / 2)


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.99, 1.0])
def test_positive_stable_laplace_transform(alpha):
    logs = draw_log_positive_stable(alpha, 200_000, np.random.default_rng(0))
    for s in (0.01, 1, 5):
        values = np.exp(-s * np.exp(np.minimum(logs, 100)))
        assert abs(values.mean() - np.exp(-(s**alpha))) < 4 * values.std() / np.sqrt(len(values)) + 1e-12


def exact_absence(coords, predictors, alpha, bandwidth, nearest):
    """Equation (2), in mpmath: the probability of no event at any of these sites."""
    loadings = mpmath.zeros(len(KNOTS), 1)
    for distance, predictor in zip(cdist(coords, KNOTS), predictors, strict=True):
        kernel = {
            int(knot): mpmath.exp(-(mpmath.mpf(distance[knot] / bandwidth) ** 2) / 2)
            for knot in np.argsort(distance)[:nearest]
        }
        for knot, value in kernel.items():
            loadings[knot] += (value / sum(kernel.values()) * mpmath.exp(predictor)) ** (1 / mpmath.mpf(alpha))
    return mpmath.exp(-sum(value ** mpmath.mpf(alpha) for value in loadings))


def pair_cells(coords, predictors, alpha, bandwidth, nearest):
    found = []
    for y in itertools.product([0, 1], repeat=2):
        data = likelihoods.max_stable_data(y, np.eye(2), coords, KNOTS, nearest=nearest)
        params = {"beta": np.asarray(predictors), "alpha": alpha, "bandwidth": bandwidth}
        found.append(
            np.exp(likelihoods.max_stable_pairwise(params, likelihoods.max_stable_pairwise_data(data, ONE_PAIR)))
        )
    return np.array(found)


@pytest.mark.parametrize("nearest", [5, 16])
def test_pair_cells_against_mpmath(nearest):
    rates = [(-9.21, -9.21), (-9.21, -8.0), (-7.0, -9.21), (0.5, -1.0)]
    for alpha, gap, predictors in itertools.product([0.05, 0.3, 0.99], [0, 0.01, 0.2, 0.8], rates):
        coords = np.array([[0.11, 0.4], [0.11 + gap, 0.4 + gap / 3]])
        with mpmath.workdps(60):
            neither, first, second = (
                exact_absence(coords[rows], np.array(predictors)[rows], alpha, 0.15, nearest)
                for rows in ([0, 1], [0], [1])
            )
            wanted = np.array([neither, first - neither, second - neither, 1 - first - second + neither], float)
        found = pair_cells(coords, predictors, alpha, 0.15, nearest)
        np.testing.assert_allclose(found, wanted, rtol=1e-8)
        assert np.all(found > 0) and found.sum() == pytest.approx(1, abs=1e-14)


def eight(y, nearest=4):
    return likelihoods.max_stable_data(y, design(EIGHT), EIGHT[["x", "y"]], KNOTS, nearest=nearest)


def test_exact_likelihood_sums_to_one_and_matches_simulation_and_the_pair_cells():
    spatial, model = {"alpha": 0.35, "bandwidth": 0.25}, sb.MaxStable(KNOTS, nearest=16)
    params, outcomes = {"beta": np.array([-0.7, 0.4]), **spatial}, np.array(list(itertools.product([0, 1], repeat=8)))
    chances = np.exp(
        [likelihoods.max_stable_exact(params, likelihoods.max_stable_exact_data(eight(y, 16))) for y in outcomes]
    )
    assert chances.sum() == pytest.approx(1, abs=1e-11)
    draws = sb.simulate("~ a", EIGHT, coords=XY, model=model, params=params["beta"], spatial=spatial, n=100_000)
    counts, common = np.bincount(draws @ 2 ** np.arange(8)[::-1], minlength=256), chances > 1e-4
    seen, expected = (np.r_[values[common], values[~common].sum()] for values in (counts, chances * len(draws)))
    assert stats.chisquare(seen, expected).pvalue > 1e-3
    cells = pair_cells(EIGHT[["x", "y"]][:2].to_numpy(), design(EIGHT)[:2] @ params["beta"], 0.35, 0.25, 16)
    np.testing.assert_allclose(cells, chances.reshape(4, -1).sum(axis=1), rtol=1e-10)


def test_exact_likelihood_of_separate_groups_against_mpmath():
    y, coords, predictors = np.array([1, 1, 0, 1, 1, 0, 1, 0]), EIGHT[["x", "y"]].to_numpy(), design(EIGHT) @ [-3, 0.4]
    data = likelihoods.max_stable_exact_data(eight(y, 2))
    assert len(data.knots) > 1
    with mpmath.workdps(60):
        wanted = 0
        for chosen in itertools.product([False, True], repeat=5):
            rows = np.r_[np.flatnonzero(y == 0), np.flatnonzero(y)[list(chosen)]]
            wanted += (-1) ** sum(chosen) * exact_absence(coords[rows], predictors[rows], 0.2, 0.3, 2)
        wanted = float(mpmath.log(wanted))
    found = likelihoods.max_stable_exact({"beta": np.array([-3, 0.4]), "alpha": 0.2, "bandwidth": 0.3}, data)
    assert float(found) == pytest.approx(wanted, abs=1e-8)
    crowded = likelihoods.max_stable_exact_data(eight(np.ones(8), 16))
    assert np.isnan(
        likelihoods.max_stable_exact({"beta": np.array([-7.0, 0]), "alpha": 1.0, "bandwidth": 0.3}, crowded)
    )


@pytest.mark.parametrize("method", ["pairwise", "exact"])
def test_derivatives_against_differences(method):
    data = eight([1, 0, 0, 1, 1, 0, 0, 0])
    pairs = likelihoods.find_pairs(EIGHT[["x", "y"]], neighbors=3)
    data = (
        likelihoods.max_stable_exact_data(data)
        if method == "exact"
        else likelihoods.max_stable_pairwise_data(data, pairs)
    )

    def value(theta):
        params = {"beta": theta[:2], "alpha": theta[2], "bandwidth": theta[3], "shape": theta[4]}
        return getattr(likelihoods, f"max_stable_{method}")(params, data)

    theta, both = np.array([-1.5, 0.4, 0.3, 0.2, 0.0]), jax.jit(jax.value_and_grad(value))
    np.testing.assert_allclose(both(theta)[1], central_difference(lambda at: both(at)[0], theta), rtol=1e-6)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(value))(theta), central_difference(lambda at: both(at)[1], theta), rtol=1e-5, atol=1e-6
    )
    assert both(np.array([-1.5, 0, 0.3, 0.2, -0.9]))[0] == -np.inf


def test_kappa_tends_to_chi():
    data, pairs, gaps = eight(np.zeros(8), 16), likelihoods.find_pairs(EIGHT[["x", "y"]], neighbors=3), []
    for intercept in (-1.0, -4, -12):
        found = pair_dependence({"beta": np.array([intercept, 0]), "alpha": 0.3, "bandwidth": 0.2}, data, pairs)
        gaps.append(np.abs(found["kappa"] - found["chi"]).max())
    weights = special.softmax(-(cdist(EIGHT[["x", "y"]], KNOTS) ** 2) / 0.08, axis=1) ** (1 / 0.3)
    np.testing.assert_allclose(
        found["extremal_coefficient"], np.sum((weights[pairs.first] + weights[pairs.second]) ** 0.3, axis=1)
    )
    assert gaps[0] > 10 * gaps[1] and gaps[2] < 1e-5


def test_independence_is_the_complementary_log_log(table):
    model = sb.MaxStable(9, max_distance=np.inf)
    found = fit(table[:80], model, fixed={"alpha": 1, "bandwidth": 1}, std_errors="naive")
    wanted = sm.GLM(table.z[:80], design(table[:80]), sm.families.Binomial(sm.families.links.CLogLog())).fit(tol=1e-12)
    np.testing.assert_allclose(found.params, wanted.params, atol=1e-5)


def test_pairwise_fit_and_its_dependence_plot(table):
    found = fit(table)
    assert found.converged and found.std_errors == "simulation"
    assert np.all(np.abs(found.spatial.estimate - pd.Series(TRUTH)) < 3 * found.spatial.std_error)
    moved = table.assign(x=table.x * 1000 + 5e6, y=table.y * 1000 + 5e6).sample(frac=1, random_state=0)
    assert_same_fit(found, fit(moved), unit=1000, lengths=["bandwidth"])
    dependence = sb.extremal_dependence(found, bins=1, max_distance=1)
    i, j = np.nonzero((cdist(table[["x", "y"]], table[["x", "y"]]) <= 1) & ~np.eye(len(table), dtype=bool))
    assert dependence.table.empirical_kappa[0] == pytest.approx(np.corrcoef(table.z[i], table.z[j])[0, 1])
    assert len(dependence.plot().axes) == 3
    stated, free = (
        fit(table, sb.MaxStable(9, 0.2, neighbors=10), std_errors="naive"),
        fit(table, sb.MaxStable(9, "estimate", neighbors=10), std_errors="naive"),
    )
    assert free.converged and free.loglik >= max(stated.loglik, found.loglik) and stated.loglik != found.loglik
    # Within the data, all links give much the same probability, however uncertain the shape.
    at_middle = [one.predict(table[:1].assign(a=0), marginal=True).iloc[0] for one in (fit(table, free.model), found)]
    np.testing.assert_allclose(*at_middle, rtol=0.3)


def test_exact_refuses_and_names_the_other_methods(table):
    with pytest.raises(sb.InputError, match=r"too many.*'pairwise' or method='mcmc'"):
        fit(table, sb.MaxStable(9), method="exact")
    scattered = lattice(30, 30).assign(z=lambda cells: (cells.x % 8 == 3) & (cells.y % 10 == 3))
    with pytest.raises(sb.InputError, match=r"cancels.*'pairwise' or method='mcmc'"):
        sb.fit("z ~ 1", scattered, coords=XY, model=sb.MaxStable(4), method="exact")


def test_knots_on_a_strip_and_in_the_wrong_units(table):
    assert fit(table.assign(x=60 * table.x), std_errors="naive").details["knots"].shape == (81, 2)
    for model, method in ((sb.MaxStable(KNOTS / 100), "auto"), (sb.SpatialLogit(knots=KNOTS + 500), "mcmc")):
        with pytest.raises(sb.InputError, match="units and order"):
            fit(table, model, method=method)


def test_default_knots_follow_the_sites():
    turn = np.random.default_rng(0).uniform(0, 2 * np.pi, 3000)
    ring = np.column_stack([np.cos(turn), np.sin(turn)]) * np.linspace(0.9, 1, 3000)[:, None]
    knots = place_knots(ring, Geometry.PLANE, None, 200)
    assert 150 < len(knots) <= 200 and np.linalg.norm(knots, axis=1).min() > 0.8
    np.testing.assert_allclose(place_knots(ring * 1000 + 5e6, Geometry.PLANE, None, 200), knots * 1000 + 5e6)


@pytest.mark.parametrize(
    "options", [{"knots": 1}, {"knots": [[0, 0], [0, 0]]}, {"knots": 1000}, {"shape": "free"}, {"nearest": 0}]
)
def test_bad_options(options):
    with pytest.raises(sb.InputError, match=next(iter(options))):
        sb.MaxStable(**options)


def test_tabled_scores_are_the_gradients_of_the_pairwise_likelihood():
    sites, rng = survey(90), np.random.default_rng(0)
    coords, theta = sites[["x", "y"]].to_numpy() / 10, np.array([-1.0, 0.4, 0.5, 0.2])
    data, pairs = (
        likelihoods.max_stable_data(sites.z, design(sites), coords, KNOTS),
        likelihoods.find_pairs(coords, max_distance=0.6),
    )
    weights, responses = rng.uniform(size=len(pairs.first)), rng.integers(2, size=(3, 90))
    paired = likelihoods.max_stable_pairwise_data(data, pairs, weights=weights)

    def of_vector(function):
        return lambda at, data: function({"beta": at[:2], "alpha": at[2], "bandwidth": at[3]}, data)

    gradient = jax.jit(jax.grad(of_vector(likelihoods.max_stable_pairwise)))
    found = scores_of(responses, of_vector(log_cells), theta, data, pairs, weights).scores
    assert len(weights) > 2048  # more than one piece
    np.testing.assert_allclose(found, [gradient(theta, paired.with_response(y)) for y in responses], rtol=1e-7)


def test_few_pockets_widen_the_intervals(table):
    found = fit(table)
    alpha, critical = found.spatial.loc["alpha"], stats.t.ppf(0.975, found.df.iloc[0])
    assert 4 <= found.df.iloc[0] < 60
    assert alpha.upper >= min(alpha.estimate + 0.999 * critical * alpha.std_error, 1)
