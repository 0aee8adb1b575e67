"""How far a fit on a tree lies from the dense fit, and float32 from float64; and where the tree becomes the quicker.

For `dense`, a case is a field or a survey, its number of sites, a link, and "priors" if both fits are to have them.

    coefficients, spatial   the largest difference in an estimate, in the dense fit's standard errors
    errors                  the largest relative difference in a coefficient's standard error
    width                   the intercept's interval, over the dense one
    loglik                  the difference in the log-likelihood
    map                     the root mean square difference of held-out predictions, in the dense posterior's deviations
    turned                  the most that a coefficient moves, in standard errors, when the map is turned by 37°
    stated                  the fit's own estimate of the larger of the first two
"""

import argparse
import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import replicating, show, show_row, timed
from fields import drawn, model_of, survey, truth_of
from latent_coverage import STUDIED
from processes import real
from scipy import special

import spatbin_jax as sb

CASES = ["strong,2000,logit", "fmd,2276,probit", "hemlock,2000,logit", "rare,2000,probit", "broad,1200,probit,priors"]
# Each link with the approximations that it has both densely and on a tree.
DENSE = (("probit", "ep"), ("logit", "ep"), ("logit", "laplace"))


def model_by(link: str, method: str, approximation: str) -> Any:
    """The tree gets the dense method's approximation, so that a comparison shows the effect of the tree alone."""
    return sb.SpatialLogit(block_method=approximation) if (link, method) == ("logit", "blocks") else model_of(link)


def fit(table: pd.DataFrame, model: Any, formula: str = "z ~ a", **options: Any) -> sb.Fit:
    with warnings.catch_warnings(action="ignore"):
        return sb.fit(formula, table, coords=("x", "y"), model=model, **options)


def gaps(found: sb.Fit, wanted: sb.Fit) -> pd.DataFrame:
    """For each parameter: the distance between estimates in standard errors, and the ratio of those errors."""
    one, other = (
        pd.concat([pd.DataFrame({"estimate": each.params, "std_error": each.bse}), each.spatial])
        for each in (found, wanted)
    )
    gap = (one.estimate - other.estimate).abs() / other.std_error
    return pd.DataFrame({"gap": gap, "error_ratio": one.std_error / other.std_error})


def data_of(name: str, sites: int, link: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Rows to fit and rows to predict. Of a real survey, they are those nearest its middle row."""
    if name in STUDIED:
        return drawn(STUDIED[name].resized(sites), link, held=500, seed=seed)[:2]
    fitted, held_out, responses = real(name)
    if len(fitted) < sites:
        # The whole survey is fitted, so the new sites are some of its own, moved aside.
        new = held_out.assign(x=held_out.x + 0.05 * fitted.x.std())
        return pd.concat([fitted, held_out.assign(z=responses)]), new
    middle = fitted.iloc[len(fitted) // 2]
    gaps, others = (np.hypot(part.x - middle.x, part.y - middle.y) for part in (fitted, held_out))
    radius = np.sort(gaps)[sites - 1]
    return fitted[gaps <= radius], held_out[others <= radius]


def against_dense(numbered: tuple[int, str]) -> dict[str, Any]:
    seed, case = numbered
    name, sites, link, *priors = case.split(",")
    table, new = data_of(name, int(sites), link, seed)
    options = {"formula": "z ~ " + ("+".join(table.columns.drop(["x", "y", "z"])) or "1"), "priors": bool(priors)}
    model = model_by(link, "blocks", "ep")
    tree = fit(table, model, method="blocks", **options)
    # Starting near the answer saves the dense fit many steps, and does not move its maximum.
    whole = fit(table, model_of(link), method="ep", start=tree.spatial.estimate.to_dict(), **options)
    turned = table.assign(x=0.8 * table.x + 0.6 * table.y, y=0.8 * table.y - 0.6 * table.x)
    moved, differences = gaps(fit(turned, model, method="blocks", **options), tree), gaps(tree, whole)
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = (special.logit(one.predict(new)) for one in (tree, whole))
    spread = (theirs.upper - theirs.lower) / 3.92
    widths = [np.ptp(one.conf_int().loc["Intercept"]) for one in (tree, whole)]
    return {
        "coefficients": differences.gap[tree.params.index].max(),
        "spatial": differences.gap[tree.spatial.index].max(),
        "errors": (differences.error_ratio[tree.params.index] - 1).abs().max(),
        "width": widths[0] / widths[1],
        "loglik": tree.loglik - whole.loglik,
        "map": np.sqrt(np.mean(((ours.probability - theirs.probability) / spread) ** 2)),
        "turned": moved.gap[tree.params.index].max(),
        "stated": tree.details["tree_estimate_error"],
        "converged": tree.converged and whole.converged,
    }


def dense(cases: list[str]) -> None:
    for case, row in zip(cases, replicating(against_dense, enumerate(cases), workers=2), strict=True):
        show_row(case, row)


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
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["dense", "float32", "crossover"])
    parser.add_argument("--cases", nargs="+", default=CASES, help="for dense")
    options = parser.parse_args()
    {"dense": lambda: dense(options.cases), "float32": single, "crossover": crossover}[options.what]()
