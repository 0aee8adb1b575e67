"""The two-scale paper's Table 1 and Figure 5, rerun; and with --time, one fit from a cold start."""

import argparse
import functools
import os
import warnings

import jax
import numpy as np
import pandas as pd
from common import against_truth, recovery, replicate, show, timed

import spatbin_jax as sb
from spatbin_jax.geometry.lattice import find_lattice
from spatbin_jax.geometry.surfaces import Geometry
from spatbin_jax.inference.settings import Settings
from spatbin_jax.models.two_scale.grid import estimate_grid
from spatbin_jax.models.two_scale.layout import Layout

COORDS, MODEL = ("x", "y"), sb.TwoScale(spacing=4)
FIELD = pd.DataFrame(np.indices((53, 53)).reshape(2, -1).T + 1.0, columns=COORDS)
TRUTH = {"alpha": 2.0, "beta": 2.0, "range": 5.0, "variance": 1.0}
PAPER = pd.DataFrame(
    {"paper_mean": [1.9815, 1.9297, 4.6528, 0.8719], "paper_sd": [1.0630, 0.9223, 0.7678, 0.1334]}, list(TRUTH)
)


def simulate(count: int, **changes: float) -> np.ndarray:
    return sb.simulate(
        "~ 0", FIELD, coords=COORDS, model=MODEL, params=[], spatial=TRUTH | changes, n=count, seed=10_000
    )


def grid_alone(y: np.ndarray) -> pd.DataFrame:
    """The Grid's half of a fit, which does not depend on the Background's half or on the method."""
    layout = Layout(find_lattice(FIELD.to_numpy(), Geometry.PLANE), np.array([4, 4]), np.array([4, 4]))
    with jax.enable_x64(True):
        _, optimum, uncertainty = estimate_grid(layout, y, ["alpha", "beta"], Settings())
    table = pd.DataFrame({"parameter": ["alpha", "beta"], "truth": 2.0, "estimate": optimum.theta})
    table["std_error"] = np.sqrt(np.diag(uncertainty.covariance))
    return table.assign(covered=np.abs(optimum.theta - 2) < 1.96 * table.std_error, converged=optimum.failure is None)


def both_methods(y: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
    warnings.simplefilter("ignore", sb.ConvergenceWarning)  # counted in the table
    fit = functools.partial(sb.fit, "z ~ 0", FIELD.assign(z=y), coords=COORDS, model=MODEL)
    laplace = fit(method="laplace")
    # EM's fixed point does not depend on the start, and this one saves time.
    em = fit(method="em", start=laplace.spatial.estimate.to_dict())
    return against_truth(em, TRUTH)[2:], against_truth(laplace, TRUTH)[2:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time", choices=["laplace", "em"])
    parser.add_argument("--figure", help="where to write the odds ratios")
    parser.add_argument("--grid-sets", type=int, default=1600)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if options.time:
        table = FIELD.assign(z=simulate(1)[0])
        seconds, _ = timed(lambda: sb.fit("z ~ 0", table, coords=COORDS, model=MODEL, method=options.time))
        print(f"53 by 53 by {options.time}, with compilation and standard errors: {seconds:.1f} s")
    elif options.figure:
        odds = sb.spatial_odds_ratio(
            None, FIELD, coords=COORDS, simulations=simulate(1600, alpha=4, beta=4), max_lag=20
        )
        odds.plot().savefig(options.figure, dpi=90)
    else:
        draws = simulate(max(options.grid_sets, options.sets))
        grid = replicate(grid_alone, draws[: options.grid_sets], options.workers)
        show(f"Grid, {options.grid_sets} data sets", recovery(grid).join(PAPER))
        fits = replicate(both_methods, draws[: options.sets], options.workers)
        for method, results in zip(("em", "laplace"), zip(*fits, strict=True), strict=True):
            show(f"Background by {method}, {options.sets} data sets", recovery(list(results)).join(PAPER))


if __name__ == "__main__":
    main()
