"""Fits of areas, from the graph's forms to maps and totals; and survey weights."""

from pathlib import Path
from types import SimpleNamespace

import geopandas
import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import special

import spatbin_jax as sb
from spatbin_jax.data import prepare
from spatbin_jax.latent.posterior import conditioning

LOGIT = {"model": sb.SpatialLogit(), "trials": "n"}
HELD = {"variance[area]": 0.6, "spatial_share[area]": 0.8}


def squares(side):
    """A square of squares, and an island."""
    x, y = np.r_[np.indices((side, side)).reshape(2, -1).T, [[side + 2, 0]]].T
    table = {"area": [f"{one:03}" for one in range(len(x))], "region": np.where(x < side / 2, "west", "east")}
    return geopandas.GeoDataFrame(table | {"x": x, "y": y}, geometry=shapely.box(x, y, x + 1, y + 1), crs=32631)


def counts(areas, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(areas.drop(columns="geometry")).assign(a=rng.normal(size=len(areas)), n=30)
    return table.assign(k=rng.binomial(30, special.expit(np.sin(table.x / 2) + np.cos(table.y / 2) + table.a / 2 - 1)))


AREAS = squares(6)
TABLE = counts(AREAS)
PAIRS = [(a.area, b.area) for a in AREAS.itertuples() for b in AREAS.itertuples() if a.geometry.touches(b.geometry)]
LISTS = {area: [b for a, b in PAIRS if a == area] for area in AREAS["area"]}
ONCE = pd.DataFrame([pair for pair in PAIRS if pair[0] < pair[1]] + [("036", None)], columns=["from", "to"])


@pytest.fixture(scope="module")
def fit():
    return sb.fit("k ~ a + bym2(area)", TABLE.drop(index=[7, 36]), graph=AREAS, **LOGIT)


def pairs_of(graph, table=TABLE):
    design = prepare("k ~ bym2(area)", table, coords=None, trials="n", graph=graph)[0]
    labels = np.array(design.group_levels("area"))
    return len(labels), {frozenset(pair) for pair in labels[design.areas.graph.pairs].tolist()}


def test_every_form_of_graph_gives_the_same_pairs(tmp_path):
    AREAS.rename(columns={"area": "code"}).to_file(tmp_path / "a.gpkg")
    ONCE.to_csv(tmp_path / "p.csv", index=False)
    (tmp_path / "g.gal").write_text(
        "0 37 a area\n" + "".join(f"{a} {len(b)}\n{' '.join(b)}\n" for a, b in LISTS.items())
    )
    (tmp_path / "inla.txt").write_text("37\n" + "".join(f"{a} {len(b)} {' '.join(b)}\n" for a, b in LISTS.items()))
    files = [tmp_path / name for name in ("a.gpkg", "p.csv", "g.gal", "inla.txt")]
    for graph in (AREAS, AREAS.set_index("area").geometry, ONCE, SimpleNamespace(neighbors=LISTS), *files):
        assert pairs_of(graph) == (37, set(map(frozenset, PAIRS)))


def test_pairs_of_weight_zero_are_none_and_two_columns_that_fit_are_refused():
    every = pd.MultiIndex.from_product([AREAS["area"]] * 2, names=["from", "to"])
    assert pairs_of(every.to_frame(index=False).assign(weight=1 * every.isin(PAIRS))) == pairs_of(AREAS)
    with pytest.raises(sb.InputError, match="more than one column of `graph`: 'code', 'other'"):
        pairs_of(AREAS.rename(columns={"area": "code"}).assign(other=AREAS["area"].to_numpy()[::-1]))


def test_small_gaps_are_bridged_aloud_and_overlaps_in_silence():
    with pytest.warns(sb.DataWarning, match=r"do not quite touch.*'000 & 001'"):
        assert pairs_of(AREAS.set_geometry(AREAS.buffer(-0.001))) == pairs_of(AREAS)
    assert pairs_of(AREAS.set_geometry(AREAS.buffer(0.01))) == pairs_of(AREAS)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (pd.concat([ONCE, ONCE[:1]]), "are repeated"),
        (pd.concat([ONCE, pd.DataFrame({"from": ["003"], "to": ["003"]})]), "their own neighbours.*'003'"),
        (LISTS | {"000": LISTS["000"][1:]}, "one way only.*'001 & 000'"),
        (ONCE[:-1], "taken for islands: '036'"),
    ],
)
def test_faulty_pairs_are_mended_aloud(graph, message):
    with pytest.warns(sb.DataWarning, match=message):
        assert pairs_of(graph) == pairs_of(AREAS)


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("k ~ bym2(area)", {"area": range(37)}, {}, "lost their leading zeros"),
        ("k ~ bym2(area)", {"area": TABLE.area.replace("012", "012x")}, {}, r"'012x' \(nearest: '012'\)"),
        ("k ~ bym2(area)", {}, {"graph": None}, "needs `graph`"),
        ("k ~ a", {}, {}, "`graph` is for a term"),
        ("k ~ bym2(area) + icar(region)", {}, {}, "one term of areas"),
        ("k ~ icar(area) + (1 | area)", {}, {}, "bym2.. has both parts"),
        ("k ~ bym2(area)", {}, {"graph": {one: [] for one in AREAS["area"]}}, "No two areas"),
        ("k ~ bym2(area)", {}, {"graph": 3}, "must be polygons, a table"),
        ("k ~ bym2(area)", {}, {"model": sb.CrossRatio()}, "takes no groups"),
        ("k ~ bym2(area)", {"w": 0}, {"survey_weights": "w"}, "must be above zero"),
        ("k ~ a", {"w": 1}, {"survey_weights": "w", "model": sb.CrossRatio()}, "are for SpatialProbit"),
    ],
)
def test_bad_input(formula, change, options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.fit(formula, TABLE.assign(**change), **LOGIT | {"graph": AREAS} | options)


def test_an_area_with_no_data_follows_its_neighbours_and_an_island_the_mean(fit):
    effects = fit.random_effects["area"]
    assert effects.estimate["007"] == pytest.approx(effects.estimate[LISTS["007"]].mean(), abs=0.1)
    assert effects.estimate["036"] == pytest.approx(0, abs=1e-9) and effects.std_error.idxmax() == "036"
    assert "37, of which 2 have no data; 110 pairs" in str(fit.summary()) and "range" not in fit.spatial.index
    found, drawn = fit.predict(TABLE), fit.sample(TABLE, 4000)
    np.testing.assert_allclose(drawn.mean(axis=0), found.probability, atol=0.015)
    np.testing.assert_allclose(np.quantile(drawn, [0.025, 0.975], axis=0).T, found[["lower", "upper"]], atol=0.04)
    with pytest.raises(sb.InputError, match="match no area"):
        fit.predict({"area": ["x12"], "a": [0]})


def test_totals_maps_saving_and_the_report(fit, tmp_path):
    totals = fit.aggregate(TABLE, by="region", weights="n", geometry=True)
    assert totals.area.to_dict() == {"east": 19, "west": 18}
    assert totals.total.sum() == pytest.approx(30 * fit.predict(TABLE).probability.sum())
    fit.save(tmp_path / "f.spatbin")
    loaded = sb.load(tmp_path / "f.spatbin")
    pd.testing.assert_frame_equal(loaded.predict(TABLE), fit.predict(TABLE))
    drawn = loaded.plot_map(TABLE).axes[0].collections[0]
    np.testing.assert_allclose(drawn.get_array(), fit.predict(TABLE).probability)
    loaded.report(tmp_path / "r.html", TABLE, by="region", weights="n", exceed=0.3)
    assert "Map by area" in (tmp_path / "r.html").read_text()
    assert sb.cross_validate(fit, folds=2).scores.log_loss.idxmin() == "spatial"
    with pytest.raises(sb.InputError, match="one row for each 'area'"):
        fit.plot_map(pd.concat([TABLE, TABLE]))


def test_the_check_finds_dependence_that_is_held_away():
    areas = squares(10)
    fit = sb.fit("k ~ a + bym2(area)", counts(areas), graph=areas, **LOGIT, fixed=HELD | {"spatial_share[area]": 0})
    assert "of neighbouring areas are more alike" in fit.check()["dependence"].finding


def test_blocks_and_patches_give_the_dense_answer_with_no_polygons(monkeypatch):
    areas = squares(16)
    table, pairs = counts(areas), geopandas.sjoin(areas, areas).query("area_left < area_right")
    options = LOGIT | {"graph": pairs[["area_left", "area_right"]], "fixed": HELD}
    dense = sb.fit("k ~ a + bym2(area)", table[:-1], **options)
    wanted = dense.predict(table[:-1])
    monkeypatch.setattr(conditioning, "_ONE_PATCH_UP_TO", 0)
    blocks = sb.fit("k ~ a + bym2(area)", table[:-1], **options, method="blocks", priors=True)
    assert blocks.loglik == pytest.approx(dense.loglik, abs=1)
    np.testing.assert_allclose(blocks.predict(table[:-1]), wanted, atol=0.01)


def test_times_follow_the_graph_and_the_fit_gives_its_likelihood():
    table = pd.concat([counts(AREAS, year).assign(year=year) for year in (1, 2, 4)], ignore_index=True)
    model, held = sb.SpatialProbit(temporal="ar1"), HELD | {"variance[time]": 0.3, "rho[time]": 0.5}
    fit = sb.fit("k ~ a + bym2(area)", table, trials="n", graph=AREAS, time="year", model=model, fixed=held)
    assert list(fit.spatial.index) == list(held) and len(fit.plot_map(table).axes) == 4
    new = TABLE.assign(year=5)
    np.testing.assert_allclose(fit.sample(new, 4000).mean(axis=0), fit.predict(new).probability, atol=0.015)
    with jax.enable_x64(True):
        function, params, data = fit.likelihood()
        assert function(params, data) == pytest.approx(fit.loglik, abs=1e-6)


def test_areas_beside_a_field_and_in_an_occupancy_model():
    held = HELD | {"variance": 0.3, "range": 2.0}
    both = sb.fit("k ~ a + bym2(area)", TABLE, coords=("x", "y"), graph=AREAS, **LOGIT, fixed=held)
    assert both.converged and both.predict(TABLE).probability.corr(TABLE.k) > 0.95
    table = TABLE.assign(k=TABLE.k // 5, n=6)
    assert sb.fit("k ~ bym2(area)", table, graph=AREAS, trials="n", model=sb.Occupancy(), fixed=HELD).converged


def respondents(seed=0):
    """Cases are four times as likely to be sampled. The population's share of them is 0.2."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"area": rng.choice(AREAS["area"], 12_000), "ill": rng.binomial(1, 0.2, 12_000)})
    return people.assign(w=np.where(people.ill, 1.0, 4.0)).query("@rng.random(12_000) < 0.5 / w")


def test_weights_give_the_population_and_their_scale_does_not_matter(tmp_path):
    people, options = respondents(), {"graph": AREAS, "survey_weights": "w", "model": sb.SpatialLogit()}
    fit, scaled = (sb.fit("ill ~ bym2(area)", people.assign(w=people.w * by), **options) for by in (1, 1e4))
    pd.testing.assert_frame_equal(fit.conf_int(), scaled.conf_int(), rtol=1e-5)
    direct, whole = (
        sb.direct_estimates(people, "ill", weights="w").loc["all"],
        fit.aggregate(TABLE.assign(all=1), "all"),
    )
    assert whole.lower[1] < 0.2 < whole.upper[1] and people.ill.mean() > 0.45
    assert whole.upper[1] - whole.lower[1] == pytest.approx(direct.upper - direct.lower, rel=0.2)
    fit.report(tmp_path / "r.html")
    assert "Beside the direct estimates" in (tmp_path / "r.html").read_text()
    assert sb.cross_validate(fit, folds=2).scores.calibration_intercept.abs().max() < 0.2
    with pytest.raises(sb.InputError, match="has survey weights"):
        sb.compare(fit, scaled)


def test_equal_weights_change_nothing_and_weights_of_whole_areas_bring_a_warning():
    options = LOGIT | {"graph": AREAS, "fixed": HELD}
    weighted = sb.fit("k ~ a + bym2(area)", TABLE.assign(w=7), survey_weights="w", **options)
    pd.testing.assert_frame_equal(weighted.conf_int(), sb.fit("k ~ a + bym2(area)", TABLE, **options).conf_int())
    with pytest.warns(sb.DataWarning, match="only within each"):
        sb.fit("k ~ a + bym2(area)", TABLE.assign(w=TABLE.x + 1), survey_weights="w", **options)


def test_weights_that_favour_places_with_more_cases_bring_a_warning():
    people = respondents()
    people.loc[people.area < "018", ["ill", "w"]] = 1, 0.1
    with pytest.warns(sb.DataWarning, match=f"against {np.average(people.ill, weights=people.w):.1%} for the"):
        prepare("ill ~ bym2(area)", people, coords=None, graph=AREAS, survey_weights="w")


def test_direct_estimates_with_clusters_against_plain_sums():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({name: rng.integers(top, size=300) for name, top in {"s": 3, "c": 5, "g": 4, "y": 2}.items()})
    table["w"] = rng.uniform(1, 5, 300)
    found = sb.direct_estimates(table, "y", by="g", weights="w", strata="s", clusters="c")
    for area, row in found.iterrows():
        own = table.w * (table.g == int(area))
        totals = (own * (table.y - own @ table.y / own.sum()) / own.sum()).groupby([table.s, table.c]).sum()
        assert row.std_error**2 == pytest.approx(5 * totals.groupby("s").var().sum())
    with pytest.warns(sb.DataWarning, match="has one sampling unit"):
        assert sb.direct_estimates(table, "y", by="c", clusters="c").lower.isna().all()


def test_one_command_gives_a_checked_map(spatbin):
    AREAS.to_file("a.gpkg")
    respondents().to_csv("p.csv", index=False)
    flags = (
        "--graph",
        "a.gpkg",
        "--survey-weights",
        "w",
        "--model",
        "logit",
        "--save",
        "f.spatbin",
        "--report",
        "r.html",
    )
    assert (
        spatbin("fit", "p.csv", "ill ~ bym2(area)", *flags)[0] == 0
        and "Predicted probability" in Path("r.html").read_text()
    )
    assert spatbin("predict", "f.spatbin", "-o", "map.gpkg")[0] == 0
    assert geopandas.read_file("map.gpkg").geom_equals(AREAS).all()
