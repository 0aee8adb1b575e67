"""How far `blocks` lies from the dense method, and float32 kernels from float64; and where blocks become quicker."""

import argparse
import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import replicate, show, timed
from fields import model_of, survey, truth_of

import spatbin_jax as sb

# Each link with the approximations that it has both densely and in blocks.
DENSE = (("probit", "ep"), ("logit", "ep"), ("logit", "laplace"))


def model_by(link: str, method: str, approximation: str) -> Any:
    """Blocks get the dense method's approximation, so that a comparison shows the effect of the blocks alone."""
    return sb.SpatialLogit(block_method=approximation) if (link, method) == ("logit", "blocks") else model_of(link)


def fit(table: pd.DataFrame, model: Any, **options: Any) -> sb.Fit:
    with warnings.catch_warnings(action="ignore"):
        return sb.fit("z ~ a", table, coords=("x", "y"), model=model, **options)


def gaps(found: sb.Fit, wanted: sb.Fit) -> pd.DataFrame:
    """For each parameter: the distance between estimates in standard errors, and the ratio of those errors."""
    one, other = (
        pd.concat([pd.DataFrame({"estimate": each.params, "std_error": each.bse}), each.spatial])
        for each in (found, wanted)
    )
    gap = (one.estimate - other.estimate).abs() / other.std_error
    return pd.DataFrame({"gap": gap, "error_ratio": one.std_error / other.std_error})


def against_dense(case: tuple[str, str, int, int]) -> pd.DataFrame:
    link, approximation, sites, seed = case
    table = survey(sites, link, truth_of(link, reach=3.0, prevalence=0.3), seed)
    return gaps(*(fit(table, model_by(link, one, approximation), method=one) for one in ("blocks", approximation)))


def dense(sets: int, sites: int) -> None:
    for link, approximation in DENSE:
        found = pd.concat(replicate(against_dense, [(link, approximation, sites, seed) for seed in range(sets)], 2))
        title = f"{link} by {approximation}, {sites:,} sites, {sets} data sets"
        show(title, found.groupby(level=0, sort=False).agg(["median", "max"]))


def single() -> None:
    table, rows = survey(30_000, "probit", truth_of("probit", reach=5.0, prevalence=0.3)), {}
    cases = [(model_of(link), "blocks") for link in ("probit", "logit")]
    for model, method in cases + [
        (kind(neighbors=6), "pairwise") for kind in (sb.CrossRatio, sb.SpatialProbit, sb.MaxStable)
    ]:
        errors = "hac" if method == "pairwise" else "auto"
        narrow, wide = (
            fit(table, model, method=method, precision=one, std_errors=errors) for one in ("float32", "float64")
        )
        found = gaps(narrow, wide)
        rows[model.name, method] = {
            "loglik": abs(narrow.loglik - wide.loglik),
            "estimates": found.gap.max(),
            "std_errors": np.abs(found.error_ratio - 1).max(),
            "converged": narrow.converged,
        }
    show("float32's largest errors at 30,000 sites", pd.DataFrame.from_dict(rows, orient="index"), 5)


def crossover() -> None:
    rows: dict[Any, dict[str, float]] = {}
    for link, method, sizes in (
        ("probit", "genz", (250, 500, 750)),
        *((*one, (1000, 1500, 2000)) for one in DENSE),
    ):
        for sites in sizes:
            table = survey(sites, link, truth_of(link, reach=3.0, prevalence=0.3))
            cheaper = "ep" if method == "genz" else "blocks"
            times = [
                timed(partial(fit, table, model_by(link, one, method), method=one))[0] for one in (method, cheaper)
            ]
            rows[f"{link}: {method} / {cheaper}", sites] = {"first": times[0], "second": times[1]}
            print(link, method, sites, times, file=sys.stderr, flush=True)
    show("Seconds a fit, with compilation", pd.DataFrame.from_dict(rows, orient="index"), 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["dense", "float32", "crossover"])
    parser.add_argument("--sets", type=int, default=10)
    parser.add_argument("--sites", type=int, default=2000, help="for dense")
    options = parser.parse_args()
    {"dense": lambda: dense(options.sets, options.sites), "float32": single, "crossover": crossover}[options.what]()
