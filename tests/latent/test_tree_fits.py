"""Fits on a tree, against dense fits of the same data."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.latent.fitting import refining, short_range
from spatbin_jax.latent.tree import planning
from tests.support import XY, central_difference, lattice

LOGIT = sb.SpatialLogit()


def strong_field(count, seed, trials=1, effect=lambda a: 0.5 * a):
    rng = np.random.default_rng(seed)
    coords = rng.random((count, 2))
    field = np.linalg.cholesky(3 * np.exp(-cdist(coords, coords) / 0.2)) @ rng.normal(size=count)
    table = pd.DataFrame(coords, columns=XY).assign(a=rng.uniform(-2, 2, count))
    return table.assign(n=trials, z=rng.binomial(trials, special.expit(field + effect(table.a) - 0.5)))


def fitted(table, method, formula="z ~ a", model=LOGIT, **options):
    return sb.fit(formula, table, coords=XY, model=model, method=method, **options)


@pytest.fixture(scope="module")
def table():
    return strong_field(500, seed=0)


@pytest.fixture(scope="module")
def pair(table):
    return fitted(table, "blocks", priors=True), fitted(table, "ep", priors=True)


@pytest.fixture(scope="module")
def new():
    return pd.DataFrame(np.random.default_rng(1).uniform(-0.05, 1.05, (400, 2)), columns=XY).assign(a=0.0)


def assert_close(tree, dense):
    assert tree.converged and tree.estimate.choices.tree.widths
    assert np.all(np.abs(tree.params - dense.params) < 0.15 * dense.bse)
    np.testing.assert_allclose(tree.bse, dense.bse, rtol=0.05)
    assert np.all(np.abs(tree.spatial.estimate - dense.spatial.estimate) <= 0.25 * dense.spatial.std_error)
    assert abs(tree.loglik - dense.loglik) < 2


def assert_close_maps(pair, new):
    """In root mean square, and in the dense posterior's standard deviations."""
    tree, dense = (special.logit(fit.predict(new)) for fit in pair)
    spread = (dense.upper - dense.lower) / 3.92
    for column in tree:
        assert np.sqrt(np.mean(((tree[column] - dense[column]) / spread) ** 2)) < 0.1


def test_estimates_and_intervals_are_the_dense_ones(pair):
    tree, dense = pair
    assert_close(tree, dense)
    assert tree.std_errors == dense.std_errors == "posterior"
    assert np.all((tree.conf_int() - dense.conf_int()).abs().max(axis=1) < 0.2 * dense.bse)
    np.testing.assert_allclose(tree.spatial[["lower", "upper"]], dense.spatial[["lower", "upper"]], rtol=0.15)


def test_predictions_and_joint_draws_are_the_dense_ones(pair, new):
    assert_close_maps(pair, new)
    tree, dense = (np.asarray(fit.sample(new, 2000)).mean(axis=1) for fit in pair)
    assert abs(tree.mean() - dense.mean()) < 0.15 * dense.std()
    assert tree.std() == pytest.approx(dense.std(), rel=0.1)


def test_a_map_has_no_step_at_any_cut(pair):
    line = pd.DataFrame({"x": np.linspace(0, 1, 20_001), "y": np.linspace(0.3, 0.45, 20_001), "a": 0.0})
    tree, dense = (special.logit(fit.predict(line)) for fit in pair)
    # One tree alone steps by a few hundredths at its cuts.
    assert (tree - dense).diff().abs().max().max() < 0.002


def test_the_fit_reports_its_own_error(pair):
    tree, dense = pair
    assert tree.check()["tree"].passed and "tree" not in dense.check().table.index
    assert 0 < tree.details["tree_estimate_error"] < 0.2
    assert "The tree has 16 leaves" in str(tree.summary())


def test_knots_that_prove_too_few_are_refined(table, pair, monkeypatch):
    monkeypatch.setattr(planning, "_FOR_LOGLIK", 10.0)
    monkeypatch.setattr(refining, "_MOST_LOGLIK_ERROR", 0.02)
    refined = fitted(table, "blocks")
    assert refined.estimate.choices.tree.widths[-1] > 24
    monkeypatch.setattr(refining, "_MOST_TREES", 1)
    coarse = fitted(table, "blocks")
    assert coarse.estimate.choices.tree.widths == (24, 24)
    assert refined.details["tree_loglik_error"] < coarse.details["tree_loglik_error"]


