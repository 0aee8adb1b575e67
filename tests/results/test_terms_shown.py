"""What users see of groups, smooths, times and varying coefficients."""

import html
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import spatbin_jax as sb
from spatbin_jax.cli.fit import _record
from spatbin_jax.cli.output import print_json
from spatbin_jax.plots import groups, report
from spatbin_jax.results.checks import checks
from tests.support import XY

STUDY = {"coords": XY, "trials": "hooks", "model": sb.SpatialLogit(), "method": "laplace"}
DATES = pd.to_datetime(["2018-06-01", "2019-06-01", "2021-06-01"])
# In an order that is not the sorted one, and with what HTML, matplotlib or a terminal might act on.
VESSELS = ["Zoe", "<b>Ann</b>", "$x^$", "Eve\x1b[2J", "Kim", "Bo"]
SHIFTS, SLOPES = np.array([-1.2, 0.9, 0.1, -0.4, 1.4, -0.8]), np.array([0.5, 0.6, -0.7, 0.0, -0.3, -0.1])


def caught(table, logit, rng):
    return table.assign(hooks=200, z=rng.binomial(200, special.expit(logit)))


@pytest.fixture(scope="module")
def hauls():
    rng = np.random.default_rng(0)
    stations = pd.DataFrame(rng.uniform(0, 100, (50, 2)), columns=list(XY))
    table = pd.concat([stations.assign(date=date) for date in DATES], ignore_index=True)
    vessel = rng.integers(6, size=150)
    table = table.assign(depth=rng.uniform(0, 300, 150), a=rng.normal(size=150), heat=rng.normal(size=150))
    logit = np.sin(table.x / 15) + 0.5 * np.sin(table.y / 15 + table.date.dt.year) + np.sin(table.depth / 60)
    logit += SHIFTS[vessel] + SLOPES[vessel] * table.a + table.heat * (0.3 + np.cos(table.y / 30))
    return caught(table.assign(vessel=np.array(VESSELS)[vessel]), logit, rng)


@pytest.fixture(scope="module")
def fit(hauls):
    options = STUDY | {"model": sb.SpatialLogit(temporal="ar1"), "time": "date"}
    return sb.fit("z ~ a + s(depth) + (a || vessel) + field(heat)", hauls, **options)


def drawn(axes):
    """The values on a map, without the cells that it leaves blank."""
    return np.sort(np.ma.masked_invalid(axes.collections[0].get_array()).compressed())


def test_penalised_coefficients_and_their_variance_are_not_shown(fit):
    covariance, summary = fit.cov_params(), fit.summary()
    for shown in (fit.params, fit.bse, fit.pvalues, fit.df, fit.conf_int(), covariance, covariance.T):
        assert sorted(shown.index) == ["Intercept", "a", "heat", "s(depth)"]
    assert set(fit.spatial.index) == set(fit.model.domains)
    assert "wiggliness" not in f"{summary}{fit.check()}" and "s(depth).1" not in str(summary)
    with pytest.raises(sb.InputError, match="must be one of"):
        fit.profile("wiggliness[s(depth)]")


def test_each_level_gets_its_own_intercept_and_slope(fit):
    (name, table), *others = fit.random_effects.items()
    assert name == "vessel" and not others and table.index.names == ["level", "term"]
    assert list(table) == ["estimate", "std_error", "lower", "upper"]
    for term, truth in (("Intercept", SHIFTS), ("a", SLOPES)):
        found = table.xs(term, level="term").loc[VESSELS]
        assert np.all((found.lower < truth) & (truth < found.upper))
        assert np.corrcoef(found.estimate, truth)[0, 1] > 0.98
    table["estimate"] = 0.0
    assert fit.random_effects["vessel"].estimate.all()


def test_a_curve_is_the_centred_truth(fit, hauls):
    curve = fit.smooths["s(depth)"]
    assert curve.index.name == "depth" and list(curve) == ["estimate", "std_error", "lower", "upper"]
    truth = np.sin(curve.index / 60) - np.sin(hauls.depth / 60).mean()
    assert np.all(np.abs(curve.estimate - truth) < 4 * curve.std_error) and curve.std_error.max() < 0.2
    assert np.all(curve.upper - curve.estimate >= 1.959 * curve.std_error)


