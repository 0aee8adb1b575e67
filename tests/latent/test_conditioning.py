"""Prediction from kept factors, patch by patch."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from spatbin_jax.geometry.patches import Patches
from spatbin_jax.latent.layout import kernels
from spatbin_jax.latent.posterior import conditioning, factors
from tests.support import XY, in_conditional_blocks, lattice, survey

TABLE = survey(1000, spread=0.05)


def with_choices(fit, **changes):
    return replace(fit, estimate=replace(fit.estimate, choices=replace(fit.estimate.choices, **changes)))


@pytest.fixture(scope="module", params=["probit", "logit by Laplace"])
def fit(request):
    model = sb.SpatialProbit() if request.param == "probit" else sb.SpatialLogit(block_method="laplace")
    with in_conditional_blocks():
        return sb.fit("z ~ a", TABLE[:900], coords=XY, model=model, method="blocks")


def test_patches_predict_as_all_the_data_do_from_cold(fit):
    wanted = with_choices(fit, in_blocks=False, factors=None).predict(TABLE[900:])
    np.testing.assert_allclose(fit.predict(TABLE[900:]), wanted, atol=0.01)


def test_a_large_fit_that_has_no_factors_finds_them(fit, monkeypatch):
    monkeypatch.setattr(factors, "DENSE_UP_TO", 0)
    np.testing.assert_allclose(
        with_choices(fit, factors=None).predict(TABLE[900:]), fit.predict(TABLE[900:]), atol=0.005
    )


def test_nothing_after_the_fit_solves_for_the_factors_again(fit, monkeypatch):
    for owner, name in ((kernels, "block_contributions"), (factors, "_solved"), (conditioning, "_matched")):
        monkeypatch.delattr(owner, name)
    assert fit.residuals().std() == pytest.approx(1, abs=0.1) and fit.check()["dependence"].passed


def test_a_prediction_does_not_depend_on_which_others_are_asked_for(fit):
    together = fit.predict(TABLE)
    for rows in (TABLE[3:4], TABLE[950:960], TABLE[::-7]):
        np.testing.assert_allclose(fit.predict(rows), together.loc[rows.index], atol=1e-8)


def test_a_transect_across_many_patches_has_no_seam(fit):
    """A jump would stay as large when the steps shrink, where a continuous curve's largest step shrinks with them."""
    line = pd.DataFrame({"x": np.linspace(0, 10, 40_001), "y": 5.3, "a": 0.0})
    local = fit.predict(line).to_numpy()
    departure = local - with_choices(fit, in_blocks=False).predict(line).to_numpy()
    assert np.abs(departure).max() > 1e-5
    assert np.abs(np.diff(departure, axis=0)).max() < 0.5 * np.abs(np.diff(departure[::8], axis=0)).max()


@pytest.mark.parametrize("positions", [TABLE[list(XY)].to_numpy(), lattice(31, 29).to_numpy(float)])
def test_a_patch_holds_its_core_once_and_a_sites_shares_sum_to_one(positions):
    patches = Patches(positions, 64, 192)
    for number, members in enumerate(patches.members):
        assert len(set(members)) == 192 and set(np.flatnonzero(patches.home == number)) <= set(members)
    new = np.r_[positions, positions + 0.5, [[1e3, -1e3]]]
    shares = patches.shares(new)
    np.testing.assert_allclose(np.bincount(shares.site, shares.weight), 1)
