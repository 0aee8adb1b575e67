import contextlib
import datetime
import io
import os
import sqlite3
import subprocess
import sys
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from spatbin_jax.cli import main

STATED = ["~ 1", "--params", "0", "--spatial", "range=1,nugget=0.5"]
HOLDER = """
import sqlite3, sys
database = sqlite3.connect("out.gpkg", isolation_level=None)
database.executescript(sys.argv[1])
print("open", flush=True)
sys.stdin.readline()
print(*database.execute("SELECT max(a) FROM out").fetchone())
"""


@pytest.fixture
def simulate(spatbin):
    def run(*more, a=1):
        Path("sites.csv").write_text(f"x,y,a,country\n1,2,{a},NA\n3,4,{a},ZA\n5,1,{a},-\n")
        return spatbin("simulate", "sites.csv", *STATED, "--coords", "x,y", *more)

    return run


@pytest.fixture
def write(simulate):
    return lambda a, name="out.gpkg": simulate("-o", name, "--crs", "EPSG:27700", a=a)


@contextlib.contextmanager
def held_open(script):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HOLDER, script], **pipes) as other:
        assert other.stdout.readline() == "open\n"
        yield other
        if not other.stdout.closed:
            other.communicate()


# The table's triggers call functions that only GDAL has.
def edit(page_size=4096):
    with contextlib.closing(sqlite3.connect("out.gpkg")) as database:
        triggers = database.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'").fetchall()
    dropped = "".join(f'DROP TRIGGER "{name}";' for (name,) in triggers)
    return f"{dropped} PRAGMA page_size = {page_size}; VACUUM; PRAGMA journal_mode = WAL; UPDATE out SET a = 2;"


@pytest.mark.parametrize("page_size", [1024, 4096])
def test_replacing_a_geopackage_that_is_open_elsewhere(write, page_size):
    write(1)
    with held_open(edit(page_size)) as other:
        assert write(3) == (0, "", "")
        assert sb.read_table("out.gpkg").a.tolist() == [3, 3, 3]
        assert other.communicate("\n")[0] == "3\n"
    assert sb.read_table("out.gpkg").a.tolist() == [3, 3, 3]


def test_the_log_of_a_deleted_geopackage_is_not_applied_to_a_new_one(write):
    write(1)
    with held_open(edit()):
        log = Path("out.gpkg-wal").read_bytes()
    Path("out.gpkg").unlink()
    Path("out.gpkg-wal").write_bytes(log)
    write(3)
    assert sb.read_table("out.gpkg").a.tolist() == [3, 3, 3]


def test_a_geopackage_in_the_middle_of_an_edit_is_left_alone(write, monkeypatch):
    monkeypatch.setattr("spatbin_jax.cli.geopackage._SECONDS_TO_WAIT", 0.1)
    write(1)
    with held_open(edit() + "BEGIN IMMEDIATE;"):
        code, _, err = write(3)
    assert code == 2 and "Close it in the program" in err
    assert sb.read_table("out.gpkg").a.tolist() == [2, 2, 2]


@pytest.mark.parametrize("name", ["a!b.gpkg", "a;b.gpkg"])
def test_a_geopackage_is_written_under_its_own_name(write, name):
    assert write(1, name) == (0, "", "")
    assert set(os.listdir()) == {name, "sites.csv"} and len(sb.read_table(name)) == 3


def test_grads_are_printed_as_degrees(spatbin):
    points = geopandas.GeoDataFrame({"a": [1, 2]}, geometry=geopandas.points_from_xy([2, 3], [48, 47]), crs=4326)
    points.to_crs(4807).to_file("grads.gpkg")
    printed = pd.read_csv(io.StringIO(spatbin("simulate", "grads.gpkg", *STATED)[1]))
    np.testing.assert_allclose(printed[["longitude", "latitude"]], [[2, 48], [3, 47]], atol=1e-6)


def test_missing_is_a_flag(simulate):
    for flags, wanted in (([], ["", "ZA", "-"]), ([""], ["NA", "ZA", "-"]), (["-,ZA"], ["NA", "", ""])):
        out = simulate(*(f"--missing={flag}" for flag in flags))[1]
        assert [line.split(",")[3] for line in out.splitlines()[1:]] == wanted


@pytest.mark.parametrize("command", ["fit", "predict", "cv", "simulate", "lorelogram", "odds-ratio"])
def test_every_command_takes_missing(spatbin, command):
    assert "--missing" in spatbin(command, "--help")[1]


def test_csv_on_the_standard_output_of_windows(simulate, monkeypatch):
    simulate()
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(os, "linesep", "\r\n")
        patch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), newline="\r\n", write_through=True))
        main(["simulate", "sites.csv", *STATED, "--coords", "x,y"])
    printed = out.buffer.getvalue()
    assert printed.count(b"\r\n") == printed.count(b"\r") == 4


@pytest.mark.parametrize(
    "output", [["-o", "out.csv"], ["-o", "out.parquet"], ["-o", "out.gpkg", "--crs", "EPSG:27700"]]
)
def test_days_pass_through(spatbin, output):
    pd.DataFrame({"x": [1, 2], "y": [3, 5], "day": [datetime.date(2020, 1, 2), None]}).to_parquet("sites.parquet")
    assert spatbin("simulate", "sites.parquet", *STATED, "--coords", "x,y", *output) == (0, "", "")
    day = sb.read_table(output[1]).day
    assert day[:1].astype(str).tolist() == ["2020-01-02"] and day.isna().tolist() == [False, True]
