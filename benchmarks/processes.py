"""Timing a fit and a prediction as a whole process, in the same way for us and for each peer."""

import argparse
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, show_row, timed
from scipy import special

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parent

# The first two hold OpenBLAS to old, slow kernels. The third would let a first run find compiled code.
# The fourth would make a checkout parse its source on every run, which an installed package never does.
_UNSET = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")

R_PACKAGES = {"bam": "mgcv", "glmmTMB": "glmmTMB", "sdmTMB": "sdmTMB"}

Row = dict[str, Any]


def environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name not in _UNSET}


@functools.cache
def r_has(package: str) -> bool:
    """Whether R can load this package. If it cannot, say once that its rows are skipped."""
    probe = ["Rscript", "-e", f"library({package})"]
    if shutil.which("Rscript") and not subprocess.run(probe, capture_output=True, check=False).returncode:
        return True
    print(f"{package} is skipped, since R is missing or does not have it.", flush=True)
    return False


def show_blas(with_r: bool = False) -> None:
    """Say which linear algebra the timed processes get, since their times depend on it."""
    probe = (
        "import scipy.linalg, threadpoolctl\n"
        "print(*{f\"{one['internal_api']} {one.get('architecture')}\" for one in threadpoolctl.threadpool_info()})"
    )
    commands = {"Python": [sys.executable, "-c", probe]}
    if with_r and shutil.which("Rscript"):
        commands["R"] = ["Rscript", "-e", 'cat(extSoftVersion()[["BLAS"]])']
    env = environment()
    show_row("BLAS", {name: subprocess.check_output(one, env=env, text=True).strip() for name, one in commands.items()})


def _checkout(text: str) -> Path:
    if not Path(text, "spatbin_jax").is_dir():
        raise argparse.ArgumentTypeError(f"{text} has no folder spatbin_jax")
    return Path(text).resolve()


def add_python_path(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--python-path",
        type=_checkout,
        nargs="+",
        default=[CHECKOUT],
        metavar="DIR",
        help="checkouts to time in turn, by default this one; '. DIR' times this one and another",
    )


def real(name: str, most: int | None = None) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Rows to fit, with columns x, y, z and the covariates; every fourth row, held out; and that part's responses.

    `most` takes a random sample, of which about so many rows are fitted.
    """
    table = pd.read_csv(DATA / f"{name}.csv")
    if name == "plum_island":
        land = table.query("lu_pie_1985 != 2")
        table = land[["x", "y", "ef_001", "ef_002", "ef_003"]].assign(z=(land.lu_pie_1991 == 2).astype(int))
    names = {"long": "x", "lat": "y", "TSCA": "z", "case": "z", "heather": "z"}
    table = table.rename(columns=names).drop(columns="day", errors="ignore")
    if most is not None and most * 4 // 3 < len(table):
        table = table.sample(most * 4 // 3, random_state=0)
    held = np.arange(len(table)) % 4 == 3
    return table[~held], table[held].drop(columns="z"), table.z[held].to_numpy()


def error_of(chance: np.ndarray, wanted: np.ndarray) -> Row:
    """The log loss against whole-number responses, or 1,000 × the mean KL divergence from true probabilities."""
    divergence = float(np.mean(special.rel_entr(wanted, chance) + special.rel_entr(1 - wanted, 1 - chance)))
    return {"1000_KL": 1000 * divergence} if wanted.dtype.kind == "f" else {"log_loss": divergence}


@dataclass(frozen=True)
class Task:
    """Two tables on disk, a model to fit, and what the predictions are scored against."""

    train: Path
    new: Path
    terms: list[str]
    link: str
    wanted: np.ndarray | None
    # Any of: `formula`, in place of the terms' own; `trials`, a column; and `time`, a column of AR(1) times.
    study: Row = field(default_factory=dict)

    def run(
        self, side: str, cache: str = "", checkout: Path = CHECKOUT, method: str = "auto", cap: float | None = None
    ) -> Row:
        """One fresh process, which is stopped after `cap` seconds.

        `side` is "ours", GPBoost's "tuned" or "defaults", "bam", "glmmTMB", or "sdmTMB" and its mesh's cutoff.
        """
        job = {
            "train": str(self.train),
            "new": str(self.new),
            "output": str(self.train.with_name("probabilities")),
            "formula": self.study.get("formula") or "z ~ " + (" + ".join(self.terms) or "1"),
            "link": self.link,
            "trials": self.study.get("trials", ""),
            "time": self.study.get("time", ""),
        }
        if side.split()[0] in R_PACKAGES:
            command = ["Rscript", str(HERE / "one_fit.R"), *job.values(), *side.split()]
        else:
            more = {"side": side, "terms": self.terms, "method": method, "checkout": str(checkout)}
            command = [sys.executable, str(HERE / "one_fit.py"), json.dumps(job | more)]
        env = environment() | {"SPATBIN_CACHE": cache, "PYTHONPATH": str(checkout)}
        try:
            seconds, done = timed(
                lambda: subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True, timeout=cap)
            )
        except subprocess.TimeoutExpired:
            return {"stopped": cap}
        if done.returncode:  # Its message is on the terminal, and the other rows are still worth having.
            return {"failed": done.returncode}
        error = {} if self.wanted is None else error_of(np.fromfile(job["output"]), self.wanted)
        found = json.loads(done.stdout.splitlines()[-1])
        return {"process": seconds, "work": found["fit"] + found["predict"]} | error | found

    def first_and_later(self, later: int, checkout: Path = CHECKOUT, method: str = "auto") -> Iterator[tuple[str, Row]]:
        """Our first run, with an empty cache of compiled code, and then the median in time of `later` more."""
        with tempfile.TemporaryDirectory() as cache:
            yield "first", (first := self.run("ours", cache, checkout, method))
            if later and "process" in first:
                runs = [self.run("ours", cache, checkout, method) for _ in range(later)]
                failed = [one for one in runs if "process" not in one]
                yield "later", failed[0] if failed else sorted(runs, key=lambda one: one["process"])[later // 2]


@contextmanager
def task_of(
    train: pd.DataFrame, new: pd.DataFrame, wanted: np.ndarray | None, link: str, csv: bool = True, **study: str
) -> Iterator[Task]:
    """Write the tables for as long as they are needed. Every side reads CSV; a pickle is quicker for us alone."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name + (".csv" if csv else ".pickle")) for name in ("train", "new")]
        for table, path in zip((train, new), paths, strict=True):
            table.to_csv(path, index=False) if csv else table.to_pickle(path)
        yield Task(*paths, list(train.columns.drop(["x", "y", "z"])), link, wanted, study)
