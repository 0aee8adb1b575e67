"""`sb.mvn.log_prob` beside R's mvtnorm on probit likelihoods: spread over seeds, and warm time with set-up."""

import argparse
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from common import show, timed
from scipy.spatial.distance import cdist

import spatbin_jax as sb

# Sites, range on the unit square, nugget, smoothness, intercept.
PROBLEMS = [
    (417, 0.1, 0, 0.5, -1.2),
    (417, 0.1, 0.3, 0.5, -0.3),
    (417, 0.05, 0.01, 1.5, -1.2),
    (900, 0.1, 0, 0.5, -0.3),
]

# The 900-site probability is near 1e-130, well within what pmvnorm can return.
R_SCRIPT = """
library(mvtnorm)
table <- as.matrix(read.table(commandArgs(TRUE)[1]))
dimnames(table) <- NULL
for (seed in seq_len(as.integer(commandArgs(TRUE)[2]))) {
  set.seed(seed)
  seconds <- system.time(p <- pmvnorm(upper = table[, 1], corr = table[, -1]))[["elapsed"]]
  cat(sprintf("%.10f %f\\n", log(p), seconds))
}
"""


def probit_problem(n: int, scale: float, nugget: float, smoothness: float, intercept: float) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    coords, mean = rng.uniform(size=(n, 2)), intercept + 0.5 * rng.normal(size=n)
    x = cdist(coords, coords) / scale
    cov = (1 - nugget) * np.exp(-x) * (1 + x * (smoothness == 1.5)) + nugget * np.eye(n)
    sign = np.sign(mean + np.linalg.cholesky(cov) @ rng.normal(size=n))
    return sign * mean, cov * np.outer(sign, sign)


def ours(upper: np.ndarray, cov: np.ndarray, runs: int) -> dict[str, float]:
    def run(seed: int) -> tuple[float, ...]:
        seconds, found = timed(
            lambda: jax.block_until_ready(sb.mvn.log_prob(-np.inf, upper, cov, key=jax.random.key(seed)))
        )
        return seconds, *map(float, found)

    first = run(0)[0]
    seconds, values, errors = np.array([run(seed) for seed in range(runs)]).T
    spread = {"value": values.mean(), "sd": values.std(ddof=1), "reported": np.sqrt(np.mean(errors**2))}
    return spread | {"first_call": first, "seconds": np.median(seconds)}


def mvtnorm(upper: np.ndarray, cov: np.ndarray, runs: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "problem.txt"), Path(folder, "run.R")
        np.savetxt(table, np.column_stack([upper, cov]))
        script.write_text(R_SCRIPT)
        printed = subprocess.run(["Rscript", script, table, str(runs)], check=True, capture_output=True, text=True)
    values, seconds = np.loadtxt(printed.stdout.splitlines()).T
    return {"R_value": values.mean(), "R_sd": values.std(ddof=1), "R_seconds": np.median(seconds)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--r-runs", type=int, default=12)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = {}
    for problem in PROBLEMS:
        upper, cov = probit_problem(*problem)
        rows[str(problem)] = ours(upper, cov, options.runs) | mvtnorm(upper, cov, options.r_runs)
    table = pd.DataFrame(rows).T
    table["advantage"] = (table.R_sd / table.sd) ** 2 * table.R_seconds / table.seconds
    show("advantage: mvtnorm's variance × time over ours", table, digits=4)


if __name__ == "__main__":
    main()
