"""Simulating, predicting, validating and saving with groups, smooths, times and varying coefficients."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import special

import spatbin_jax as sb
from tests.support import XY

FORMULA = "z ~ s(a, k=5) + b + (b || vessel)"
STUDY = {"coords": XY, "trials": "n", "model": sb.SpatialLogit(), "method": "laplace"}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    stations = pd.DataFrame(rng.uniform(0, 10, (30, 2)), columns=XY)
    days = ("2018-06-01", "2019-06-01", "2021-06-01")
    table = pd.concat([stations.assign(day=day, turn=turn) for turn, day in enumerate(days)], ignore_index=True)
    # Each vessel sails in one year only, so a fold by time takes its vessels with it.
    vessel = 3 * table.turn + rng.integers(3, size=90)
    table = table.assign(a=rng.uniform(0, 6, 90), b=rng.normal(size=90), vessel=vessel, n=30)
    logit = np.sin(table.x / 1.5) + 0.8 * np.sin(table.y / 1.5 + 2 * table.turn) + np.sin(table.a)
    logit += rng.normal(0, 0.7, 9)[vessel] + table.b * rng.normal(0.5, 0.7, 9)[vessel]
    return table.assign(z=rng.binomial(30, special.expit(logit)))


@pytest.fixture(scope="module")
def fit(table):
    return sb.fit(FORMULA, table, time="day", **STUDY)


def test_a_grid_is_of_a_new_vessel_at_the_last_time(fit):
    grid = fit.grid(4)
    assert set(grid.day) == {pd.Timestamp("2021-06-01")} and set(grid.vessel) == {"(new)"}
    pd.testing.assert_frame_equal(fit.predict(grid), fit.predict(grid.assign(vessel=99, day="2021-06-01")))
    known = fit.predict(fit.grid(4, at={"vessel": 7}))
    narrow, wide = (special.logit(one.upper) - special.logit(one.lower) for one in (known, fit.predict(grid)))
    assert np.all(narrow < wide)
    assert fit.predict(fit.grid(4, at={"day": "2020-01-15"})).notna().all(axis=None)


@pytest.mark.filterwarnings("ignore:.*is extrapolated")
def test_effects_are_the_slopes_of_the_marginal_probability(fit, table):
    effects = fit.marginal_effects()
    assert set(effects.index) == {"a", "b"}
    for name in effects.index:
        up, down = (fit.predict(table.assign(**{name: table[name] + step}), marginal=True) for step in (1e-4, -1e-4))
        assert effects.estimate[name] == pytest.approx((up - down).probability.mean() / 2e-4, rel=1e-4)


def test_a_saved_fit_is_the_same_fit(fit, table, tmp_path):
    fit.save(tmp_path / "study.spatbin")
    again, new = sb.load(tmp_path / "study.spatbin"), table.iloc[::9].assign(day="2020-06-01")
    assert again.design == fit.design and again.model.structure == fit.design.structure
    pd.testing.assert_frame_equal(again.predict(new), fit.predict(new))
    pd.testing.assert_frame_equal(again.grid(3), fit.grid(3))


@pytest.mark.filterwarnings("ignore::spatbin_jax.ConvergenceWarning")
def test_folds_by_time_hold_out_whole_times_for_every_fit(fit, table):
    found = sb.cross_validate(fit, split="time")
    assert found.scheme == "3, of one time each" and found.predictions.fold.tolist() == (table.turn + 1).tolist()
    assert found.predictions[["spatial", "plain"]].stack().between(0, 1, "neither").all()
    lasting = sb.fit("z ~ a", table, **STUDY)
    ranks = sb.compare({"lasting": lasting, "timed": fit}, by="cv", split="time")
    assert ranks.log_loss["timed"] == pytest.approx(found.scores.log_loss["spatial"])
    assert ranks.log_loss["lasting"] == pytest.approx(
        sb.cross_validate(lasting, folds=table.turn).scores.log_loss.iloc[0]
    )
    with pytest.raises(sb.InputError, match="needs a fit with `time`"):
        sb.cross_validate(lasting, split="time")
    with pytest.raises(sb.InputError, match=r"Without fold 1 \(day 2018-06-01 to 2019-06-01\) only one time"):
        sb.cross_validate(fit, split="time", folds=2)


def test_simulation_draws_the_groups_and_takes_a_smooth_as_given(table):
    options = {"coords": XY, "trials": "n", "model": sb.SpatialLogit(), "n": 400}
    many, spatial = table.assign(n=100_000), {"variance": 1e-6, "range": 1.0, "variance[vessel]": 0.25}
    params = {"Intercept": -0.5, "s(a)": 0.3, "s(a).1": 0.0}
    logits = special.logit(
        sb.simulate("~ s(a, k=3) + (1 | vessel)", many, params=params, spatial=spatial, **options) / 1e5
    )
    effects = pd.DataFrame(logits.T).sub(0.3 * (table.a - table.a.mean()) - 0.5, axis=0).groupby(table.vessel)
    assert effects.std().max(axis=None) < 0.03
    # Four standard errors, for 3,600 draws.
    assert np.mean(effects.mean().to_numpy() ** 2) == pytest.approx(0.25, abs=4 * 0.25 * (2 / 3600) ** 0.5)
    with pytest.raises(sb.InputError, match=r"Intercept, s\(a\), s\(a\).1. A smooth is not drawn"):
        sb.simulate("~ s(a, k=3) + (1 | vessel)", many, params=[0, 1], spatial=spatial, **options)
    with pytest.raises(sb.InputError, match=r"needs a value for variance\[time\], range\[time\]"):
        sb.simulate("~ (1 | vessel)", many, params=[0], spatial=spatial, time="day", **options)


def test_other_models_say_which_take_these_terms(table):
    with pytest.raises(sb.InputError, match="SpatialProbit and SpatialLogit"):
        sb.fit("z ~ (1 | vessel)", table, coords=XY, trials="n", model=sb.CrossRatio())


def test_the_command_line_takes_them(fit, table, spatbin):
    table.to_csv("hauls.csv", index=False)
    roles = ("--coords", "x,y", "--trials", "n", "--time", "day", "--model", "logit")
    code, out, err = spatbin(
        "fit", "hauls.csv", FORMULA, *roles, "--method", "laplace", "--save", "f.spatbin", "--json"
    )
    assert code == 0 and json.loads(out)["loglik"] == pytest.approx(fit.loglik), err
    out = spatbin("predict", "f.spatbin", "hauls.csv")[1]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out)).probability, fit.predict(table).probability, rtol=1e-5)
    code, _, err = spatbin("predict", "f.spatbin", "--grid", "3", "--at", "day=2020-06-01")
    assert code == 0 and "vessel = (new)" in err and "day = 2020-06-01." in err
    assert json.loads(spatbin("cv", "f.spatbin", "--split", "time", "--json")[1])["scheme"] == "3, of one time each"
    spatial = {
        "variance": 1,
        "range": 2,
        "variance[b|vessel]": 1,
        "variance[time]": 1,
        "range[time]": 2,
        "rho[time]": 0.5,
    }
    stated = ("--params", "0", "--spatial", ",".join(f"{name}={value}" for name, value in spatial.items()))
    out = spatbin("simulate", "hauls.csv", "~ (0 + b | vessel)", *roles, "--temporal", "ar1", *stated)[1]
    options = {"coords": XY, "trials": "n", "time": "day", "model": sb.SpatialLogit(temporal="ar1")}
    expected = sb.simulate("~ (0 + b | vessel)", table, params=[0], spatial=spatial, **options)
    np.testing.assert_array_equal(pd.read_csv(io.StringIO(out)).sim_1, expected[0])
    code, _, err = spatbin("fit", "hauls.csv", "z ~ 1", *roles[:4], "--time", "n")
    assert code == 2 and "Leave out --time" in err
