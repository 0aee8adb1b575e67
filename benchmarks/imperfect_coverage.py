"""Default fits to imperfect observations, on fields drawn without the package.

`visits-0.3` and `visits-0.6` are occupancy surveys with that chance of detection on an average visit, a covariate `w`
of detection, and one to five visits a site. `test` is one 0/1 result a site, from a test with a sensitivity of 0.8 and
a specificity of 0.95, and `test-probit` is the same by the probit. `herds` has 20 such results a site.

The columns are as in latent_coverage.py. `detection` and `w` are the coverage of detection's coefficients, and
`map_ignoring` is the map's coverage by a plain logit or probit of what was seen.
"""

import argparse
import itertools
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import replicating, show
from fields import SETTINGS, drawn
from scipy import special

CASES = ("visits-0.3", "visits-0.6", "test", "test-probit", "herds")
SENSITIVITY, SPECIFICITY, SLOPE_OF_DETECTION = 0.8, 0.95, 0.5


def visited(sites: pd.DataFrame, detection: float, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each visit, from a row for each site whose true state is `z`."""
    visits = sites.loc[sites.index.repeat(rng.integers(1, 6, len(sites)))].reset_index(names="site")
    visits["w"] = rng.standard_normal(len(visits))
    chance = special.expit(special.logit(detection) + SLOPE_OF_DETECTION * visits.w)
    return visits.assign(seen=visits.z * (rng.random(len(visits)) < chance))


def one_set(case: tuple[str, int, str, int, bool]) -> dict[str, Any]:
    import spatbin_jax as sb

    name, sites, field, seed, ignoring = case
    link = "probit" if name == "test-probit" else "logit"
    kind = sb.SpatialProbit if link == "probit" else sb.SpatialLogit
    setting, rng = SETTINGS[field].resized(sites)._replace(intercept=-0.3), np.random.default_rng([seed, 2])
    table, new, chance = drawn(setting, link, 200, seed, with_chances=True)
    truth = {one: setting.truth(link)[one] for one in ("Intercept", "a")}
    if name.startswith("visits"):
        detection = float(name.partition("-")[2])
        table, model = visited(table, detection, rng).assign(n=1), sb.Occupancy("~ w")
        truth |= {"detection": special.logit(detection), "w": SLOPE_OF_DETECTION}
        naive = table.groupby("site").max()
    else:
        positive = SENSITIVITY * table.chance + (1 - SPECIFICITY) * (1 - table.chance)
        table["n"] = 20 if name == "herds" else 1
        naive = table = table.assign(seen=rng.binomial(table.n, positive))
        model = kind(sensitivity=SENSITIVITY, specificity=SPECIFICITY)
    row, start = {"case": name, "sites": sites, "field": field, "seed": seed}, time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = sb.fit("seen ~ a", table, coords=("x", "y"), trials="n", model=model)
            found, row["seconds"] = fit.predict(new), time.perf_counter() - start
            if ignoring:
                plain = sb.fit("seen ~ a", naive, coords=("x", "y"), trials="n", model=kind()).predict(new)
                row["map_ignoring"] = np.mean((plain.lower <= chance) & (chance <= plain.upper))
    except Exception as error:  # One bad data set should be reported, and not end the study.
        print(f"{row}: {error!r}", flush=True)
        return row | {"failed": True}
    if not fit.converged:
        print(f"{row}: {fit.check()['convergence'].remedy}", flush=True)
    ends = fit.conf_int()
    if "w" in truth:
        ends = pd.concat([ends, fit.detection.rename({"Intercept": "detection"})])
    divergence = special.rel_entr(chance, found.probability) + special.rel_entr(1 - chance, 1 - found.probability)
    return row | {
        "failed": not fit.converged,
        **{term: ends.lower[term] <= value <= ends.upper[term] for term, value in truth.items()},
        "a_width": ends.upper["a"] - ends.lower["a"],
        "map": np.mean((found.lower <= chance) & (chance <= found.upper)),
        "map_width": np.mean(found.upper - found.lower),
        "map_error": 1000 * divergence.mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--sites", type=int, nargs="+", default=[300, 10_000])
    parser.add_argument("--sets", type=int, nargs="+", default=[40, 10], help="for each size, in each field")
    parser.add_argument("--fields", nargs="+", choices=["fine", "broad"], default=["fine", "broad"])
    parser.add_argument("--ignoring", action="store_true", help="also fit the model that ignores the errors")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    sets = dict(zip(options.sites, itertools.cycle(options.sets)))
    studies = itertools.product(options.cases, sets, options.fields)
    cases = [(*study, seed, options.ignoring) for study in studies for seed in range(sets[study[1]])]
    found = pd.DataFrame(replicating(one_set, cases, options.workers))
    figures = found.drop(columns=["field", "seed"]).set_index(["case", "sites"]).astype(float)
    by_study = figures.groupby(["case", "sites"], sort=False)
    show("Both fields together", by_study.mean().assign(sets=by_study.size(), map_se=by_study["map"].sem()))


if __name__ == "__main__":
    main()