def test_the_summary_and_the_json_describe_the_terms(fit, capsys):
    summary, edf = fit.summary(), fit.details["penalised_edf"]["s(depth)"] + 1
    assert summary.facts["Times"].startswith("3 in 'date', from 2018-06-01 to 2021-06-01")
    assert "one year apart" in summary.facts["Times"]
    lines = [line.split() for line in str(summary).splitlines()]
    assert ["vessel", "6"] in lines and ["s(depth)", f"{edf:.2f}", "9", "<0.0001"] in lines
    print_json(_record(fit))
    record = json.loads(capsys.readouterr().out)
    assert record["groups"] == {"vessel": {"levels": 6}}
    assert record["smooths"] == {
        "s(depth)": {"edf": pytest.approx(edf), "max_edf": 9, "p_value": pytest.approx(0, abs=1e-4)}
    }
    dates = ["2018-06-01", "2019-06-01", "2021-06-01"]
    assert record["times"] == {"column": "date", "values": dates, "temporal": "ar1", "unit": "years"}
    # The coefficient of heat and the times' fields are waves about as broad as the region, and the check says so.
    assert record["checks"]["terms"]["remedy"] == (
        "Let heat interact with the coordinates. Give each time an intercept in the formula, as a factor or a group."
    )


def test_the_plot_of_a_smooth_has_its_curve_and_its_data(fit, hauls):
    (axes,) = fit.plot("smooths").axes
    np.testing.assert_array_equal(axes.lines[-1].get_ydata(), fit.smooths["s(depth)"].estimate)
    np.testing.assert_allclose([tick[0, 0] for tick in axes.collections[-1].get_segments()], np.sort(hauls.depth))


def test_the_plot_of_groups_ranks_the_levels_and_keeps_their_names_as_text(fit):
    figure = fit.plot("groups")
    figure.draw_without_rendering()
    assert [axes.get_title("left") for axes in figure.axes] == ["Intercept | vessel, 6 levels", "a | vessel, 6 levels"]
    names = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert names == ["Zoe", "Bo", r"Eve\x1b[2J", r"\$x^\$", "<b>Ann</b>", "Kim"]


def test_of_thousands_of_levels_only_the_ends_are_named(fit, monkeypatch):
    estimate = pd.Series(np.linspace(1, -1, 5000), [f"v{one}" for one in range(5000)])
    table = pd.DataFrame({"estimate": estimate, "lower": estimate - 1, "upper": estimate + 1})
    monkeypatch.setattr(groups, "random_effects", lambda _: {"village": table})
    (axes,) = fit.plot("groups").axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["lowest:\nv4999", "highest:\nv0"]
    assert len(axes.collections[0].get_segments()) == 5000 and axes.figure.get_figheight() < 5


def test_the_map_of_a_coefficient_is_its_fixed_part_plus_its_field(fit, hauls):
    stations = hauls[list(XY)][:50]
    points = fit.plot_map(stations, term="field(heat)").axes[0].collections[0]
    error = np.asarray(points.get_array()) - (0.3 + np.cos(stations.y / 30))
    assert abs(error.mean()) < 0.1 and error.std() < 0.2 and points.norm.vmin == -points.norm.vmax
    np.testing.assert_array_equal(fit.varying_coefficient("heat", stations).estimate, points.get_array())


def test_a_field_of_times_that_is_the_same_everywhere_fails_the_check(hauls):
    logit = np.sin(hauls.x / 15) + hauls.date.dt.year.map({2018: -1, 2019: 1, 2021: 0})
    found = sb.fit("z ~ 1", caught(hauls, logit, np.random.default_rng(0)), time="date", **STUDY).check()["terms"]
    assert "By range[time]" in found.finding and "Give each time an intercept" in found.remedy


