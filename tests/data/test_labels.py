import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from typer.main import get_command

import spatbin_jax as sb
from spatbin_jax import api
from spatbin_jax.cli.app import app
from spatbin_jax.data import Design, as_frame, prepare, read_table
from spatbin_jax.errors import DataWarning
from tests.data.workbook import write_workbook

pytestmark = pytest.mark.filterwarnings("error")

PLOTS = [f"1.{i}" for i in range(1, 13)]
LONG = [str(123456789012345600 + i) for i in range(12)]
CODES = ["1", "01", "10", "1E1"]
GROUPED = "pos ~ age + (1 | plot)"


@pytest.fixture
def write(sites, tmp_path):
    def write(labels, kind="csv", **options):
        table, path = sites.assign(plot=np.resize(np.array(labels, object), len(sites))), tmp_path / f"sites.{kind}"
        if kind == "xlsx":
            write_workbook(path, {"sites": [list(table), *table.to_numpy().tolist()]})
        elif kind == "dta":
            table.to_stata(path, write_index=False)
        elif kind == "zip":
            with zipfile.ZipFile(path, "w") as archive:
                archive.writestr("sites.csv", table.to_csv(index=False))
        else:
            table.to_csv(path, index=False, **options)
        return path

    return write


def design_of(data, formula=GROUPED):
    return prepare(formula, data, coords="x,y", check=False)[0]


def matched(design, data):
    """The fitted level that each of the first twelve rows has, or None for a new one."""
    (codes,) = design.rows(as_frame(data, labels=design.memory["text"])).inputs.values()
    levels = design.group_levels("plot")
    return [levels[code] if code < len(levels) else None for code in codes[:12]]


@pytest.mark.parametrize("kind", ["csv", "xlsx", "dta", "zip"])
@pytest.mark.parametrize("labels", [PLOTS, LONG, CODES], ids=["plots", "long", "codes"])
def test_labels_are_as_typed(write, labels, kind):
    design = design_of(path := write(labels, kind))
    assert sorted(design.group_levels("plot")) == sorted(labels)
    assert matched(design, path) == (labels * 3)[:12]
    assert len(design_of(path, "pos ~ factor(plot)").terms) == len(labels)


@pytest.mark.parametrize("gap", [None, "-"])
def test_long_numbers_beside_a_gap(write, gap):
    with pytest.warns(DataWarning, match="Dropped 9 of"):
        assert design_of(write([*LONG, gap])).group_levels("plot") == LONG


def test_files_that_store_numbers(tmp_path):
    pq.write_table(pa.table({"plot": [*map(int, LONG), None]}), tmp_path / "a.parquet")
    assert list(map(str, read_table(tmp_path / "a.parquet", labels=["plot"])["plot"][:12])) == LONG
    pd.DataFrame({"plot": np.float32([1.1, 1.2])}).to_stata(tmp_path / "a.dta")
    assert read_table(tmp_path / "a.dta", labels=["plot"])["plot"].tolist() == [1.1, 1.2]


def test_numbers_stay_numbers(write):
    path = write(PLOTS)
    assert read_table(path)["plot"][:12].tolist() == list(map(float, PLOTS))
    assert design_of(path, "pos ~ plot + (1 | plot)").terms == ("Intercept", "plot")
    assert read_table(path, labels=["year"])["year"].dtype == np.int64
    assert design_of(write(["2019.0", "2020.0"]), "pos ~ C(plot)").terms[1] == "C(plot)[T.2020]"


def test_a_label_with_a_decimal_comma_may_be_a_time_too(write):
    path = write(["0,50", "10,0", "2,25"], sep=";", decimal=",")
    design = prepare(GROUPED, path, coords="x,y", time="plot")[0]
    assert design.group_levels("plot") == ["0,50", "2,25", "10,0"]
    assert design.times == [0.5, 2.25, 10]


def test_a_short_first_row(read):
    assert read("a,b,plot\n1\n2,3,1.10\n\n4,5,1.1\n", labels=["plot"])["plot"][1:].tolist() == ["1.10", "1.1"]


def test_a_comparison_with_text(write):
    rows = prepare("pos ~ I(plot == '1.10')", write(PLOTS), coords="x,y", check=False)[1]
    assert np.flatnonzero(rows.X[:12, 1]).tolist() == [9]


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_table_that_was_read_first_merges_nothing_in_silence(write, kind):
    path = write(PLOTS, kind)
    with pytest.warns(DataWarning, match=r"'1.1' and '1.10' in its file are now one level.*labels=\['plot'\]"):
        design_of(read_table(path).query("age > 2"))
    design_of(read_table(path), "pos ~ plot")
    assert len(design_of(read_table(path, labels=["plot"])).group_levels("plot")) == 12


