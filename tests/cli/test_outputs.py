import csv
import io
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from tests.support import XY, field, quick_fit

TABLE = field()
HOSTILE = ["=1+1", "<script>x</script>", "[bold]\x1b[31m$a^$"]
FIT = ["--coords", "x,y", "--model", "cross-ratio", "--neighbors", "4", "--std-errors", "hac"]


@pytest.fixture(scope="module")
def fit():
    return quick_fit("cross-ratio", TABLE, "z ~ a + soil")


@pytest.fixture
def run(spatbin, fit):
    fit.save("fit.spatbin")
    TABLE.to_csv("table.csv", index=False)
    return spatbin


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".gpkg"])
def test_a_grid_in_each_format(run, fit, suffix):
    crs = ["--crs", "EPSG:27700"] * (suffix == ".gpkg")
    code, out, err = run("predict", "fit.spatbin", "--grid", "6", "--at", "a=1,soil=sand", "-o", f"map{suffix}", *crs)
    assert (code, out) == (0, "") and "a = 1, soil = sand" in err
    found, grid = sb.read_table(f"map{suffix}"), fit.grid(6, at={"a": 1, "soil": "sand"})
    np.testing.assert_allclose(
        found[["x", "y", "probability", "lower", "upper"]], grid[["x", "y"]].join(fit.predict(grid))
    )
    if crs:
        assert found.crs == 27700 and geopandas.list_layers("map.gpkg").name.tolist() == ["map"]
        np.testing.assert_allclose(found.get_coordinates(), grid[["x", "y"]])


def test_new_rows_keep_their_columns_and_their_gaps(run, fit):
    new = TABLE[:3].assign(x=[1, np.nan, 2], upper="mine", fid=7, geometry="point")
    new.to_csv("new.csv", index=False)
    records = json.loads(run("predict", "fit.spatbin", "new.csv", "--json")[1])
    assert [one["probability"] is None for one in records] == [False, True, False]
    assert records[0]["upper_input"] == "mine" and records[0]["upper"] == pytest.approx(fit.predict(new[:1]).upper[0])
    assert "no reference system" in run("predict", "fit.spatbin", "new.csv", "-o", "new.gpkg")[2]
    layer = geopandas.read_file("new.gpkg")
    assert layer.geometry.isna().tolist() == [False, True, False]
    assert (layer.fid[0], layer.geometry_input[0]) == (7, "point")


def test_identifiers_pass_through_as_they_were_written(run):
    lines = ["plot,tag,visits,x,y,a,soil", "007,12345678901234567,3,1.5,2,0.5,clay", "010,,,2.5,3,0.5,sand"]
    Path("new.csv").write_text("\n".join(lines))
    stated = ["~ a", "--coords", "x,y", "--params", "0,1", "--spatial", "range=1,nugget=0.5"]
    for command in (["predict", "fit.spatbin", "new.csv"], ["simulate", "new.csv", *stated]):
        assert [line.split(",")[:7] for line in run(*command)[1].splitlines()] == [line.split(",") for line in lines]


def test_a_geopackage_takes_odd_names_and_columns(run):
    points = geopandas.points_from_xy(TABLE.x, TABLE.y)
    layer = geopandas.GeoDataFrame(TABLE.assign(wait=pd.Timedelta(days=1), home=points), geometry=points, crs=27700)
    layer[:3].to_parquet("new.parquet")
    for name in ("gpkg_out.gpkg", "(a) b.gpkg"):
        assert run("predict", "fit.spatbin", "new.parquet", "-o", name) == (0, "", "")
        assert geopandas.read_file(name).home[0] == "POINT (1 1)"


def test_a_layer_keeps_its_reference_system(run):
    points = geopandas.points_from_xy(4e5 + TABLE.x, 3e5 + TABLE.y)
    geopandas.GeoDataFrame(TABLE[["a", "z"]], geometry=points, crs=27700).to_file("sites.gpkg")
    assert run("fit", "sites.gpkg", "z ~ a", *FIT[2:], "--save", "layer.spatbin")[0] == 0
    for command in (["predict", "layer.spatbin", "--grid", "5"], ["simulate", "layer.spatbin"]):
        for name in ("out.gpkg", "out.parquet"):
            assert run(*command, "-o", name)[0] == 0 and sb.read_table(name).crs == 27700
        assert pd.read_csv(io.StringIO(run(*command)[1])).x.between(4e5, 4e5 + 14).all()


def test_simulate_from_stated_parameters(run):
    stated = {"params": [-1, 0.5], "spatial": {"range": 2, "nugget": 0.3}}
    wanted = sb.simulate("~ a", TABLE, coords=XY, **stated, n=2, seed=3)
    common = [
        "simulate",
        "table.csv",
        "~ a",
        "--coords",
        "x,y",
        "--spatial",
        "range=2,nugget=0.3",
        "-n",
        "2",
        "--seed",
        "3",
    ]
    for params in ("-1,0.5", "a=0.5,Intercept=-1"):
        np.testing.assert_array_equal(
            pd.read_csv(io.StringIO(run(*common, "--params", params)[1])).iloc[:, -2:].T, wanted
        )


