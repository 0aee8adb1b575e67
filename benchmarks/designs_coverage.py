"""Coverage of the default 95% intervals with each kind of term, for 0/1 responses drawn without the package.

villages    (1 | village), for local groups of about ten sites
observers   (1 | observer), for groups of about 40 rows from all over the region
slopes      (a | observer), with the intercepts and slopes correlated
smooth      s(w)
iid         a field for each of five years
ar1         the same, AR(1) over six unevenly spaced years
varying     field(a)

Every data set has its own sites, fields and levels. Beside the parameters, a table has the share of intervals that hold
the truth for the `levels` of a group, across the `curve`, for the `coefficient map` of field(a), and for the `map` of
probabilities. Both maps are at held-out sites. Each `_se` is the study's own standard error, from the spread between
data sets. Fits that did not converge are counted with the rest, and a missing interval does not cover.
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
from designs import KINDS, VARIANCE, Survey, fitted, scattered
from fields import LINKS, LOGISTIC_SCALE
from one_fit import method_of


def truth_of(survey: Survey, link: str) -> tuple[dict[str, float], float]:
    """The parameters as this link's fit reports them, and the factor that brings an effect to its scale.

    The probit's variances are relative to the field and the noise together. Its coefficients are averaged over those
    two, over the years' fields, and over intercepts that come without slopes.
    """
    if link == "logit":
        return survey.truth, 1.0
    truth, base = dict(survey.truth), VARIANCE + LOGISTIC_SCALE**2
    averaged = ["time", *(name for name, effects in survey.levels.items() if list(effects) == ["Intercept"])]
    factor = (base + sum(truth.get(f"variance[{name}]", 0) for name in averaged)) ** -0.5
    del truth["variance"]
    truth |= {name: truth[name] * factor for name in ("Intercept", "a")}
    truth |= {name: value / base for name, value in truth.items() if name.startswith("variance[")}
    return truth | {"nugget": LOGISTIC_SCALE**2 / base}, factor


def share_covered(intervals: pd.DataFrame, truth: np.ndarray) -> float:
    return float(np.mean((intervals.lower.to_numpy() <= truth) & (truth <= intervals.upper.to_numpy())))


def levels_covered(found: pd.DataFrame, effects: pd.DataFrame) -> dict[str, float]:
    """With slopes, the fit's table has a row for each level and term."""
    if len(effects.columns) == 1:
        return {"levels": share_covered(found, effects.Intercept.to_numpy()[found.index.astype(int)])}
    tables = {term: found.xs(term, level="term") for term in effects}
    return {
        f"levels, {term}": share_covered(table, effects[term].to_numpy()[table.index.astype(int)])
        for term, table in tables.items()
    }


def functions_covered(fit: Any, survey: Survey, link: str, factor: float) -> dict[str, float]:
    held, found = slice(survey.rows, None), {}
    new = survey.table[held].drop(columns="z")
    for name, effects in survey.levels.items():
        found |= levels_covered(fit.random_effects[name], factor * effects)
    if survey.curve is not None:
        band = fit.smooths["s(w)"]
        found["curve"] = share_covered(band, factor * survey.curve(band.index.to_numpy()))
    if survey.slope is not None:
        found["coefficient map"] = share_covered(fit.varying_coefficient("field(a)", new), factor * survey.slope[held])
    return found | {"map": share_covered(fit.predict(new), survey.chance(link)[held])}


def one_set(case: tuple[str, str, int, float, int, int]) -> dict[str, Any]:
    kind, link, rows, reach, held, seed = case
    survey = scattered([kind], rows, reach, held, seed).respond(link)
    truth, factor = truth_of(survey, link)
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = fitted(survey.formula, survey.train, link, survey.temporal)
            parameters, functions = against_truth(fit, truth), functions_covered(fit, survey, link, factor)
    except Exception as error:  # One bad data set should be reported, and not end the study.
        return {"failure": f"seed {seed}: {error!r}"}
    shares = pd.DataFrame({"parameter": list(functions), "covered": list(functions.values())})
    table = pd.concat([parameters.astype({"covered": float}), shares])
    return {"table": table, "converged": fit.converged, "method": method_of(fit)}


def report(title: str, results: list[dict[str, Any]], seconds: float) -> None:
    for one in results:
        if "failure" in one:
            print(f"{title}, failed, {one['failure']}", flush=True)
    if not (fits := [one for one in results if "failure" not in one]):
        return
    table = (
        pd.concat(one["table"] for one in fits)
        .groupby("parameter", sort=False)
        .agg(
            truth=("truth", "first"),
            median=("estimate", "median"),
            sd=("estimate", "std"),
            median_error=("std_error", "median"),
            coverage=("covered", "mean"),
            coverage_se=("covered", "sem"),
        )
    )
    show(title, table.rename_axis(None))
    counts = {"sets": len(results), "failed": len(results) - len(fits)}
    converged, methods = np.mean([one["converged"] for one in fits]), Counter(one["method"] for one in fits)
    show_row("fits", counts | {"converged": converged, "methods": dict(methods), "seconds": seconds})


def main() -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--links", nargs="+", choices=LINKS, default=["logit"])
    parser.add_argument("--sets", type=int, default=50, help="data sets of each kind")
    parser.add_argument("--rows", type=int, default=1500)
    parser.add_argument("--range", type=float, default=0.1, help="the lasting field's, on the unit square")
    parser.add_argument("--held", type=int, default=200, help="held-out sites in each data set")
    parser.add_argument("--seed", type=int, default=0, help="the first data set's; the others count up from it")
    parser.add_argument("--workers", type=int, default=cores)
    options = parser.parse_args()
    studies, sizes = list(itertools.product(options.kinds, options.links)), (options.rows, options.range, options.held)
    cases = [(*study, *sizes, options.seed + number) for study in studies for number in range(options.sets)]
    # The same workers serve every study, and so keep what they have compiled.
    results = replicating(one_set, cases, options.workers)
    for kind, link in studies:
        start = time.perf_counter()
        found = list(itertools.islice(results, options.sets))
        report(f"{kind}, {options.rows:,} rows, {link}", found, time.perf_counter() - start)


if __name__ == "__main__":
    main()