def test_maps_by_time(fit):
    cells = fit.grid(cells=6)
    expected = [np.sort(fit.predict(cells.assign(date=date)).probability) for date in DATES[:2]]
    assert not np.allclose(*expected, atol=0.01)
    one = fit.plot_map(cells, time="2019-06-01")
    np.testing.assert_allclose(drawn(one.axes[0]), expected[1])
    assert "date = 2019-06-01" in one.get_supxlabel() and "this time's data" in one.get_supxlabel()
    unsurveyed = fit.plot_map(cells, time="2020-06-01")
    assert "no data at this time" in unsurveyed.get_supxlabel() and len(unsurveyed.axes[1].collections) == 1
    both = pd.concat([cells.assign(date=date) for date in DATES[1::-1]])
    for axes, date, values in zip(fit.plot_map(both).axes, DATES, expected, strict=False):
        assert axes.get_title("left") == f"date = {date:%Y-%m-%d}"
        np.testing.assert_allclose(drawn(axes), values)
    with pytest.raises(sb.InputError, match="several times of their own"):
        fit.plot_map(both, time="2019-06-01")


def test_the_report_has_every_kind_of_term(fit, tmp_path, monkeypatch):
    # Coarse maps are quicker, and show as well that each section is there.
    monkeypatch.setattr(report, "grid", lambda fit, cells=None: fit.grid(cells=6))
    fit.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    for heading in ("Smooths", "Groups", "Coefficient of heat over space", "Probability by time"):
        assert f'<img alt="{heading}"' in page
    assert 'class="warning"' not in page and html.escape(fit.summary().facts["Times"]) in page


def test_asking_for_a_term_that_is_not_there(fit, request):
    plain = sb.load(request.path.parent / "saved" / "v1" / "logit.spatbin")
    assert plain.random_effects == {} and plain.smooths == {} and "terms" not in plain.check().table.index
    for ask, message in [
        (lambda: plain.plot("smooths"), "no smooths"),
        (lambda: plain.plot("groups"), "no groups"),
        (lambda: plain.plot_map(time=2020), "no times"),
        (lambda: plain.plot_map(term="field(a)"), "Add field"),
        (lambda: fit.plot_map(term="field(a)"), r"must be one of 'field\(heat\)'"),
        (lambda: fit.plot_map(term="field(heat)", time="2019-06-01"), "maps of the probability"),
    ]:
        with pytest.raises(sb.InputError, match=message):
            ask()


def test_events_count_a_smooth_by_its_effective_degrees_of_freedom(fit):
    needed = round(10 * (4 + fit.details["penalised_edf"]["s(depth)"] + 1))
    for yeses in (needed - 1, needed):
        sites = replace(fit.arrangement.sites, y=(np.arange(150) < yeses).astype(float))
        assert checks._events(replace(fit, arrangement=replace(fit.arrangement, sites=sites))).passed is (
            yeses == needed
        )


def test_a_vanished_variance_a_cramped_smooth_and_a_smooth_of_a_coordinate(hauls):
    table = hauls[:50].assign(east=1000 * hauls.x)
    table = pd.concat([table.assign(depth=np.roll(table.depth, shift)) for shift in (0, 1)])
    table = caught(table, np.sin(table.y / 15) + 2 * np.sin(table.depth / 45), np.random.default_rng(0))
    # The observers saw just the same, so nothing varies between them, and `order` has no effect at all.
    copies = pd.concat([table.assign(observer=one % 3, order=one) for one in range(6)])
    found = sb.fit("z ~ s(depth, k=4) + s(east) + s(order, k=4) + (1 | observer)", copies, **STUDY)
    terms = found.check()["terms"]
    assert terms.passed is False and terms.remedy in " ".join(str(found.summary()).split())
    assert (
        "variance[observer] has gone to zero" in terms.finding and "Remove the intercepts by observer" in terms.remedy
    )
    assert "s(depth) uses 3.0 of its 3" in terms.finding and "s(east) is a smooth of a coordinate" in terms.finding
    assert found.summary().tables["Smooths"].edf["s(order)"] < 1.05 and "s(order)" not in str(found.check())
    assert found.check()["curvature"].passed and found.check()["bounds"].passed
    assert found.random_effects["observer"].index.tolist() == ["0", "1", "2"]


def test_groups_that_are_the_locations_duplicate_a_field_with_no_reach(hauls):
    table = hauls[:50].assign(station=range(50))
    found = sb.fit("z ~ (1 | station)", table, fixed={"range": 0.001}, **STUDY)
    assert "cannot tell variance[station] from the field's variance" in found.check()["terms"].finding
