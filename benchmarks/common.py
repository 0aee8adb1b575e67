"""Timing, replication and reporting that the benchmarks share."""

import json
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

DATA = Path(os.environ.get("SPATBIN_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def warm_times(*functions: Callable[[], Any], repeats: int = 9) -> list[float]:
    """Median seconds, with the functions taking turns so that they meet the same conditions."""
    return np.median([[timed(function)[0] for function in functions] for _ in range(repeats)], axis=0).tolist()


def peak_gigabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss would carry the parent's peak over.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(*arguments: Any, timeout: float | None = None) -> dict[str, Any]:
    """Run this script again, and read the JSON on the last line that it prints."""
    command = [sys.executable, sys.argv[0], *map(str, arguments)]
    seconds, done = timed(
        lambda: subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, timeout=timeout)
    )
    return json.loads(done.stdout.splitlines()[-1]) | {"process": seconds}


def _keep_to_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, {cores[multiprocessing.current_process()._identity[0] % len(cores)]})


def replicating(function: Callable[[Any], Any], cases: Iterable[Any], workers: int) -> Iterator[Any]:
    """Map over single-threaded processes, which is the quickest way through many small fits. Results come in order."""
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "JAX_NUM_CPU_DEVICES": "1"}
    with multiprocessing.get_context("spawn").Pool(workers, _keep_to_one_core) as pool:
        yield from pool.imap(function, cases)


def replicate(function: Callable[[Any], Any], cases: Iterable[Any], workers: int) -> list[Any]:
    return list(replicating(function, cases, workers))


def against_truth(fit: Any, truth: dict[str, float]) -> pd.DataFrame:
    """A row a parameter: its estimate, and whether its 95% interval covers."""
    table = pd.concat([fit.conf_int().assign(estimate=fit.params, std_error=fit.bse), fit.spatial]).loc[list(truth)]
    table["truth"] = pd.Series(truth)
    covered = (table.lower <= table.truth) & (table.truth <= table.upper)
    return table.assign(covered=covered, converged=fit.converged).rename_axis("parameter").reset_index()


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    print(f"\n{title}\n{table.to_string(float_format=lambda value: f'{value:.{digits}f}')}", flush=True)


def show_row(title: str, row: dict[str, Any]) -> None:
    """One line, printed at once, so that a run that is cut short loses nothing that it has measured."""
    cells = (f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}" for name, value in row.items())
    print(f"{title}: {'  '.join(cells)}", flush=True)


def peer_ratios(peer: dict[str, Any], ours: dict[str, float], cap: float) -> dict[str, Any]:
    """A peer's time over that of each of our runs; a lower limit if the peer was stopped at `cap` seconds."""
    if "process" in peer:
        return {f"ratio_{run}": peer["process"] / seconds for run, seconds in ours.items()}
    if "stopped" in peer:
        return {f"ratio_{run}": f"over {cap / seconds:.1f}" for run, seconds in ours.items()}
    return {}


def recovery(results: list[pd.DataFrame]) -> pd.DataFrame:
    """Summarise many tables from `against_truth`."""
    return (
        pd.concat(results)
        .groupby("parameter", sort=False)
        .agg(
            truth=("truth", "first"),
            mean=("estimate", "mean"),
            median=("estimate", "median"),
            sd=("estimate", "std"),
            median_error=("std_error", "median"),
            coverage=("covered", "mean"),
            converged=("converged", "mean"),
        )
    )
