"""Coverage of trends: default fits to seven surveys in ten years, on fields that are drawn without the package.

Each survey has 80 sites of its own, with one trial at each. The truth is the mean probability over 100 other sites.
Beside a lasting field, each year has a field and an intercept, which are independent or AR(1).

`change` is the share of the intervals that hold the true change from the first year, at surveyed years; `gap` at the
unsurveyed years between them; and `forecast` at the two years after the last. `rate` is for the average change a year.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import replicate, show
from fields import LINKS, LOGISTIC_SCALE
from scipy import special
from scipy.spatial.distance import cdist

YEARS, SURVEYED, SITES, REGION = np.arange(12), [0, 1, 2, 4, 7, 8, 9], 80, 100
RHO = {"iid": 0.0, "ar1": 0.7}


def log_odds(coords: np.ndarray, rho: float, rng: np.random.Generator) -> np.ndarray:
    """(years, sites)."""
    distances = cdist(coords, coords)
    lasting, yearly = (np.linalg.cholesky(np.exp(-distances / reach)) for reach in (0.2, 0.15))
    shocks = 0.7 * rng.standard_normal((len(YEARS), len(coords))) @ yearly.T + rng.normal(0, 0.4, (len(YEARS), 1))
    over_time = np.linalg.cholesky(rho ** np.abs(YEARS[:, None] - YEARS))
    return 0.2 - 0.08 * YEARS[:, None] + lasting @ rng.standard_normal(len(coords)) + over_time @ shocks


def one_set(case: tuple[str, str, int]) -> dict[str, Any]:
    import spatbin_jax as sb

    temporal, link, seed = case
    rng = np.random.default_rng([seed, LINKS.index(link), list(RHO).index(temporal)])
    table = pd.DataFrame(rng.random((REGION + SITES * len(SURVEYED), 2)), columns=["x", "y"])
    predictor = log_odds(table.to_numpy(), RHO[temporal], rng)
    chance = special.expit(predictor) if link == "logit" else special.ndtr(predictor / LOGISTIC_SCALE)
    survey = table[REGION:].assign(year=np.repeat(SURVEYED, SITES))
    survey["z"] = rng.binomial(1, chance[survey.year, survey.index])
    model = (sb.SpatialLogit if link == "logit" else sb.SpatialProbit)(temporal=temporal)
    formula = "z ~ year + " + ("ar1(year)" if temporal == "ar1" else "(1 | year)")
    with warnings.catch_warnings(action="ignore"):
        fit = sb.fit(formula, survey, coords=("x", "y"), time="year", model=model)
        found = fit.trend(table[:REGION], times=YEARS)
    truth = chance[:, :REGION].mean(axis=1)
    change, rate, first = truth - truth[0], np.polyfit(YEARS, truth, 1)[0], found.iloc[0]
    covered = (found.change_lower <= change) & (change <= found.change_upper)
    return {
        "fields": temporal,
        "link": link,
        "failed": not fit.converged,
        "change": covered[SURVEYED[1:]].mean(),
        "gap": covered[[3, 5, 6]].mean(),
        "forecast": covered[[10, 11]].mean(),
        "rate": first.rate_lower <= rate <= first.rate_upper,
        "width": (found.change_upper - found.change_lower)[SURVEYED[1:]].mean(),
        "error": (found.change - change)[SURVEYED[1:]].abs().mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=40)
    sets = parser.parse_args().sets
    cases = [(temporal, link, seed) for temporal in RHO for link in LINKS for seed in range(sets)]
    table = pd.DataFrame(replicate(one_set, cases, workers=2))
    for keys in (["fields", "link"], ["fields"]):
        grouped = table.groupby(keys, sort=False)
        show(f"By {' and '.join(keys)}", grouped.mean(numeric_only=True).assign(change_se=grouped.change.sem()))


if __name__ == "__main__":
    main()