def test_turning_the_map_moves_no_coefficient(table, pair):
    turned = table.assign(x=0.8 * table.x + 0.6 * table.y, y=0.8 * table.y - 0.6 * table.x)
    assert np.all(np.abs(fitted(turned, "blocks", priors=True).params - pair[0].params) < 0.1 * pair[0].bse)


def test_a_smooth_is_integrated_at_the_root(new):
    curved = strong_field(500, seed=2, trials=2, effect=lambda a: np.sin(2 * a))
    tree, dense = (fitted(curved, method, "z ~ s(a)", trials="n") for method in ("blocks", "ep"))
    assert np.all(np.abs(tree.params - dense.params) < 0.15 * dense.bse) and abs(tree.loglik - dense.loglik) < 2
    # The dense search for a smooth only extrapolates its curvature, so the errors come from a fit that knows the curve.
    known = fitted(curved.assign(curve=np.sin(2 * curved.a)), "ep", "z ~ a + curve", trials="n")
    assert tree.bse["Intercept"] == pytest.approx(known.bse["Intercept"], rel=0.05)
    np.testing.assert_allclose(tree.spatial.std_error, known.spatial.std_error, rtol=0.1)
    assert tree.details["penalised_edf"]["s(a)"] == pytest.approx(dense.details["penalised_edf"]["s(a)"], abs=0.2)
    along = new.assign(a=np.linspace(-1.9, 1.9, len(new)))
    assert_close_maps((tree, dense), along)


@pytest.mark.parametrize("method", ["ep", "laplace"])
def test_the_pure_likelihood_is_the_one_that_was_maximised(method, x64):
    small = strong_field(150, seed=3, trials=4)
    fit = fitted(small, "blocks", model=sb.SpatialLogit(block_method=method), trials="n")
    loglik, params, data = fit.likelihood()
    vector, unravel = jax.flatten_util.ravel_pytree(params)
    both = jax.jit(jax.value_and_grad(lambda vector: loglik(unravel(vector), data)))
    value, gradient = both(vector)
    assert value == pytest.approx(fit.loglik, abs=0.01)
    assert np.all(np.abs(gradient * np.r_[fit.bse, fit.spatial.std_error[["range", "variance"]]]) < 0.1)
    moved = np.asarray(vector) * 1.2
    np.testing.assert_allclose(both(moved)[1], central_difference(lambda at: both(at)[0], moved), rtol=1e-4)


def test_only_a_field_far_finer_than_its_region_stays_in_conditional_blocks(monkeypatch):
    monkeypatch.setattr(short_range, "_FEWEST_LOCATIONS", 1000)
    rng, table = np.random.default_rng(4), lattice(45, 45).astype(float)
    for length, is_short in ((0.5, True), (10, False)):
        field = np.linalg.cholesky(0.3 * np.exp(-cdist(table, table) / length)) @ rng.normal(size=len(table))
        counts = table.assign(n=10, z=rng.binomial(10, special.expit(field)))
        fit = fitted(counts, "auto", "z ~ 1", trials="n")
        assert ("in conditional blocks" in fit.estimate.kind) == is_short
        assert fit.converged and fit.std_errors != "hac"


def test_a_tree_that_the_memory_cannot_hold_gives_way_to_blocks_and_says_so(table, monkeypatch):
    monkeypatch.setattr(planning, "usable_memory", lambda: 1e6)
    with pytest.warns(sb.ConvergenceWarning, match="fitted in conditional blocks"):
        assert fitted(table, "blocks").estimate.choices.tree is None


def test_with_a_nugget_of_one_it_is_ordinary_regression(table):
    fit = fitted(table, "blocks", model=sb.SpatialProbit(), fixed={"nugget": 1, "range": 1})
    wanted = sm.Probit(table.z, sm.add_constant(table.a)).fit(disp=False)
    np.testing.assert_allclose(fit.params, wanted.params, atol=1e-3)
    assert fit.loglik == pytest.approx(wanted.llf, abs=1e-3)
