"""Groups as penalised coefficients, against the same groups in the covariance, where nothing is held fixed."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.latent.fitting import fitter
from spatbin_jax.latent.layout import placement
from spatbin_jax.latent.layout.batches import Batches
from tests.support import XY

FORMULA = "k ~ a + (1 | g)"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    coords, g = rng.uniform(0, 10, (300, 2)), rng.integers(15, size=300)
    field = np.linalg.cholesky(0.8 * np.exp(-cdist(coords, coords) / 1.5)) @ rng.normal(size=300)
    table = pd.DataFrame(coords, columns=list(XY)).assign(a=rng.normal(size=300), g=[f"g{one:02}" for one in g], n=4)
    return table.assign(k=rng.binomial(4, special.expit(0.5 * table.a + field + 0.8 * rng.normal(size=15)[g])))


@pytest.fixture(scope="module", params=[sb.SpatialLogit, sb.SpatialProbit])
def both(request, table):
    """Dense; and as one block, which makes the scattered group penalised and leaves all else the same."""
    study = {"coords": XY, "trials": "n", "priors": False}
    dense = sb.fit(FORMULA, table, model=request.param(), **study)
    return dense, sb.fit(FORMULA, table, model=request.param(block_size=300), **study)


def test_the_estimates_and_errors_agree(both):
    dense, penalised = both
    assert (
        not dense.estimate.choices.penalised_groups
        and penalised.estimate.choices.penalised_groups
        and penalised.converged
    )
    assert penalised.loglik == pytest.approx(dense.loglik, abs=0.2)
    assert np.all(np.abs(penalised.params - dense.params) < 0.15 * dense.bse)
    assert np.all(np.abs(penalised.spatial - dense.spatial).estimate < 0.15 * dense.spatial.std_error)
    np.testing.assert_allclose(penalised.bse, dense.bse, rtol=0.05)
    np.testing.assert_allclose(penalised.spatial.std_error, dense.spatial.std_error, rtol=0.1)


def test_the_levels_and_predictions_agree_and_a_new_level_is_less_sure(both, table):
    dense, penalised = both
    wanted, found = (fit.random_effects["g"] for fit in both)
    assert np.all(np.abs(found.estimate - wanted.estimate) < 0.15 * wanted.std_error)
    np.testing.assert_allclose(found.std_error, wanted.std_error, rtol=0.1)
    new = pd.concat([table[:40], table[:40].assign(g="unseen")], ignore_index=True)
    np.testing.assert_allclose(penalised.predict(new), dense.predict(new), atol=0.02)
    ends = special.logit(penalised.predict(new))
    width = (ends.upper - ends.lower).to_numpy()
    assert np.median(width[40:] / width[:40]) > 1.1


def test_a_penalised_fit_is_saved_checked_and_cross_validated(both, table, tmp_path):
    both[1].save(tmp_path / "fit")
    loaded = sb.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.predict(table), both[1].predict(table))
    assert loaded.check()["dependence"].passed and loaded.residuals().std() == pytest.approx(1, abs=0.15)
    scores = sb.cross_validate(loaded, folds=(table.g < "g03").to_numpy() + 2 * (table.g > "g11").to_numpy()).scores
    assert scores.log_loss["spatial"] < scores.log_loss["plain"]


def test_districts_that_the_field_could_stand_in_for_agree_with_the_dense_fit(table):
    """The field's variance then changes what the data say of the districts, and the search must follow that."""
    table = table.assign(g=(table.x // 3.4 * 3 + table.y // 3.4).astype(int))
    effects = np.random.default_rng(1).normal(size=9)
    table["k"] += np.random.default_rng(2).binomial(4, special.expit(1.5 * effects[table.g]))
    study = {"coords": XY, "trials": "n", "data": table.assign(n=8), "priors": False}
    dense, penalised = (sb.fit(FORMULA, model=sb.SpatialLogit(block_size=size), **study) for size in (None, 300))
    assert penalised.estimate.choices.penalised_groups and penalised.converged
    assert np.all(np.abs(penalised.spatial - dense.spatial).estimate < 0.15 * dense.spatial.std_error)
    np.testing.assert_allclose(penalised.spatial.std_error, dense.spatial.std_error, rtol=0.1)


def test_years_that_would_multiply_a_dense_fits_size_become_coefficients(table, monkeypatch):
    rng = np.random.default_rng(3)
    repeated = table[:120].merge(pd.DataFrame({"year": range(7), "effect": rng.normal(0, 0.6, 7)}), how="cross")
    repeated["k"] = rng.binomial(4, special.expit(special.logit((repeated.k + 1) / 6) + repeated.effect))
    study = {"data": repeated, "coords": XY, "trials": "n", "model": sb.SpatialLogit(), "method": "laplace"}
    small = sb.fit("k ~ a + (1 | year)", **study)
    monkeypatch.setattr(fitter, "_DENSE_WITH_TERMS", np.inf)
    whole = sb.fit("k ~ a + (1 | year)", **study)
    assert small.estimate.choices.penalised_groups and not whole.estimate.choices.penalised_groups
    assert small.loglik == pytest.approx(whole.loglik, abs=0.2)
    assert np.all(np.abs(small.params - whole.params) < 0.15 * whole.bse)
    assert np.all(np.abs(small.spatial - whole.spatial).estimate < 0.15 * whole.spatial.std_error)
    np.testing.assert_allclose(small.bse, whole.bse, rtol=0.05)


def test_years_stay_in_the_covariance_where_a_test_errs(table, monkeypatch):
    monkeypatch.setattr(fitter, "_DENSE_WITH_TERMS", 50)
    repeated = table[:30].merge(pd.DataFrame({"year": range(5)}), how="cross")
    model = sb.SpatialLogit(sensitivity=0.95)
    fit = sb.fit("k ~ a + (1 | year)", repeated, coords=XY, trials="n", model=model, method="ep")
    assert not fit.estimate.choices.penalised_groups


@pytest.mark.parametrize("trials", [1, 4])
def test_the_curvature_of_a_sparse_design_is_that_of_the_same_design_written_out(table, trials, monkeypatch):
    measured, pairs = Batches.curvature, []

    def both_ways(batches, term, params, X, *rest):
        pairs.append([measured(batches, term, params, design, *rest) for design in (X, X.toarray())])
        return pairs[-1][0]

    monkeypatch.setattr(Batches, "curvature", both_ways)
    data = table.assign(k=table.k if trials > 1 else table.k > 2, n=trials)
    sb.fit(FORMULA, data, coords=XY, trials="n", model=sb.SpatialLogit(block_neighbors=16))
    assert pairs
    for found, wanted in pairs:
        np.testing.assert_allclose(found.information, wanted.information, atol=1e-8)


def test_an_autocorrelation_that_cannot_be_computed_is_refused(table):
    study = {"coords": XY, "trials": "n", "time": "t", "model": sb.SpatialLogit(temporal="ar1")}
    daily = table.assign(t=2020 + table.index % 3 / 365)
    with pytest.raises(sb.InputError, match="above 0 and below 1"):
        sb.fit("k ~ s(a)", daily, fixed={"rho[time]": 0}, **study)
    with pytest.raises(sb.InputError, match="float32 needs a gap near 1"):
        sb.fit("k ~ a", daily, method="blocks", precision="float32", **study)


def test_temporal_without_times_asks_for_them(table):
    with pytest.warns(UserWarning, match="Name their column with `time`"):
        sb.fit("k ~ a", table[:50], coords=XY, trials="n", model=sb.SpatialLogit(temporal="ar1"))


def test_too_many_scattered_levels_are_refused_before_any_work(table, monkeypatch):
    monkeypatch.setattr(placement, "MOST_PENALISED", 10)
    with pytest.raises(sb.InputError, match=r"15 penalised coefficients \(15 for 'g'\), and the limit is 10"):
        sb.fit(FORMULA, table, coords=XY, trials="n", method="blocks")


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"method": "genz"}, "Use method='ep' or method='blocks'"),
        ({"method": "pairwise"}, "Use method='ep' or method='blocks'"),
        ({"model": sb.SpatialLogit(), "method": "em"}, "Use method='ep' or method='blocks'"),
        ({"model": sb.CrossRatio()}, "SpatialProbit and SpatialLogit do"),
    ],
)
def test_a_model_or_method_that_cannot_take_a_term_says_which_can(table, options, remedy):
    with pytest.raises(sb.InputError, match=remedy):
        sb.fit(FORMULA, table, coords=XY, trials="n", **options)
