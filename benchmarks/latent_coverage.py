"""The default fit's intervals and errors, for the parameters and for the map, on fields drawn without the package.

Every data set has its own sites and field. The covariate `a` has no spatial pattern and a slope of 0.5. The covariate
`b` is a smooth wave with no effect. The fine field's range is 2.2 / √sites of the region's side. The rare setting is
the broad one with about 4% yes. That would leave 400 sites some 16 events, so under 2,000 sites it has about 10%.

    failed       the share of fits that raised an error or did not converge. The latter count in the other columns
    Intercept, a, size, range   the coverage of 95% intervals. `size` is the logit's variance or the probit's nugget
    alarms       the share of fits that give `b` a p-value under 0.05
    Intercept_width             the mean width of the intercept's interval
    a_rmse, a_width             the error of the slope, and the mean width of its interval
    map, map_se  the coverage of the true probability at held-out sites, and its standard error between data sets
    worst_tenth  that coverage in the tenth of the data sets where it is lowest
    map_width    the mean width of those intervals
    map_error    1,000 times the mean Kullback-Leibler divergence of the predicted from the true probability

To compare with another version of the package, run that with --save, and then this one with --against.
"""

import argparse
import itertools
import os
import time
import warnings
import zlib
from typing import Any

import numpy as np
import pandas as pd
from common import replicating, show
from fields import LINKS, SETTINGS, Setting, drawn, model_of
from scipy import special

STUDIED = SETTINGS | {"strong": Setting(200, 0.2, 6.0, -0.5), "none": Setting(250, 0.15, 0.0, -0.5)}
STUDY = ["link", "sites", "setting"]


def setting_of(name: str, sites: int) -> Setting:
    setting = STUDIED[name].resized(sites)
    return setting._replace(intercept=-2.5) if name == "rare" and sites < 2000 else setting


def seed_of(study: tuple[str, int, str], number: int) -> int:
    """No two settings share a data set, and a setting's data do not depend on which others are run."""
    return zlib.crc32(repr((study, number)).encode())


def with_wave(table: pd.DataFrame, seed: int) -> pd.DataFrame:
    direction, phase = np.random.default_rng([seed, 1]).uniform(0, 2 * np.pi, 2)
    along = np.cos(direction) * table.x + np.sin(direction) * table.y
    return table.assign(b=np.sqrt(2) * np.sin(6 * along + phase))


def figures(fit: Any, truth: dict[str, float], new: pd.DataFrame, chance: np.ndarray) -> dict[str, Any]:
    intervals = pd.concat([fit.conf_int(), fit.spatial])
    covered = {name: intervals.lower[name] <= value <= intervals.upper[name] for name, value in truth.items()}
    predicted = fit.predict(new)
    divergence = special.rel_entr(chance, predicted.probability)
    divergence += special.rel_entr(1 - chance, 1 - predicted.probability)
    return {
        "failed": not fit.converged,
        "method": fit.details["approximation"],
        "Intercept": covered["Intercept"],
        "a": covered["a"],
        "size": covered.get("variance", covered.get("nugget")),
        "range": covered["range"],
        "alarms": fit.pvalues["b"] < 0.05,
        "a_error": fit.params["a"] - truth["a"],
        "Intercept_width": intervals.upper["Intercept"] - intervals.lower["Intercept"],
        "a_width": intervals.upper["a"] - intervals.lower["a"],
        "map": np.mean((predicted.lower <= chance) & (chance <= predicted.upper)),
        "map_width": np.mean(predicted.upper - predicted.lower),
        "map_error": 1000 * divergence.mean(),
    }


def one_set(case: tuple[str, int, str, int, int]) -> dict[str, Any]:
    # Imported here, once the worker is held to one core, so that JAX sizes its threads for that.
    import spatbin_jax as sb

    link, sites, name, held, seed = case
    setting = setting_of(name, sites)
    train, new, chance = drawn(setting, link, held, seed)
    row = {"link": link, "sites": sites, "setting": name, "seed": seed}
    start = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = sb.fit("z ~ a + b", with_wave(train, seed), coords=("x", "y"), model=model_of(link))
            row |= figures(fit, setting.truth(link), with_wave(new, seed), chance)
    except Exception as error:  # One bad data set should be reported, and not end the study.
        print(f"{row}: {error!r}", flush=True)
        row["failed"] = True
    return row | {"seconds": time.perf_counter() - start}


def summarised(sets: pd.DataFrame) -> pd.Series:
    shares = sets[["failed", "Intercept", "a", "size", "range", "alarms"]].astype(float).mean()
    if sets.name[-1] == "none":
        shares[["size", "range"]] = np.nan  # there is no field to describe
    others = {
        "Intercept_width": sets.Intercept_width.mean(),
        "a_rmse": np.sqrt(np.mean(sets.a_error**2)),
        "a_width": sets.a_width.mean(),
        "map": sets["map"].mean(),
        "map_se": sets["map"].sem(),
        "worst_tenth": sets["map"].nsmallest(-(-len(sets) // 10)).mean(),
        "map_width": sets.map_width.mean(),
        "map_error": sets.map_error.mean(),
        "seconds": sets.seconds.median(),
    }
    return pd.Series({"sets": len(sets), **shares, **others})


def report(title: str, results: pd.DataFrame) -> None:
    show(title, results.groupby(STUDY, sort=False).apply(summarised, include_groups=False))
    print("Methods:", results.method.value_counts().to_dict())


def compare(results: pd.DataFrame, other: pd.DataFrame) -> None:
    """Data set by data set, which takes out most of the study's noise."""
    ours, theirs = (one.set_index([*STUDY, "seed"]) for one in (results, other))
    shared = ours.index.intersection(theirs.index, sort=False)
    report("The other version, on the same data sets", theirs.loc[shared].reset_index())
    columns = ["map_error", "a_width"]
    differences = ours.loc[shared, columns] - theirs.loc[shared, columns]
    show("This version less the other", differences.groupby(STUDY, sort=False).agg(["mean", "sem"]), digits=4)


def main() -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sites", type=int, nargs="+", default=[120, 400, 10_000])
    parser.add_argument("--sets", type=int, nargs="+", default=[50], help="data sets: one number, or one for each size")
    parser.add_argument("--settings", nargs="+", choices=STUDIED, default=list(STUDIED))
    parser.add_argument("--links", nargs="+", choices=LINKS, default=LINKS)
    parser.add_argument("--held", type=int, default=200, help="held-out sites in each data set")
    parser.add_argument("--seed", type=int, default=0, help="the number of the first data set")
    parser.add_argument("--workers", type=int, default=cores)
    parser.add_argument("--save", help="a CSV file to write, with a row for each data set")
    parser.add_argument("--against", help="such a file from another version")
    options = parser.parse_args()
    if len(options.sets) not in (1, len(options.sites)):
        parser.error("--sets takes one number, or one for each of --sites")
    sets = dict(zip(options.sites, itertools.cycle(options.sets)))
    studies = itertools.product(options.links, sets, options.settings)
    cases = [
        (*study, options.held, seed_of(study, options.seed + one)) for study in studies for one in range(sets[study[1]])
    ]
    results = pd.DataFrame(replicating(one_set, cases, options.workers))
    if options.save:
        results.to_csv(options.save, index=False)
    report("This version", results)
    if options.against:
        compare(results, pd.read_csv(options.against))


if __name__ == "__main__":
    main()