def test_floats_that_have_lost_digits(sites):
    with pytest.warns(DataWarning, match="too long to be stored exactly"):
        design_of(sites.assign(plot=list(map(float, LONG)) * 10))


@pytest.mark.parametrize("term", ["C(plot, levels=[3, 2, 1])", "C(plot, Treatment(3))", "relevel(plot, ref='3')"])
def test_a_formula_may_name_levels_as_numbers(write, term):
    X = prepare(f"pos ~ factor({term})", write(["01", "02", "03"]), coords="x,y", check=False)[1].X
    assert X[:3, 1:].sum(axis=1).tolist() == [1, 1, 0]


def test_simulate_takes_levels_named_as_numbers():
    terms = ("Intercept", "C(month)[T.02]")
    assert api._coefficients({"C(month)[T.2]": 5, "Intercept": 1}, terms, False).tolist() == [1, 5]


@pytest.mark.parametrize("other", ["ST. MARY", "St Mary", "St.  Mary", "St.Mary", "\uff33t. Mary", "St. Mary."])
def test_labels_that_look_alike_bring_one_warning(sites, other):
    with pytest.warns(DataWarning, match="differ only in") as caught:
        design_of(sites.assign(plot=["St. Mary", other, "Kew"] * 40), "pos ~ C(plot) + (1 | soil/plot)")
    assert len(caught) == 1
    design = design_of(sites.assign(plot=["St. Mary", "Kew"] * 60))
    with pytest.warns(DataWarning, match="where the fit has 'St. Mary'. They were taken for new levels") as caught:
        assert matched(design, sites[:2].assign(plot=[other, "Kew"])) == [None, "Kew"]
    assert len(caught) == 1


def test_distinct_labels_are_quiet(sites):
    design = design_of(sites.assign(plot=["1.11", "11.1", "111", "Aa", "aa", "New", ".5", "5"] * 15))
    assert matched(design, sites[:2].assign(plot=["(new)", "Kew"])) == [None, None]


def test_a_fit_that_read_numbers_still_matches_its_file(write):
    path = write(["1.10", "1.20", "03", "1E1"])
    state = design_of(pd.read_csv(path)).state()
    assert "typed" not in state["memory"]
    assert matched(Design.from_state(state), path)[:4] == ["1.1", "1.2", "3", "10"]
    factor = design_of(pd.read_csv(path), "pos ~ C(plot)")
    assert np.array_equal(factor.rows(as_frame(path, labels=["plot"])).X, factor.rows(pd.read_csv(path)).X)
    with pytest.warns(DataWarning, match="'1.1', '1.10' are the same number"):
        assert matched(design_of(pd.read_csv(write(PLOTS))), path)[9] == "1.1"


def test_new_rows_beside_a_fit_of_typed_labels(write, sites):
    design = design_of(write(PLOTS[:9]))
    assert matched(design, write(PLOTS)) == [*PLOTS[:9], None, None, None]
    with pytest.warns(DataWarning, match="has '1.10', where the fit has the same numbers written '1.1'"):
        assert matched(design, write(["1.10"]))[0] is None
    assert matched(design_of(write(["0.50", "007"])), sites[:2].assign(plot=[0.5, 7])) == ["0.50", "007"]
    with pytest.warns(DataWarning, match="1.1 could be any of the fit's levels '1.1', '1.10'"):
        matched(design_of(write(PLOTS)), sites.assign(plot=1.1))


class Reached(Exception):
    pass


@pytest.mark.parametrize("way", ["fit", "cv", "simulate", "cross_validate"])
def test_every_way_in_keeps_labels(write, monkeypatch, way):
    def stop(*args, **options):
        raise Reached(len(prepare(*args, **options)[0].group_levels("plot")))

    monkeypatch.setattr(api, "prepare", stop)
    path = write(PLOTS)
    with pytest.raises(Reached, match="12"):
        if way == "cross_validate":
            sb.cross_validate(GROUPED, path, coords="x,y")
        else:
            get_command(app).main([way, str(path), GROUPED, "--coords", "x,y"], standalone_mode=False)
