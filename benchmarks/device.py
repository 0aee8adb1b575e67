"""Checks and times the package on this machine's default device, beside its CPU. With a GPU: pip install ".[gpu]".

Each task runs once to compile, and then again: `later` is the quickest of those runs. `host` is the share of that run
which is spent outside compiled code, in Python, NumPy and SciPy. No device can speed that part up, so one over it caps
the gain from a GPU. `gap` is the largest difference from the CPU's results: estimates in standard errors, and
probabilities as they are.
"""

import argparse
import contextlib
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from common import show_row, timed
from fields import MILLION, SETTINGS, drawn

import spatbin_jax as sb
from spatbin_jax.runtime import compiling
from spatbin_jax.runtime.devices import computing, devices_in_words, on_cpu

Task = Callable[[], np.ndarray]
XY = ("x", "y")


@contextlib.contextmanager
def counting(seconds: list[float]) -> Iterator[None]:
    """Waits for each piece of compiled code to finish, and notes how long it took."""
    usual = compiling._Kernel.__call__

    def waiting(kernel: Any, arguments: Any) -> Any:
        start = time.perf_counter()
        found = jax.block_until_ready(usual(kernel, arguments))
        seconds.append(time.perf_counter() - start)
        return found

    compiling._Kernel.__call__ = waiting
    try:
        yield
    finally:
        compiling._Kernel.__call__ = usual


def with_host_share(task: Task) -> tuple[float, float]:
    """Its seconds, and the share of them outside compiled code."""
    compiled: list[float] = []
    with counting(compiled):
        seconds, _ = timed(task)
    return seconds, 1 - sum(compiled) / seconds


def fitting(table: Any, formula: str = "z ~ a", **options: Any) -> Task:
    def task() -> np.ndarray:
        fit = sb.fit(formula, table, coords=XY, **options)
        return np.r_[fit.params / fit.bse, fit.spatial.estimate / fit.spatial.std_error]

    return task


def prepared(name: str) -> Task:
    logit = sb.SpatialLogit()
    if name.startswith("pairs"):
        sites = 1_000_000 if name == "pairs-10m" else 100_000
        return fitting(drawn(SETTINGS["fine"].resized(sites), "logit", 1)[0], model=sb.CrossRatio(neighbors=18))
    field = "broad" if name.endswith("broad") else "fine"
    table, new, _ = drawn(MILLION[field], "logit", 1) if name.startswith("million") else drawn(SETTINGS[field], "logit")
    if name == "predict":
        fit = sb.fit("z ~ a", table, coords=XY, model=logit)
        return lambda: fit.predict(new).to_numpy()
    if name == "observers":
        rng = np.random.default_rng(0)
        observer = rng.integers(1500, size=len(table))
        missed = rng.random(len(table)) < rng.beta(1, 3, 1500)[observer]
        return fitting(table.assign(observer=observer, z=table.z * ~missed), "z ~ a + (1 | observer)", model=logit)
    return fitting(table, model=logit)


def main() -> None:
    usual = ["fit", "broad", "predict", "pairs-1m", "observers"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="+", choices=[*usual, "million", "million-broad", "pairs-10m"], default=usual)
    parser.add_argument("--later", type=int, default=3, help="the number of later runs")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sb.DataWarning)
    with computing():
        print("Device:", devices_in_words())
    for name in options.tasks:
        task = prepared(name)
        first, found = timed(task)
        later, host = min(with_host_share(task) for _ in range(options.later))
        row = {"first": first, "later": later, "host": host}
        if not on_cpu():
            with jax.default_device("cpu"):
                task()
                row["on_cpu"], reference = timed(task)
            row["gap"] = float(np.abs(found - reference).max())
        show_row(name, row)


if __name__ == "__main__":
    main()
