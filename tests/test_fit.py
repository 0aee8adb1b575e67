import jax
import numpy as np
import optax
import pandas as pd
import polars
import pytest
from scipy import special

import spatbin_jax as sb
from tests.support import XY, assert_same_fit, survey

TABLE = survey()


def fit(table=TABLE, formula="z ~ a", **options):
    return sb.fit(formula, table, **{"coords": XY, "model": sb.CrossRatio(neighbors=8), "std_errors": "hac"} | options)


@pytest.fixture(scope="module")
def base():
    return fit()


def test_members_agree_with_each_other(base):
    assert list(base.params.index) == ["Intercept", "a"]
    assert (base.nobs, base.method, base.converged) == (150, "pairwise", True)
    np.testing.assert_allclose(np.diag(base.cov_params()), base.bse**2)
    assert base.conf_int(base.pvalues["a"]).lower["a"] == pytest.approx(0, abs=1e-6)
    at_zero = base.predict({"x": [1], "y": [1], "a": [0]}, level=0.9, marginal=True).iloc[0]
    np.testing.assert_allclose(special.logit(at_zero), [base.params.iloc[0], *base.conf_int(0.1).iloc[0]])


def test_fit_leaves_precision_as_it_was(base):
    assert not jax.config.jax_enable_x64


def test_every_kind_of_table(base, tmp_path):
    words = TABLE.assign(z=np.where(TABLE.z, "yes", "no"))
    words.to_csv(tmp_path / "table.csv", index=False)
    for table in (
        tmp_path / "table.csv",
        polars.from_pandas(TABLE),
        {name: TABLE[name].to_numpy() for name in TABLE},
    ):
        assert_same_fit(base, fit(table))


def test_degrees_give_distances_in_km(base):
    degrees = TABLE.assign(x=(TABLE.x / 111.195 + 359.95) % 360 - 180, y=TABLE.y / 111.195)
    found = fit(degrees, lonlat=True)
    np.testing.assert_allclose(found.spatial.estimate, base.spatial.estimate, rtol=1e-4)
    assert found.summary().facts["Distances"] == "km"


def test_simulations_follow_the_rows(base):
    draws = base.simulate(2000, seed=1)
    np.testing.assert_allclose(draws.mean(axis=0), base.predict(TABLE, marginal=True).probability, atol=0.05)
    np.testing.assert_array_equal(draws, base.simulate(2000, seed=1))


def test_a_users_optimiser_reaches_the_same_fit(base):
    assert_same_fit(base, fit(optimizer=optax.adam(0.3), max_steps=2000))


def test_an_unfinished_fit_warns_with_a_remedy():
    with pytest.warns(sb.ConvergenceWarning, match="Raise `max_steps`"):
        found = fit(max_steps=1)
    assert not found.converged
    assert "NOT CONVERGED" in str(found.summary())


def test_missing_values_are_counted_and_keep_their_place():
    gappy = TABLE.assign(a=TABLE.a.mask(TABLE.index == 3)).set_index(TABLE.index + 100)
    with pytest.warns(sb.DataWarning):
        found = fit(gappy)
        predicted = found.predict(gappy, marginal=True)
    assert found.summary().facts["Rows"].startswith("149 (1 more dropped")
    assert predicted.index[predicted.probability.isna()].tolist() == [103]


def test_users_text_stays_text():
    found = fit(TABLE.assign(soil=np.where(TABLE.a > 0, "<b>", "$a")), "z ~ soil")
    assert "&lt;b&gt;" in found.summary()._repr_html_() and "<b>" not in found.summary()._repr_html_()


def test_plot_shows_the_sites_and_the_dependence(base):
    map_axes, dependence = base.plot().axes
    assert sum(len(points.get_offsets()) for points in map_axes.collections) == len(TABLE)
    observed, fitted = (line.get_ydata() for line in dependence.lines[:2])
    assert observed[0] > observed[-1] and fitted[0] > fitted[-1]


def test_progress_only_when_asked_for_or_on_a_terminal(capsys):
    fit()
    assert capsys.readouterr() == ("", "")
    fit(progress=True)
    assert capsys.readouterr().err.count("Optimising") == 1


@pytest.mark.parametrize(
    "options, message",
    [
        ({"model": sb.CrossRatio}, "with the brackets"),
        ({"method": "ep"}, "method must be one of 'auto', 'pairwise'"),
        ({"fixed": {"range": 1}}, "spatial parameters are alpha"),
        ({"fixed": {"alpha": np.nan}}, "finite number"),
        ({"std_errors": "jackknife"}, "std_errors must be"),
        ({"replicates": 3}, "20 or more"),
        ({"optimizer": "adam"}, "optax"),
        ({"model": sb.CrossRatio(max_distance=1e-6)}, "Raise max_distance"),
        ({"table": TABLE.assign(x=0, y=0)}, "one location"),
        ({"formula": "~ a"}, "response"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sb.InputError, match=message):
        fit(**options)


@pytest.mark.parametrize("options", [{"max_distance": 0}, {"neighbors": 1.5}, {"decay": "cubic"}, {"min_distance": -1}])
def test_bad_model_options(options):
    with pytest.raises(sb.InputError, match=next(iter(options))):
        sb.CrossRatio(**options)


def test_simulate_takes_coefficients_by_name_and_names_what_is_missing():
    def draw(params, spatial):
        return sb.simulate("new ~ a", TABLE, coords=XY, model=sb.CrossRatio(), params=params, spatial=spatial)

    named = pd.Series({"a": 2.0, "Intercept": -1.0})
    np.testing.assert_array_equal(draw(named, {"alpha": 0.1}), draw([-1, 2], {"alpha": 0.1}))
    with pytest.raises(sb.InputError, match="each of: Intercept, a"):
        draw([1], {"alpha": 0.1})
    with pytest.raises(sb.InputError, match="value for alpha"):
        draw(named, {})


def test_simulate_refuses_gaps_rather_than_shift_the_rows():
    gappy = TABLE.assign(a=TABLE.a.mask(TABLE.index == 3))
    with pytest.warns(sb.DataWarning), pytest.raises(sb.InputError, match="cannot be simulated"):
        sb.simulate("~ a", gappy, coords=XY, model=sb.CrossRatio(), params=[0, 1], spatial={"alpha": 0.1})
