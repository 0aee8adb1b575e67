import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.geometry.blocks import conditional_blocks
from spatbin_jax.inference.uncertainty import from_curvature
from spatbin_jax.inference.variability import hac_within
from spatbin_jax.latent import blocks, draws, prediction
from spatbin_jax.latent.field import Field
from tests.support import XY, survey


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
    options = {"coords": XY, "trials": "n"}
    wanted = sb.fit("z ~ a", table, model=kind(), method=dense, **options)
    for model in (kind(block_size=60), kind(block_size=16, block_neighbors=60)):
        found = sb.fit("z ~ a", table, model=model, **options)
        assert (found.method, found.converged) == ("blocks", True)
        assert found.loglik == pytest.approx(wanted.loglik, abs=1e-4)
        np.testing.assert_allclose((found.params - wanted.params) / wanted.bse, 0, atol=0.01)
        np.testing.assert_allclose(found.bse, wanted.bse, rtol=0.01)


def test_default_blocks_lie_near_the_dense_fit(monkeypatch):
    estimates_of_j = []

    def recorded(*arguments):
        estimates_of_j.append(hac_within(*arguments))
        return estimates_of_j[-1]

    monkeypatch.setattr(blocks, "hac_within", recorded)
    table = survey(1000, spread=0.05)
    found, wanted = (sb.fit("z ~ a", table, coords=XY, method=method) for method in ("blocks", "ep"))
    assert found.std_errors == "hac"
    # A shift of a quarter of a standard error, or errors 5% too small, cost a 95% interval about a point of coverage.
    assert np.all(np.abs(found.params - wanted.params) < 0.25 * wanted.bse)
    assert np.all(np.abs(found.spatial - wanted.spatial).estimate < 0.25 * wanted.spatial.std_error)
    inverse_hessian = from_curvature(found.estimate.optimum, found.estimate.space).covariance
    dense = wanted.estimate.uncertainty.covariance
    np.testing.assert_allclose(np.sqrt(np.diag(inverse_hessian) / np.diag(dense))[:2], 1, rtol=0.05)
    # J from 32 blocks is too noisy to compare with the dense fit, but its use can be checked exactly. Along the axes
    # in which H is the identity and J is diagonal, the variances are those of J, raised to at least 1.
    variances, axes = linalg.eigh(estimates_of_j[0].matrix, np.linalg.inv(inverse_hessian))
    covariance = axes * np.maximum(variances, 1) @ axes.T
    np.testing.assert_allclose(found.estimate.uncertainty.covariance, covariance, rtol=1e-6)
    assert np.all((found.bse > 0.95 * wanted.bse) & (found.bse < 1.4 * wanted.bse))


def test_hemlock_is_predicted_as_well_as_by_gpboost(real):
    table = real("hemlock")
    train, test = table[table.index % 4 != 3], table[table.index % 4 == 3]
    found = sb.fit("TSCA ~ MIN + MAX + SUP + WIP + AET + DEF", train, coords=("long", "lat"))
    chance = found.predict(test).probability
    assert (found.method, found.converged) == ("blocks", True)
    assert -np.log(np.where(test.TSCA, chance, 1 - chance)).mean() < 0.1942 + 0.002


def test_a_field_drawn_in_blocks_has_its_covariance(monkeypatch, x64):
    monkeypatch.setattr(draws, "_EXACT_UP_TO", 0)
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


def test_prediction_from_nearby_sites_is_near_that_from_all(monkeypatch):
    table = survey(700, spread=0.05)
    found, new = sb.fit("z ~ a", table[:600], coords=XY, method="blocks"), table[600:]
    wanted = found.predict(new)
    monkeypatch.setattr(prediction, "_DENSE_UP_TO", 0)
    np.testing.assert_allclose(found.predict(new), wanted, atol=0.01)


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
