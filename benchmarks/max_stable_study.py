"""The max-stable paper's four simulated settings; and with --time, one fit by each method from a cold start."""

import argparse
import functools
import os
import warnings

import numpy as np
import pandas as pd
from common import against_truth, recovery, replicate, show, timed

import spatbin_jax as sb

COORDS, SPATIAL = ("x", "y"), {"alpha": 0.3, "bandwidth": 0.025}

# Prevalence, sites, knots a side.
SETTINGS = [(0.05, 1000, 21), (0.01, 1000, 21), (0.05, 2000, 31), (0.01, 2000, 31)]


def study(prevalence: float, n: int, side: int, seed: int) -> tuple[pd.DataFrame, sb.MaxStable, dict[str, float]]:
    table = pd.DataFrame(np.random.default_rng(seed).uniform(size=(n, 2)), columns=COORDS)
    model, intercept = (
        sb.MaxStable(np.indices((side, side)).reshape(2, -1).T / (side - 1)),
        np.log(-np.log1p(-prevalence)),
    )
    table["z"] = sb.simulate(
        "~ 1", table, coords=COORDS, model=model, params=[intercept], spatial=SPATIAL, seed=10_000 + seed
    )[0]
    return table, model, {"Intercept": intercept} | SPATIAL


def one_set(setting: tuple[float, int, int], seed: int) -> tuple[pd.DataFrame, dict[str, float]] | None:
    warnings.simplefilter("ignore", sb.ConvergenceWarning)  # counted in the table
    table, model, truth = study(*setting, seed)
    train, test = table[table.index % 4 != 3], table[table.index % 4 == 3]
    if not train.z.any():
        return None
    fits = {
        one.name: sb.fit("z ~ 1", train, coords=COORDS, model=one)
        for one in (model, sb.SpatialLogit(block_method="ep"))
    }
    chances = {name: fit.predict(test).probability for name, fit in fits.items()} | {"constant": train.z.mean()}
    scores = {name: np.mean((test.z - chance) ** 2) for name, chance in chances.items()}
    return against_truth(fits["max-stable"], truth), scores


def time_one_fit(method: str) -> None:
    table, model, _ = study(*SETTINGS[0], 0)
    seconds, fit = timed(lambda: sb.fit("z ~ 1", table, coords=COORDS, model=model, method=method))
    print(f"{table.z.sum()} events, 441 knots, by {method}: {seconds:.1f} s with compilation\n{fit.summary()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time", choices=["pairwise", "mcmc"])
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if options.time:
        return time_one_fit(options.time)
    for setting in SETTINGS:
        found = [
            one for one in replicate(functools.partial(one_set, setting), range(options.sets), options.workers) if one
        ]
        title = "{:.0%}, {:,} sites, {} knots a side".format(*setting) + f"; {len(found)} sets with an event"
        show(title, recovery([table for table, _ in found]))
        scores = pd.DataFrame([scores for _, scores in found])
        print(
            "Brier score over the spatial logit's:",
            (scores.mean() / scores.logit.mean()).round(3).to_dict(),
            flush=True,
        )


if __name__ == "__main__":
    main()
