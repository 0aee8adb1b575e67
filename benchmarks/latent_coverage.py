"""Coverage of the default 95% intervals, for the parameters and for the map, on fields drawn without the package.

Every data set has its own sites and field. The fine field's range is 2.2 times the sites' spacing at any size. The rare
setting is the broad one with about 4% yes. That would leave 400 sites some 16 events, too few to fit a field, so under
2,000 sites its intercept is -2.5 in place of -3.5, for about 10%.

`ratio` is the mean estimate over the truth. The map's coverage is that of the true probability at held-out sites.
Each `_se` is the study's own standard error. The map's comes from the spread between data sets, as the sites of one
share a field and a fit. Fits that did not converge are counted with the rest, and a missing interval does not cover.
"""

import argparse
import itertools
import os
import time
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from common import against_truth, replicating, show, show_row
from fields import LINKS, SETTINGS, Setting, drawn, model_of
from one_fit import method_of


def setting_of(name: str, sites: int) -> Setting:
    setting = SETTINGS[name].resized(sites)
    return setting._replace(intercept=-2.5) if name == "rare" and sites < 2000 else setting


def one_set(case: tuple[int, str, str, int, int]) -> dict[str, Any]:
    # Imported here, once the worker is held to one core, so that JAX sizes its threads for that.
    import spatbin_jax as sb

    sites, name, link, held, seed = case
    setting = setting_of(name, sites)
    train, new, chance = drawn(setting, link, held, seed)
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = sb.fit("z ~ a", train, coords=("x", "y"), model=model_of(link))
            predicted, parameters = fit.predict(new), against_truth(fit, setting.truth(link))
    except Exception as error:  # One bad data set should be reported, and not end the study.
        return {"failure": f"seed {seed}: {error!r}"}
    return {
        "parameters": parameters,
        "map": np.mean((predicted.lower <= chance) & (chance <= predicted.upper)),
        "yes": train.z.mean(),
        "converged": fit.converged,
        "method": method_of(fit),
    }


def report(title: str, results: list[dict[str, Any]], seconds: float) -> None:
    for one in results:
        if "failure" in one:
            print(f"{title}, failed, {one['failure']}", flush=True)
    fits = pd.DataFrame([one for one in results if "failure" not in one])
    if fits.empty:
        return
    estimates = pd.concat(list(fits.parameters))
    estimates = estimates.assign(ratio=estimates.estimate / estimates.truth, covered=estimates.covered.astype(float))
    table = estimates.groupby("parameter", sort=False).agg(
        truth=("truth", "first"),
        ratio=("ratio", "mean"),
        ratio_se=("ratio", "sem"),
        median_ratio=("ratio", "median"),
        coverage=("covered", "mean"),
        coverage_se=("covered", "sem"),
    )
    table.loc["map", ["coverage", "coverage_se"]] = fits["map"].mean(), fits["map"].sem()
    show(title, table.rename_axis(None))
    counts = {"sets": len(results), "failed": len(results) - len(fits), "converged": fits.converged.mean()}
    show_row("fits", counts | {"yes": fits.yes.mean(), "methods": dict(Counter(fits.method)), "seconds": seconds})


def main() -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sites", type=int, nargs="+", default=[400, 10_000])
    parser.add_argument("--sets", type=int, nargs="+", default=[50], help="data sets: one number, or one for each size")
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--links", nargs="+", choices=LINKS, default=LINKS)
    parser.add_argument("--held", type=int, default=200, help="held-out sites in each data set")
    parser.add_argument("--seed", type=int, default=0, help="the first data set's; the others count up from it")
    parser.add_argument("--workers", type=int, default=cores)
    options = parser.parse_args()
    if len(options.sets) not in (1, len(options.sites)):
        parser.error("--sets takes one number, or one for each of --sites")
    sets = dict(zip(options.sites, itertools.cycle(options.sets)))
    studies = list(itertools.product(sets, options.settings, options.links))
    cases = [(*study, options.held, options.seed + number) for study in studies for number in range(sets[study[0]])]
    # The same workers serve every study, and so keep what they have compiled.
    results = replicating(one_set, cases, options.workers)
    for sites, name, link in studies:
        start = time.perf_counter()
        found = list(itertools.islice(results, sets[sites]))
        report(f"{name}, {sites:,} sites, {link}", found, time.perf_counter() - start)


if __name__ == "__main__":
    main()
