"""The max-stable paper's four simulated settings.

coverage    the default fit's intervals, and its Brier score beside the default spatial logit's
bayes       the paper's comparison: max-stable, probit and logit by MCMC, scored on their posterior medians
time        one fit by each method, then residuals and cross-validation, with compilation
"""

import argparse
import functools
import itertools
import os
import time
import warnings

import numpy as np
import pandas as pd
from common import against_truth, recovery, replicate, replicating, show, show_row, timed

import spatbin_jax as sb

COORDS, SPATIAL = ("x", "y"), {"alpha": 0.3, "bandwidth": 0.025}

# Prevalence, sites, knots a side.
SETTINGS = [(0.05, 1000, 21), (0.01, 1000, 21), (0.05, 2000, 31), (0.01, 2000, 31)]
Setting = tuple[float, int, int]


def study(prevalence: float, n: int, side: int, seed: int) -> tuple[pd.DataFrame, sb.MaxStable, dict[str, float]]:
    table = pd.DataFrame(np.random.default_rng(seed).uniform(size=(n, 2)), columns=COORDS)
    model, intercept = (
        sb.MaxStable(np.indices((side, side)).reshape(2, -1).T / (side - 1)),
        np.log(-np.log1p(-prevalence)),
    )
    drawn = sb.simulate(
        "~ 1", table, coords=COORDS, model=model, params=[intercept], spatial=SPATIAL, seed=10_000 + seed
    )
    return table.assign(z=drawn[0]), model, {"Intercept": intercept} | SPATIAL


def title_of(setting: Setting) -> str:
    return "{:.0%}, {:,} sites, {} knots a side".format(*setting)


def one_set(setting: Setting, scored: bool, seed: int) -> tuple[pd.DataFrame, dict[str, float]] | None:
    warnings.simplefilter("ignore", sb.ConvergenceWarning)  # counted in the table
    table, model, truth = study(*setting, seed)
    train, test = table[table.index % 4 != 3], table[table.index % 4 == 3]
    if not train.z.any():
        return None
    fit, scores = sb.fit("z ~ 1", train, coords=COORDS, model=model), {}
    if scored:
        fits = {"max-stable": fit, "logit": sb.fit("z ~ 1", train, coords=COORDS, model=sb.SpatialLogit())}
        scores = {name: np.mean((test.z - one.predict(test).probability) ** 2) for name, one in fits.items()}
    return against_truth(fit, truth).assign(seed=seed, events=train.z.sum()), scores


def coverage(options: argparse.Namespace) -> None:
    for setting in (SETTINGS[number] for number in options.settings):
        seeds = range(options.seed, options.seed + options.sets)
        found = list(
            filter(None, replicate(functools.partial(one_set, setting, options.score), seeds, options.workers))
        )
        tables = pd.concat(table for table, _ in found)
        show(f"{title_of(setting)}; {len(found)} sets with an event", recovery([tables]))
        if options.misses:
            show("Misses", tables[~tables.covered].set_index("seed").drop(columns=["truth", "covered"]))
        if options.score:
            scores = pd.DataFrame([scores for _, scores in found]).mean()
            show_row("Brier score over the logit's", {"max-stable": scores["max-stable"] / scores.logit})


def three_fits(iterations: tuple[int, int], case: tuple[int, Setting]) -> dict[str, float]:
    warnings.simplefilter("ignore", sb.ConvergenceWarning)  # counted in the table
    table, model, _ = study(*case[1], case[0])
    train, test, found = table[table.index % 4 != 3], table[table.index % 4 == 3], {}
    for one in (model, sb.SpatialProbit(), sb.SpatialLogit()) if train.z.any() else ():
        chains = {"method": "mcmc", "chains": 2, "warmup": iterations[0], "draws": iterations[1]}
        seconds, fit = timed(functools.partial(sb.fit, "z ~ 1", train, coords=COORDS, model=one, **chains))
        found[one.name] = np.mean((test.z - fit.predict(test, median=True)["median"]) ** 2)
        found |= {f"{one.name} R-hat": fit.details["r_hat"].max(), f"{one.name} seconds": seconds}
    return found


def bayes(options: argparse.Namespace) -> None:
    """The settings take turns, until a data set ends after the time is up."""
    cases = list(
        itertools.product(range(options.seed, options.seed + options.sets), (SETTINGS[n] for n in options.settings))
    )
    deadline, rows = time.monotonic() + 60 * options.minutes, []
    results = replicating(functools.partial(three_fits, (options.warmup, options.draws)), cases, options.workers)
    for (seed, setting), found in zip(cases, results, strict=True):
        show_row(f"{title_of(setting)}, seed {seed}", found)
        rows += [found | {"setting": title_of(setting)}] * bool(found)
        if time.monotonic() > deadline:
            break
    scores = pd.DataFrame(rows).groupby("setting", sort=False)[["max-stable", "probit", "logit"]]
    show("Brier scores over the logit's", scores.mean().div(scores.mean().logit, axis=0).assign(sets=scores.size()))


def timings(options: argparse.Namespace) -> None:
    table, model, _ = study(*SETTINGS[0], 0)
    for method in options.methods:
        seconds, fit = timed(functools.partial(sb.fit, "z ~ 1", table, coords=COORDS, model=model, method=method))
        show_row(f"1,000 sites and 441 knots, by {method}", {"seconds": seconds, "converged": fit.converged})
    fit = sb.fit("z ~ 1", study(0.05, 700, 21, 0)[0], coords=COORDS, model=sb.MaxStable())
    show_row("700 sites", {"residuals": timed(fit.residuals)[0], "cv": timed(lambda: sb.cross_validate(fit))[0]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts, add = {"coverage": coverage, "bayes": bayes, "time": timings}, parser.add_argument
    add("part", choices=parts)
    add("--settings", type=int, nargs="+", default=range(4), help="their places in the list, from 0")
    add("--sets", type=int, default=100)
    add("--seed", type=int, default=0, help="the first data set's")
    add("--score", action="store_true", help="for coverage: fit the logit too, and compare the predictions")
    add("--misses", action="store_true", help="for coverage: list the intervals that missed")
    add("--minutes", type=float, default=120, help="for bayes")
    add("--warmup", type=int, default=300, help="for bayes")
    add("--draws", type=int, default=400, help="for bayes")
    add("--methods", nargs="*", default=["pairwise", "mcmc"], help="for time")
    add("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
