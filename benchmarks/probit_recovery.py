"""Bias and coverage of the spatial probit's methods; and with --time, one fit from a cold start."""

import argparse
import functools
import os
import warnings

import numpy as np
import pandas as pd
from common import against_truth, recovery, replicate, show, timed

import spatbin_jax as sb

COORDS = ("x", "y")


def herds(n: int, formula: str, coefficients: list[float], spatial: dict[str, float], seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(size=(2, n))
    table = pd.DataFrame({"x": x, "y": y, "rough": rng.normal(size=n), "binary": rng.integers(0, 2, n)})
    table["smooth"] = np.sin(6 * x) + np.cos(5 * y)
    truth = {"params": coefficients, "spatial": spatial}
    return table.assign(z=sb.simulate(formula, table, coords=COORDS, seed=10_000 + seed, **truth)[0])


def one_set(sites: int, method: str, index: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", sb.ConvergenceWarning)  # counted in the table
    formula = "z ~ rough + smooth"
    coefficients, spatial = {"Intercept": -0.5, "rough": 0.5, "smooth": 0.3}, {"range": 0.1, "nugget": 0.3}
    table = herds(sites, formula, list(coefficients.values()), spatial, index)
    return against_truth(sb.fit(formula, table, coords=COORDS, method=method, seed=index), coefficients | spatial)


def time_one_fit() -> None:
    formula = "z ~ rough + smooth + binary"
    table = herds(417, formula, [-1.2, 0.5, 0.3, 0.4], {"range": 0.1, "nugget": 0.2}, 0)
    fit = functools.partial(sb.fit, formula, table, coords=COORDS, method="genz")
    (cold, one), (warm, other) = timed(fit), timed(functools.partial(fit, seed=1))
    gaps = np.r_[(one.params - other.params) / one.bse, (one.spatial - other.spatial).estimate / one.spatial.std_error]
    print(f"417 sites by genz: {cold:.1f} s with compilation, {warm:.1f} s warm")
    print(f"two seeds differ by at most {np.abs(gaps).max():.3f} standard errors")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time", action="store_true")
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--sites", type=int, default=300)
    parser.add_argument("--methods", nargs="+", default=["ep", "pairwise", "genz"])
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if options.time:
        return time_one_fit()
    for method in options.methods:
        results = replicate(functools.partial(one_set, options.sites, method), range(options.sets), options.workers)
        show(f"{method}: {options.sites} sites, {options.sets} data sets", recovery(results))


if __name__ == "__main__":
    main()
