import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.geometry.halving import halving_order, levels
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.approximations.engine import Engine
from spatbin_jax.latent.approximations.ep import EP
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.fitting import layouts
from spatbin_jax.latent.layout.data import by_unit
from spatbin_jax.latent.layout.merging import ERROR, Halves
from spatbin_jax.latent.observations.links import LOGIT, PROBIT
from tests.support import XY, central_difference


@pytest.mark.parametrize("count", [8, 9, 100, 1000, 1024])
def test_the_tree_halves_every_cell_and_knows_its_moments(count):
    rng = np.random.default_rng(count)
    positions, weights = rng.normal(size=(count, 2)) * [3, 1], rng.integers(1, 5, count).astype(float)
    order = halving_order(positions)
    assert sorted(order[order >= 0]) == list(range(count))
    for height, level in list(enumerate(levels(order, positions, weights)))[1:]:
        for number, cell in enumerate(order.reshape(-1, 1 << height)):
            members, (left, right) = cell[cell >= 0], (positions[half[half >= 0]] for half in np.split(cell, 2))
            assert abs(len(left) - len(right)) <= 1
            assert height == 1 or np.any(left.max(axis=0) <= right.min(axis=0) + 1e-4)
            centre = np.average(positions[members], axis=0, weights=weights[members])
            spread = np.average(np.sum((positions[members] - centre) ** 2, axis=1), weights=weights[members])
            np.testing.assert_allclose([*level.centre[number], level.spread[number]], [*centre, spread], atol=1e-12)


@pytest.fixture
def merged():
    """900 sites in 100 square cells."""
    rng = np.random.default_rng(0)
    coords = (np.argwhere(np.ones((30, 30))) + rng.random((900, 2))) / 30
    sites = Sites(1.0 * (rng.random(900) < 0.3), np.ones(900), np.ones((900, 1)), np.zeros(900), coords)
    cells = (coords // 0.1).astype(int) @ [10, 1]
    return coords, cells, by_unit(sites, (), cells)


def test_cells_have_nearly_the_covariance_of_their_averages(merged, x64):
    (coords, cells, data), params = merged, {"variance": 2.0, "range": 0.5}
    average = (cells == np.arange(100)[:, None]) / 9
    exact = average @ (2 * np.exp(-cdist(coords, coords) / 0.5)) @ average.T
    found, hidden = Field().matrix(params, data.inputs, data.inputs), Field().hidden(params, data.inputs)
    np.testing.assert_allclose(np.diag(found) + hidden, 2)
    assert np.abs(found - exact).max() < 0.2 * hidden.mean() and np.linalg.eigvalsh(found)[0] > 0


@pytest.mark.parametrize(("link", "size"), [(LOGIT, "variance"), (PROBIT, "nugget")])
def test_the_gradient_counts_the_variance_that_goes_to_the_link(merged, link, size, x64):
    data, engine = jax.device_put(merged[2]), Engine(link, Field(size=size), EP)

    @jax.jit
    @jax.value_and_grad
    def loglik(theta):
        return engine({"beta": theta[:1], size: theta[1], "range": theta[2]}, data, EP.cold(data))[0]

    at = np.array([-0.5, 0.6, 0.2])
    np.testing.assert_allclose(loglik(at)[1], central_difference(lambda x: loglik(x)[0], at, 1e-4), rtol=1e-4)


@pytest.fixture(scope="module")
def broad(large_survey):
    return large_survey(12_000, 0.15, 0.5, -2.5)


@pytest.fixture(autouse=True)
def merging_sooner(monkeypatch):
    monkeypatch.setattr(layouts, "_MERGED_ON_A_TREE", 4000)


def logit(table, **options):
    return sb.fit("z ~ a", table, coords=XY, model=sb.SpatialLogit(**options))


def test_a_broad_field_is_merged_to_the_stated_error_and_says_so(broad):
    found, apart = logit(broad[:10_000]), logit(broad[:10_000], merge=False)
    assert found.details["cells"] < 5000 and found.details["merging_error"] <= 2 * ERROR
    assert f"merged into {found.details['cells']:,} cells" in str(found.summary()) and "cells" not in apart.details
    assert np.all(np.abs(found.params - apart.params) < 0.5 * apart.bse)
    new = broad[10_000:]
    error, unmerged = (np.mean((fit.predict(new).probability - new.chance) ** 2) for fit in (found, apart))
    assert error < 1.05 * unmerged
    with pytest.warns(UserWarning, match="different cells"):
        sb.compare(found, apart)


def test_cells_that_were_cut_for_a_wrong_guess_are_cut_again(broad, monkeypatch):
    wanted = logit(broad[:10_000])
    monkeypatch.setattr(layouts.Layouts, "pilot", ({"variance": 0.02, "range": 1.0}, 1.0))
    found = logit(broad[:10_000])
    assert found.details["merging_error"] <= 2 * ERROR
    assert np.all(np.abs(found.spatial - wanted.spatial).estimate < 0.5 * wanted.spatial.std_error)


def test_a_merged_fit_is_saved_profiled_and_checked(broad, tmp_path):
    (fit := logit(broad[:10_000])).save(tmp_path / "fit")
    loaded = sb.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.predict(broad[-50:]), fit.predict(broad[-50:]))
    assert loaded.residuals().std() == pytest.approx(1, abs=0.03)
    heights = loaded.profile("range", [fit.spatial.estimate["range"] * 1.001]).table.loglik
    assert np.ptp(heights) < 0.02


def test_a_tight_cluster_does_not_pad_every_block_to_its_size():
    rng = np.random.default_rng(0)
    coords = np.r_[rng.random((4000, 2)), 0.5 + 1e-3 * rng.random((4000, 2))]
    data = by_unit(Sites(np.zeros(8000), np.ones(8000), np.ones((8000, 1)), np.zeros(8000), coords), ())
    sizes = np.bincount(Halves(data).cut(Field(), {"variance": 1.0, "range": 0.02}, np.full(8000, 0.1)))
    assert 1 < sizes.max() <= 5 * sizes.mean()


def test_a_ratio_alone_may_be_given_to_a_merged_fit(broad):
    fit = sb.fit("z ~ a", broad[:5000], coords=XY, model=sb.SpatialLogit(anisotropy=True), fixed={"ratio": 1.2})
    assert fit.converged and fit.details["merging_error"] <= 2 * ERROR
