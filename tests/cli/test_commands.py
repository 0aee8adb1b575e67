import json
import os
import pty
import subprocess
import sys

import pytest

import spatbin_jax as sb
from tests.support import XY, lattice, survey

TABLE = survey()
FIT = ["fit", "table.csv", "z ~ a", "--coords", "x,y", "--model", "cross-ratio", "--std-errors", "hac"]


@pytest.fixture
def run(spatbin):
    TABLE.to_csv("table.csv", index=False)
    return spatbin


def test_fit_matches_python(run, tmp_path):
    wanted = sb.fit("z ~ a", TABLE, coords=XY, model=sb.CrossRatio(neighbors=5), std_errors="hac")
    assert run(*FIT, "--neighbors", "5", "--plot", "fit.png") == (0, f"{wanted.summary()}\n", "")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.png", "table.csv"]
    record = json.loads(run(*FIT, "--neighbors", "5", "--json")[1])
    assert record["coefficients"]["a"]["std_error"] == pytest.approx(wanted.bse["a"])


def test_lorelogram_matches_python(run, tmp_path):
    wanted = sb.lorelogram("z", TABLE, coords=XY)
    assert run("lorelogram", "table.csv", "z", "--coords", "x,y", "--plot", "l.svg") == (0, f"{wanted}\n", "")
    assert "suggested cut-off" in (tmp_path / "l.svg").read_text()


@pytest.mark.parametrize(
    "extra, message",
    [
        (["--fixed", "alpha"], "name=number"),
        (["--model", "probbit"], "must be one of"),
        (["--plot", "table.csv"], "would be overwritten"),
        (["--plot", "fit.doc"], "must end in"),
        (["--plot", "nowhere/fit.png"], "does not exist"),
        (["--coords", "x,yy"], "yy"),
    ],
)
def test_bad_input_is_one_message_and_exit_code_two(run, extra, message):
    code, out, err = run(*FIT, *extra)
    assert (code, out) == (2, "")
    assert err.startswith("error: ") and message in err


def test_an_unconverged_fit_exits_with_three(run):
    code, _, err = run(*FIT, "--max-steps", "1")
    assert code == 3 and err.startswith("warning: ")


def test_progress_shows_on_a_terminal(run):
    reader, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    command = [sys.executable, "-m", "spatbin_jax", *FIT]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as process:
        shown = b""
        while b"Compiling" not in shown and process.poll() is None:
            shown += os.read(reader, 4096)
        process.kill()
    os.close(reader)
    os.close(terminal)
    assert b"Compiling" in shown


def test_lattice_commands(run):
    table = lattice(14, 14).assign(z=survey(196).z)
    table.to_csv("field.csv", index=False)
    assert (
        run("odds-ratio", "field.csv", "z", "--coords", "x,y")[1] == f"{sb.spatial_odds_ratio('z', table, coords=XY)}\n"
    )
    grid = ["--model", "two-scale", "--spacing", "2,3", "--origin", "2,2", "--json"]
    details = json.loads(run("fit", "field.csv", "z ~ 1", "--coords", "x,y", *grid)[1])["details"]
    assert (details["spacing"], details["origin"], details["grid_sites"]) == ([2, 3], [2, 2], 24)
    assert "goes with two-scale" in run(*FIT, "--spacing", "2")[2]


def test_a_second_command_reuses_compiled_code(run, tmp_path):
    environment = os.environ | {"SPATBIN_CACHE": str(tmp_path / "cache")}
    outputs, kept = [], []
    for _ in range(2):
        done = subprocess.run(
            [sys.executable, "-m", "spatbin_jax", *FIT], capture_output=True, env=environment, check=True
        )
        outputs.append((done.stdout, done.stderr))
        kept.append({path.name: path.stat().st_ino for path in (tmp_path / "cache").glob("*-kernel")})
    assert outputs[0] == outputs[1] == (outputs[0][0], b"")
    assert kept[0] and kept[0] == kept[1]
