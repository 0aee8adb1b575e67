"""Coverage of the default intervals of `blocks`, on fields that are drawn exactly."""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import against_truth, recovery, replicate, show
from fields import model_of, truth_of
from scipy import linalg, special
from scipy.spatial.distance import cdist

import spatbin_jax as sb

# The range, in a square with one site to a unit of area; and the prevalence.
SETTINGS = {"short": (2.0, 0.3), "long": (15.0, 0.3), "rare": (5.0, 0.02)}


def one_fit(case: Any) -> pd.DataFrame:
    table, model, truth = case
    with warnings.catch_warnings(action="ignore"):
        return against_truth(sb.fit("z ~ a", table, coords=("x", "y"), model=model, method="blocks"), truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=10_000)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--settings", nargs="+", default=list(SETTINGS))
    parser.add_argument("--links", nargs="+", default=["probit", "logit"])
    parser.add_argument("--logit-share", type=float, default=0.3, help="the field's share of the latent variance")
    parser.add_argument("--block-method", help="for the logit")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    cases, titles = [], []
    for name in options.settings:
        rng, (reach, prevalence) = np.random.default_rng(list(SETTINGS).index(name)), SETTINGS[name]
        table = pd.DataFrame(rng.uniform(0, np.sqrt(options.sites), (options.sites, 2)), columns=["x", "y"])
        factor = linalg.cholesky(np.exp(cdist(table, table) / -reach).T, lower=True, overwrite_a=True)
        fields, covariates, uniforms = (
            draw((options.sets, options.sites)) for draw in (rng.standard_normal, rng.standard_normal, rng.random)
        )
        fields = fields @ factor.T
        del factor
        for link in options.links:
            truth = truth_of(link, reach, prevalence, *([options.logit_share] if link == "logit" else []))
            model = sb.SpatialLogit(block_method=options.block_method) if link == "logit" else model_of(link)
            predictor = truth["Intercept"] + truth["a"] * covariates
            if link == "probit":
                chance = special.ndtr((predictor + np.sqrt(1 - truth["nugget"]) * fields) / np.sqrt(truth["nugget"]))
            else:
                chance = special.expit(predictor + np.sqrt(truth["variance"]) * fields)
            cases += [
                (table.assign(a=a, z=z), model, truth) for a, z in zip(covariates, uniforms < chance, strict=True)
            ]
            titles.append(f"{link}, {name}: {np.mean(uniforms < chance):.1%} yes")
    results = replicate(one_fit, cases, options.workers)
    for number, title in enumerate(titles):
        show(title, recovery(results[number * options.sets : (number + 1) * options.sets]))


if __name__ == "__main__":
    main()