def test_cv_from_a_table_and_a_column_of_folds(run, fit):
    wanted = sb.cross_validate(fit, TABLE.assign(side=TABLE.x > 7), folds="side")
    TABLE.assign(side=TABLE.x > 7).to_csv("sides.csv", index=False)
    assert run("cv", "sides.csv", "z ~ a + soil", *FIT, "--folds", "side", "-o", "held.csv") == (0, f"{wanted}\n", "")
    np.testing.assert_allclose(pd.read_csv("held.csv").spatial, wanted.predictions.spatial)


def test_users_text_stays_text(run):
    table = TABLE.assign(soil=TABLE.soil.map(dict(zip(["clay", "loam", "sand"], HOSTILE, strict=True))))
    table = table.assign(**{"@note": ["-5", "+cmd", "-x", "fine"] * 49}).rename(columns={"z": "<i>$z^$"})
    table.to_csv("odd.csv", index=False)
    code, out, _ = run("fit", "odd.csv", "`<i>$z^$` ~ soil", *FIT, "--effects", "--save", "odd", "--report", "odd.html")
    assert code == 0 and r"soil[T.[bold]\x1b[31m$a^$]" in out and "\x1b" not in out
    page = Path("odd.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page and "<script" not in page and "<i>" not in page
    run("predict", "odd", "odd.csv", "-o", "out.csv")
    cells = {cell for row in csv.reader(Path("out.csv").read_text().splitlines()) for cell in row}
    assert {"'=1+1", "'@note", "'+cmd", "'-x", "-5", "fine", HOSTILE[1]} <= cells


@pytest.mark.parametrize(
    "command, message",
    [
        ("predict fit.spatbin table.csv -o table.csv", "would be overwritten"),
        ("predict fit.spatbin table.csv -o link.csv", "would be overwritten"),
        ("fit table.csv z~a --coords x,y --save ./table.csv", "would be overwritten"),
        ("cv table.csv z~a --coords x,y -o table.csv", "would be overwritten"),
        ("simulate table.csv ~a --coords x,y -o table.csv", "would be overwritten"),
        ("fit table.csv z~a --coords x,y --save a.png --plot a.png", "two outputs"),
        ("fit table.csv z~a", "--coords x,y"),
        ("fit table.csv z~a --separator ab", "--separator must be one character"),
        ("predict table.csv", "not a saved fit"),
        ("predict fit.spatbin -o map.xlsx", "must end in .csv, .parquet, .gpkg"),
        ("predict fit.spatbin -o map.gpkg --crs nowhere", "not a known reference system"),
        ("predict fit.spatbin --crs EPSG:4326", "labels a GeoPackage"),
        ("predict fit.spatbin table.csv --grid 5", "Leave them out"),
        ("predict fit.spatbin --at sand", "name=value"),
        ("predict fit.spatbin --at a=high", "'a' has text"),
        ("cv fit.spatbin --model logit", "Leave out --model"),
        ("cv fit.spatbin --folds soil", "no column of folds"),
        ("simulate fit.spatbin -n 2000 -o draws.gpkg", "1,900 data sets at most"),
        ("simulate fit.spatbin --params 1", "own parameters"),
        ("simulate table.csv ~a --coords x,y --params 1,2", "--spatial needs a value for range, nugget"),
    ],
)
def test_refusals_change_no_file(run, tmp_path, command, message):
    Path("link.csv").symlink_to("table.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, out, err = run(*command.split())
    assert (code, out) == (2, "") and err.startswith("error: ") and message in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_command_stopped_as_it_writes_leaves_no_file(run, tmp_path, stop):
    script = f"""
import signal, pandas
from spatbin_jax.cli import main

def write_a_little(table, path, **options):
    path.write_text("x,y")
    signal.raise_signal({int(stop)})

signal.signal(signal.SIGINT, signal.default_int_handler)
pandas.DataFrame.to_csv = write_a_little
main(["predict", "fit.spatbin", "table.csv", "--marginal", "-o", "out.csv"])
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 128 + stop
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.spatbin", "table.csv"]


@pytest.mark.parametrize("command", ["fit", "predict", "cv", "simulate"])
def test_help_gives_an_example(spatbin, command):
    code, out, _ = spatbin(command, "--help")
    assert code == 0 and f"Example: spatbin {command}" in out and "--json" in out


def test_output_is_utf8_in_any_locale(run):
    TABLE[:1].assign(place="Árvore").to_csv("new.csv", index=False)
    command = [sys.executable, "-m", "spatbin_jax", "predict", "fit.spatbin", "new.csv", "--marginal"]
    assert "Árvore".encode() in subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
