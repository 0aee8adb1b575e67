"""What is taken for one site."""

import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from spatbin_jax.data import prepare
from spatbin_jax.inference.structure import SITE

PLOTS = pd.DataFrame(1000.0 * np.argwhere(np.ones((6, 6))), columns=["x", "y"])
PLOTS = PLOTS.assign(name=range(36), area=[f"A{one // 6}" for one in range(36)], a=np.linspace(0, 1, 36))
VISITS = PLOTS.loc[PLOTS.index.repeat(4)].reset_index(drop=True).assign(visit=np.tile(range(4), 36))
VISITS["seen"] = 1 * ((VISITS.name % 2 == 0) & (VISITS.name < 30) & (VISITS.visit == VISITS.name % 4))
GRAPH = pd.DataFrame({"from": [f"A{one}" for one in range(5)], "to": [f"A{one + 1}" for one in range(5)]})
LATER = VISITS.visit // 2


def prepared(table, formula="seen ~ a", site=None, coords=("x", "y"), **options):
    return prepare(formula, table, coords=coords, observing=sb.Occupancy(site=site).observing, **options)[1]


def count_sites(*arguments, **options):
    return len(np.unique(prepared(*arguments, **options).inputs[SITE]))


def test_an_area_is_a_site_only_with_a_warning_or_on_request():
    options = {"formula": "seen ~ bym2(area)", "graph": GRAPH, "coords": None}
    with pytest.warns(sb.DataWarning, match="Each 'area' was taken for one site"):
        assert count_sites(VISITS, **options) == 6
    assert count_sites(VISITS, site="area", **options) == 6
    assert count_sites(VISITS, site="name", **options) == 36


def test_plots_that_share_a_location_are_named():
    with pytest.warns(sb.DataWarning, match="several values of 'Plot_ID'"):
        prepared(VISITS.assign(Plot_ID=LATER))


@pytest.mark.parametrize(
    "column",
    [
        {"jahr": 2020 + LATER},
        {"Season": 1 + LATER},
        {"winter": LATER.map({0: "2005-06", 1: "2006-07"})},
        {"winter": LATER.map({0: "2015/16", 1: "2016/17"})},
        {"day": LATER.map({0: "05/06/2020", 1: "25/05/2021"})},
        {"day": pd.to_datetime(LATER.map({0: "2020-06-05", 1: "2021-05-25"}))},
    ],
)
def test_pooled_years_bring_a_warning(column):
    (name,), table = column, VISITS.assign(**column)
    with pytest.warns(sb.DataWarning, match=f"By column '{name}'.*pooled"):
        assert count_sites(table) == 36
    assert count_sites(table, time=name) == 72


def test_one_season_a_site_is_not_pooling():
    prepared(VISITS.assign(year=2020 + VISITS.name % 3, day=LATER.map({0: "2020-12-20", 1: "2021-01-10"})))


@pytest.mark.parametrize("moved", [VISITS.name == 7, True], ids=["one", "all"])
def test_a_camera_that_moved_brings_a_warning(moved):
    table = VISITS.assign(x=VISITS.x + 4 * LATER * moved)
    with pytest.warns(sb.DataWarning, match="within 4 of another"):
        prepared(table)
    prepared(table.assign(label=2 * table.name + LATER), site="label")
    prepared(table.assign(year=LATER), time="year")


def test_rounding_is_no_change_within_a_site():
    noisy = VISITS.assign(a=VISITS.a + 1e-15 * VISITS.visit, x=VISITS.x + 1e-12 * VISITS.visit)
    rows, exact = prepared(noisy, site="name"), prepared(VISITS, site="name")
    assert np.array_equal(rows.X, exact.X) and np.array_equal(rows.coords, exact.coords)
    for table, formula in ((VISITS.assign(a=VISITS.a + 1e-6 * LATER), "seen ~ a"), (noisy, "seen ~ I(a > 0)")):
        with pytest.raises(sb.InputError, match="'a' changes between the visits"):
            prepared(table, formula, site="name")
