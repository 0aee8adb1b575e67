"""The default fit beside MCMC under the same priors, on two real surveys.

Gaps are in MCMC's posterior standard deviations, and are the largest over the coefficients, the spatial parameters, or
the surveyed locations. Those of the spatial parameters are on their working scales. `sample` sets the default fit's
joint draws beside MCMC's predictions.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, show_row, timed
from fields import LINKS, model_of

import spatbin_jax as sb

SURVEYS: dict[str, dict[str, Any]] = {
    "gambia": {"formula": "pos ~ I(age/365) + netuse + treated + green + phc", "coords": ("x", "y")},
    "liberia": {"formula": "npos ~ log(elevation)", "coords": ("long", "lat"), "lonlat": True, "trials": "ntest"},
}
ENDS = ["lower", "upper"]


def largest_gap(ours: Any, theirs: Any, spread: Any) -> float:
    return float(np.max(np.abs(np.asarray(ours) - np.asarray(theirs)).T / np.asarray(spread)))


def on_working_scales(table: pd.DataFrame) -> pd.DataFrame:
    return table[ENDS].apply(lambda row: row if row.name == "nugget" else np.log(row), axis=1)


def compare(name: str, link: str, draws: int) -> None:
    table, options = pd.read_csv(DATA / f"{name}.csv"), SURVEYS[name] | {"model": model_of(link)}
    seconds, fit = timed(lambda: sb.fit(data=table, **options))
    slow, chains = timed(lambda: sb.fit(data=table, **options, method="mcmc", warmup=500, draws=draws))
    new = table.drop_duplicates(list(options["coords"]))
    ours, theirs, drawn = fit.predict(new), chains.predict(new), fit.sample(new, 8000)
    spread, spatial = (theirs.upper - theirs.lower) / 3.92, on_working_scales(chains.spatial)
    row = {
        "chains_converged": chains.converged,
        "divergences": chains.details["divergences"],
        "least_ess": float(chains.details["ess"].min()),
        "coefficient_ends": largest_gap(fit.conf_int(), chains.conf_int(), chains.bse),
        "spatial_ends": largest_gap(on_working_scales(fit.spatial), spatial, (spatial.upper - spatial.lower) / 3.92),
        "predict_means": largest_gap(ours.probability, theirs.probability, spread),
        "predict_ends": largest_gap(ours[ENDS], theirs[ENDS], spread),
        "predict_width_ratio": float(np.mean(ours.upper - ours.lower) / np.mean(theirs.upper - theirs.lower)),
        "sample_means": largest_gap(drawn.mean(axis=0), theirs.probability, spread),
        "sample_ends": largest_gap(np.quantile(drawn, [0.025, 0.975], axis=0).T, theirs[ENDS], spread),
        "seconds": seconds,
        "mcmc_seconds": slow,
    }
    show_row(f"{name}, {link}", row)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--surveys", nargs="+", choices=SURVEYS, default=list(SURVEYS))
    parser.add_argument("--links", nargs="+", choices=LINKS, default=LINKS)
    parser.add_argument("--draws", type=int, default=1000, help="from each of four chains")
    options = parser.parse_args()
    for name in options.surveys:
        for link in options.links:
            compare(name, link, options.draws)


if __name__ == "__main__":
    main()
