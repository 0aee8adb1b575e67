from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import spatbin_jax as sb
from spatbin_jax.inference.settings import Refit
from spatbin_jax.runtime.devices import computing
from spatbin_jax.validation.folds import FoldPlan
from tests.support import QUICK, XY, field, quick_fit

TABLE = field().assign(half=lambda table: np.where(table.x > 7, "east", "west"))


@pytest.fixture(scope="module")
def fit():
    return quick_fit("probit", TABLE)


@pytest.mark.parametrize("name", ["probit", "autologistic"])
def test_each_fold_is_predicted_by_a_fit_to_the_others(name):
    found = sb.cross_validate("z ~ a", TABLE, coords=XY, folds="half", **QUICK[name]).predictions
    for half, held in TABLE.groupby("half"):
        rest = TABLE[TABLE.half != half]
        plain = sm.Logit(rest.z, sm.add_constant(rest.a)).fit(disp=False).predict(sm.add_constant(held.a))
        np.testing.assert_allclose(found.plain[held.index], plain, atol=2e-4)
        np.testing.assert_allclose(
            found.spatial[held.index], quick_fit(name, rest).predict(held).probability, atol=1e-3
        )


def test_the_two_scale_grid_stays_where_it_was():
    parent = quick_fit("two-scale", TABLE)
    sites = parent.arrangement.sites
    held = sites.coords[:, 0] < 5
    with computing():
        part = parent.model.estimate(sites[~held], replace(parent.settings, refit=Refit(parent.estimate.choices)))
        found = [
            parent.model.predict(part, sites[~held], replace(sites[held], offset=np.full(56, offset)), 0.0, False)[0]
            for offset in (0, 1)
        ]
    assert (parent.details["grid_sites"], part.details["grid_sites"]) == (36, 30)
    # An offset acts on the Background alone, which tells the two kinds of cell apart.
    assert sorted(sites.coords[held][found[0] == found[1]].tolist()) == [[3, y] for y in range(3, 14, 2)]


def test_folds_may_be_dates_and_a_series_goes_by_its_index(fit):
    days = pd.to_datetime(TABLE.half.map({"east": "2020-05-01", "west": "2020-06-01"})).astype("datetime64[ns]")
    found = sb.cross_validate(replace(fit, index=fit.index.rename("fold")), folds=days[::-1])
    pd.testing.assert_frame_equal(found.scores, sb.cross_validate(fit, folds=TABLE.half.to_numpy()).scores)
    assert found.predictions.fold.tolist() == days.tolist() and "2020-05-01" in str(found)


def test_blocks_are_compact_and_even_and_follow_the_seed(fit):
    def labels(split, seed=0):
        return FoldPlan.of(5, split, None, seed, None).assign(fit)[0].reshape(14, 14)

    blocks, scattered = labels("blocks"), labels("random")
    assert np.mean(blocks[1:] == blocks[:-1]) > 0.55 and np.mean(scattered[1:] == scattered[:-1]) < 0.3
    assert np.ptp(np.bincount(blocks.ravel())[1:]) <= 5 and np.ptp(np.bincount(scattered.ravel())[1:]) <= 1
    assert np.all(blocks == labels("blocks")) and np.any(blocks != labels("blocks", 1))


def test_given_folds_skip_the_rows_that_were_dropped():
    with pytest.warns(sb.DataWarning):
        fit = quick_fit("probit", TABLE.assign(a=TABLE.a.mask(TABLE.index == 0)))
    assert FoldPlan.of(TABLE.half, "blocks", None, 0, None).assign(fit)[0].tolist() == TABLE.half[1:].tolist()


def test_the_summary_and_the_plot_show_the_scores():
    found = sb.cross_validate(quick_fit("probit", TABLE.assign(z=TABLE.z | (TABLE.x < 5))), split="random")
    assert found.scores.log_loss.spatial < found.scores.log_loss.plain and "better than plain" in str(found)
    assert np.average(found.folds.spatial, weights=found.folds.trials) == pytest.approx(found.scores.log_loss.spatial)
    assert f"{found.scores.auc.spatial:.4f}" in str(found)
    np.testing.assert_allclose(found.plot().axes[1].lines[1].get_ydata(), found.calibration.observed["spatial"])


def test_a_fold_that_does_not_converge_is_named(fit):
    with pytest.warns(sb.ConvergenceWarning, match="without fold 'west', 'east'"):
        found = sb.cross_validate(replace(fit, settings=replace(fit.settings, max_steps=1)), folds=TABLE.half)
    assert not found.converged and "Fold 'east' did NOT converge" in str(found)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"folds": 1}, "2 or more"),
        ({"folds": 500}, "as many locations"),
        ({"folds": "random"}, "use `split`"),
        ({"folds": [1, 2]}, "one label for each of the 196 rows"),
        ({"folds": TABLE.half.mask(TABLE.index == 2)}, "missing in data row 3 "),
        ({"folds": np.ones(196)}, "one fold"),
        ({"folds": TABLE.z}, "Without fold . there is no fit. The response 'z' is"),
        ({"blocks": 3}, "5 or more"),
        ({"blocks": 9, "split": "random"}, "Choose one way"),
        ({"method": "genz"}, "Leave out method"),
    ],
)
def test_refused_folds(fit, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.cross_validate(fit, **options)


def test_a_users_priors_are_not_quietly_replaced(fit):
    with pytest.raises(sb.InputError, match="does not keep its NumPyro priors"):
        sb.cross_validate(replace(fit, settings=replace(fit.settings, priors={"range": None})))
