"""Coverage of the cross-ratio model's default 95% intervals, beside the naive and HAC ones."""

import argparse
import functools
import os
import warnings

import numpy as np
import pandas as pd
from common import against_truth, replicate, show

import spatbin_jax as sb

FORMULA = "z ~ rough + smooth"
COEFFICIENTS = {"Intercept": -0.5, "rough": 0.5, "smooth": 0.5}
SPATIAL = {"inverse": {"alpha": 1.0}, "exponential": {"alpha": 2.0, "range": 2.0}}


@functools.cache
def study(side: int, decay: str, sets: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A jittered unit grid, a covariate of pure noise, and one that makes a single wave across the region."""
    rng = np.random.default_rng(side)
    x, y = np.indices((side, side)).reshape(2, -1) + rng.uniform(-0.2, 0.2, (2, side * side))
    smooth = np.sin(6 * x / side) + np.cos(5 * y / side)
    table = pd.DataFrame({"x": x, "y": y, "rough": rng.normal(size=len(x)), "smooth": smooth})
    truth = {"model": sb.CrossRatio(decay=decay), "params": COEFFICIENTS, "spatial": SPATIAL[decay]}
    return table, sb.simulate(FORMULA, table, coords=("x", "y"), n=sets, seed=10_000 + side, **truth)


def one_set(side: int, decay: str, sets: int, others: bool, index: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", sb.ConvergenceWarning)  # counted in the table
    warnings.simplefilter("ignore", sb.DataWarning)  # that the coordinates could be degrees
    table, draws = study(side, decay, sets)
    table, truth = table.assign(z=draws[index]), COEFFICIENTS | SPATIAL[decay]
    fit = sb.fit(FORMULA, table, coords=("x", "y"), model=sb.CrossRatio(decay=decay), seed=index)
    found = against_truth(fit, truth)
    if not others:
        return found
    same_pairs = sb.CrossRatio(fit.details["max_distance"], decay=decay)
    for method in ("hac", "naive"):
        other = sb.fit(FORMULA, table, coords=("x", "y"), model=same_pairs, std_errors=method)
        found[method] = against_truth(other, truth).covered
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=300)
    parser.add_argument("--sides", type=int, nargs="+", default=[23, 45, 71, 142])
    parser.add_argument("--others", action=argparse.BooleanOptionalAction, default=True, help="HAC and naive too")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    for side in options.sides:
        for decay in SPATIAL:
            task = functools.partial(one_set, side, decay, options.sets, options.others)
            results = pd.concat(replicate(task, range(options.sets), options.workers))
            columns = ["truth", "estimate", "std_error", "covered", *["hac", "naive"] * options.others, "converged"]
            means = results.groupby("parameter", sort=False)[columns].mean().rename(columns={"covered": "default"})
            means.insert(2, "sd", results.groupby("parameter").estimate.std())
            show(f"{side * side} sites, {decay} decay, {options.sets} data sets", means)


if __name__ == "__main__":
    main()
