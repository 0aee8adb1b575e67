"""The occupancy model's speed and memory, as whole processes that read, fit and predict at the sites.

ovenbird  373 real sites, beside spOccupancy at its manual's settings, if R has it
5000      simulated sites, beside the plain logit of whether the species was ever seen
100000    the same, with its peak memory
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, in_fresh_process, peak_gigabytes, show_row, timed
from fields import SETTINGS, drawn
from imperfect_coverage import visited
from processes import r_has

PARTS = ("ovenbird", "5000", "100000")


def one_run(file: str, formula: str, detection: str) -> None:
    import spatbin_jax as sb

    table = pd.read_csv(file)
    model = sb.Occupancy(detection) if detection else sb.SpatialLogit()
    seconds, fit = timed(lambda: sb.fit(formula, table, coords=("x", "y"), model=model))
    mapping, _ = timed(lambda: fit.predict(table.drop_duplicates(["x", "y"])))
    print(json.dumps({"fit": seconds, "predict": mapping, "gigabytes": peak_gigabytes(), "converged": fit.converged}))


def ours(title: str, table: pd.DataFrame, formula: str, detection: str, folder: Path) -> float:
    table.to_csv(file := folder / "table.csv", index=False)
    for run in ("first", "later"):
        show_row(f"{title}, {run}", row := in_fresh_process("--one", file, formula, detection))
    return row["process"]


def ovenbird(folder: Path) -> None:
    table = pd.read_csv(DATA / "hbef2015.csv").eval("e = (elevation - 607.3375) / 148.5195")
    table = table.eval("d = (day - 168.6022) / 10.40462").eval("t = (tod - 450.1537) / 75.4858")
    later = ours("ovenbird", table, "OVEN ~ e + I(e^2)", "~ d + t + I(d^2)", folder)
    if not r_has("spOccupancy"):
        return
    command = ["Rscript", Path(__file__).with_name("occupancy_peer.R"), folder / "table.csv"]
    # Its matrices are tiny, so that threads would only slow it.
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    seconds, done = timed(lambda: subprocess.run(command, check=True, capture_output=True, text=True, env=env))
    show_row("spOccupancy", {"process": seconds, "ratio": seconds / later, "effective_draws": done.stdout.split()[-1]})


def simulated(sites: int, folder: Path) -> None:
    states = drawn(SETTINGS["fine"].resized(sites)._replace(intercept=-0.3), "logit", 1)[0]
    visits = visited(states, 0.5, np.random.default_rng(0))
    occupancy = ours(f"{sites} sites, occupancy", visits, "seen ~ a", "~ w", folder)
    plain = ours(f"{sites} sites, logit", visits.groupby("site").max(), "seen ~ a", "", folder)
    show_row(f"{sites} sites", {"ratio": occupancy / plain})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    for part in parser.parse_args().parts:
        with tempfile.TemporaryDirectory() as folder:
            os.environ["SPATBIN_CACHE"] = str(Path(folder) / "cache")
            ovenbird(Path(folder)) if part == "ovenbird" else simulated(int(part), Path(folder))


if __name__ == "__main__":
    one_run(*sys.argv[2:]) if sys.argv[1:2] == ["--one"] else main()
