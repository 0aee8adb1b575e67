from dataclasses import replace

import numpy as np
import pytest

import spatbin_jax as sb
from spatbin_jax.inference.sites import Sites
from spatbin_jax.results.checks.replicas import _thinned
from tests.support import field, quick_fit

TABLE = field()


def failed(fit):
    """The failures' names, having seen each one's remedy in the summary."""
    text = " ".join(str(fit.summary()).split())
    assert all(one.remedy and one.remedy in text for one in fit.check().failures)
    assert bool(fit.check()) == (not fit.check().failures)
    return {one.name for one in fit.check().failures}


@pytest.fixture(scope="module")
def sound():
    return quick_fit("probit", TABLE)


def test_a_sound_fit_passes(sound):
    assert list(sound.check().table.index) == ["convergence", "curvature", "bounds", "range", "events", "dependence"]
    assert not failed(sound) and sound.summary().facts["Checks"] == "all passed"


def test_an_unfinished_fit():
    with pytest.warns(sb.ConvergenceWarning):
        fit = quick_fit("probit", TABLE, max_steps=1)
    assert "convergence" in failed(fit) and fit.check()["dependence"].passed is None


def test_a_chequerboard_leaves_the_field_undetermined():
    assert "curvature" in failed(quick_fit("probit", TABLE.assign(z=(TABLE.x + TABLE.y) % 2)))


def test_a_sharp_boundary_has_no_nugget_and_no_end_to_its_range():
    assert {"bounds", "range"} <= failed(fit := quick_fit("probit", TABLE.assign(z=TABLE.x > 7)))
    assert "nugget" in fit.check()["bounds"].finding and "beyond the region" in fit.check()["range"].finding


def test_a_range_below_the_spacing(sound):
    short = replace(sound, estimate=replace(sound.estimate, details={"practical_range": 0.9}))
    assert failed(short) == {"range"} and "below the sites' spacing of 1." in short.check()["range"].finding


@pytest.mark.parametrize("rare", [0, 1])
def test_too_few_of_either_outcome(rare):
    table = TABLE.assign(z=np.where((TABLE.z == rare).cumsum() > 29, 1 - rare, TABLE.z))
    assert "events" in failed(quick_fit("probit", table))


@pytest.mark.parametrize(
    "name, fixed", [("probit", {"range": 0.01, "nugget": 0.5}), ("autologistic", {"association": 0})]
)
def test_dependence_that_the_model_was_denied(name, fixed):
    assert failed(quick_fit(name, TABLE.assign(z=TABLE.z | (TABLE.x < 4)), fixed=fixed)) == {"dependence"}


def test_many_trials_are_thinned_without_bias():
    coords = np.repeat(np.arange(10.0).reshape(5, 2), 2, axis=0)
    share, trials = np.linspace(0, 0.9, 10), np.tile([1e9, 3e9], 5)
    thin = _thinned(Sites(share * trials, trials, share[:, None], 0 * share, coords), np.random.default_rng(0))
    assert np.unique(thin.coords, axis=0, return_counts=True)[1].tolist() == [400] * 5
    assert np.isin(thin.X, share[1::2]).mean() == pytest.approx(0.75, abs=0.04)
    np.testing.assert_allclose(np.polyfit(thin.X[:, 0], thin.y, 1), [1, 0], atol=0.08)
