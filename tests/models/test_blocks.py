import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.geometry.blocks import conditional_blocks
from spatbin_jax.inference.uncertainty import from_curvature
from spatbin_jax.latent.covariance import draws
from spatbin_jax.latent.covariance.field import Field
from tests.support import XY, in_conditional_blocks, survey


def test_blocks_hold_each_site_once_and_condition_on_the_closest_earlier_ones():
    coords = np.random.default_rng(0).uniform(size=(1000, 2))
    own, near = conditional_blocks(coords, 16, 20)
    assert sorted(own[own >= 0]) == list(range(1000)) and np.all(near[0] == -1)
    shares = []
    for row in range(2, len(own)):
        earlier = own[:row][own[:row] >= 0]
        closest = earlier[np.argsort(cdist(coords[earlier], coords[own[row][own[row] >= 0]]).min(axis=1))[:20]]
        assert set(near[row]) <= set(earlier) and len(set(near[row])) == 20
        shares.append(np.isin(near[row], closest).mean())
    assert np.mean(shares) > 0.95


@pytest.mark.parametrize("kind, dense", [(sb.SpatialProbit, "ep"), (sb.SpatialLogit, "laplace")])
def test_blocks_given_everything_before_them_are_the_dense_method(kind, dense):
    table = survey(60)
    table = pd.concat([table, table[:9]]).assign(
        n=3, z=lambda rows: np.random.default_rng(0).binomial(3, 0.2 + 0.6 * rows.z)
    )
    options = {"coords": XY, "trials": "n", "priors": False}
    wanted = sb.fit("z ~ a", table, model=kind(), method=dense, **options)
    same = {"block_method": dense} if kind is sb.SpatialLogit else {}
    for model in (kind(block_size=60, **same), kind(block_size=16, block_neighbors=60, **same)):
        found = sb.fit("z ~ a", table, model=model, **options)
        assert (found.method, found.converged) == ("blocks", True)
        assert found.loglik == pytest.approx(wanted.loglik, abs=1e-4)
        np.testing.assert_allclose((found.params - wanted.params) / wanted.bse, 0, atol=0.01)
        np.testing.assert_allclose(found.bse, wanted.bse, rtol=0.01)


def test_conditional_blocks_lie_near_the_dense_fit():
    table = survey(1000, spread=0.05)
    with in_conditional_blocks():
        found, wanted = (sb.fit("z ~ a", table, coords=XY, method=method) for method in ("blocks", "ep"))
    assert found.std_errors == "hac"
    # A shift of a quarter of a standard error, or errors 5% too small, cost a 95% interval about a point of coverage.
    assert np.all(np.abs(found.params - wanted.params) < 0.25 * wanted.bse)
    assert np.all(np.abs(found.spatial - wanted.spatial).estimate < 0.25 * wanted.spatial.std_error)
    inverse_hessian = from_curvature(found.estimate.optimum, found.estimate.space).covariance
    dense = wanted.estimate.uncertainty.covariance
    np.testing.assert_allclose(np.sqrt(np.diag(inverse_hessian) / np.diag(dense))[:2], 1, rtol=0.05)
    assert np.all((found.bse > 0.95 * wanted.bse) & (found.bse < 1.15 * wanted.bse))
    assert found.loglik == pytest.approx(wanted.loglik, abs=1)


def test_on_pcod_blocks_tell_the_story_of_the_dense_fit(real):
    """The figures are those of method="ep", which takes minutes."""
    model = sb.SpatialLogit(smoothness=1)
    found = sb.fit("present ~ depth_scaled + depth_scaled2", real("pcod"), coords=("X", "Y"), model=model, priors=False)
    dense, errors = np.array([1.166, -2.312, -1.650]), np.array([0.446, 0.245, 0.144])
    assert found.method == "blocks" and found.loglik == pytest.approx(-1031.27, abs=2)
    assert np.all(np.abs(found.params - dense) < 0.25 * errors)
    np.testing.assert_allclose(found.bse, errors, rtol=0.1)


@pytest.mark.parametrize("kind", [sb.SpatialProbit, sb.SpatialLogit])
def test_hemlock_is_predicted_better_than_by_gpboost(real, kind):
    table = real("hemlock")
    train, test = table[table.index % 4 != 3], table[table.index % 4 == 3]
    found = sb.fit("TSCA ~ MIN + MAX + SUP + WIP + AET + DEF", train, coords=("long", "lat"), model=kind())
    chance = found.predict(test).probability
    assert (found.method, found.converged) == ("blocks", True)
    assert -np.log(np.where(test.TSCA, chance, 1 - chance)).mean() < 0.1915


def test_a_field_drawn_in_blocks_has_its_covariance(monkeypatch, x64):
    monkeypatch.setattr(draws, "_EXACT_UP_TO", 0)
    monkeypatch.setattr(draws, "_COARSEST", 40)
    coords = np.random.default_rng(0).uniform(size=(500, 2))
    drawn = Field(size="one").draw({"range": 0.1}, {"position": coords}, 20_000, np.random.default_rng(1))
    errors = np.cov(drawn.T) - np.exp(-cdist(coords, coords) / 0.1)
    assert np.abs(errors).max() < 0.08 and errors.std() < 0.01


def test_a_dense_method_past_the_memory_refuses_at_once():
    rng = np.random.default_rng(0)
    table = {"x": rng.random(200_000), "y": rng.random(200_000), "z": rng.random(200_000) < 0.3}
    with pytest.raises(sb.InputError, match=r"GB.*method='blocks'"):
        sb.fit("z ~ 1", table, coords=XY, model=sb.SpatialLogit(), method="laplace")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "blocks"},
        {"method": "blocks", "model": sb.SpatialLogit()},
        {"method": "pairwise", "model": sb.CrossRatio(), "std_errors": "hac"},
    ],
)
def test_float32_kernels_change_the_fit_by_little(options):
    table = survey(310)
    single, double = (sb.fit("z ~ a", table, coords=XY, precision=one, **options) for one in ("float32", "float64"))
    assert single.converged and 0 < abs(single.loglik - double.loglik) < 1e-5 * abs(double.loglik)
    np.testing.assert_allclose((single.params - double.params) / double.bse, 0, atol=0.02)
    np.testing.assert_allclose(single.bse, double.bse, rtol=0.05)


def test_float32_is_refused_where_it_would_not_be_used():
    with pytest.raises(sb.InputError, match="method='blocks' or method='pairwise'"):
        sb.fit("z ~ a", survey(50), coords=XY, precision="float32")


@pytest.mark.parametrize("reach", [30.0, 60.0, 300.0])
def test_ep_settles_in_a_block_whose_sites_nearly_always_agree(x64, reach):
    coords = np.random.default_rng(0).uniform(0, 8, (64, 2))
    data = sb.likelihoods.latent_data(np.ones(64), np.ones((64, 1)), coords)
    fields = np.linalg.cholesky(np.exp(-cdist(coords, coords) / reach)) @ np.random.default_rng(1).normal(
        size=(64, 40_000)
    )
    for level in (-0.5, 0.0, 0.5):
        found = sb.likelihoods.probit_ep({"beta": np.array([level]), "range": reach, "nugget": 1e-6}, data)
        # EP is known to understate such orthants, by up to a few tenths.
        assert -0.5 < found - np.log(np.mean(fields.min(axis=0) > -level)) < 0.02
