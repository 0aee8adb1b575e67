"""The two-scale paper's Table 1 and Figure 5, rerun.

grid        the Grid's parameters, which do not depend on the Background's method
background  the Background's parameters, by each of --methods
early       plain EM stopped after eight steps, as the paper's mostly was, from several starts
time        one fit by each of --methods, with compilation
figure      the odds ratios of Figure 5, written to --file
"""

import argparse
import functools
import os
import warnings

import jax
import numpy as np
import pandas as pd
from common import against_truth, recovery, replicate, show, show_row, timed
from scipy import interpolate, linalg, special
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.geometry.lattice import find_lattice
from spatbin_jax.geometry.surfaces import Geometry
from spatbin_jax.inference.settings import Settings
from spatbin_jax.models.two_scale.grid import estimate_grid
from spatbin_jax.models.two_scale.layout import Layout

COORDS, MODEL = ("x", "y"), sb.TwoScale(spacing=4)
TRUTH = {"alpha": 2.0, "beta": 2.0, "range": 5.0, "variance": 1.0}
PAPER = pd.DataFrame(
    {"paper_mean": [1.9815, 1.9297, 4.6528, 0.8719], "paper_sd": [1.0630, 0.9223, 0.7678, 0.1334]}, list(TRUTH)
)

# The paper does not say where it started. These are (range, variance): the truth, another with its ratio, and two more.
STARTS, STEPS = ((5.0, 1.0), (2.5, 0.5), (10.0, 1.0), (5.0, 2.0)), 8


def lattice(side: int) -> pd.DataFrame:
    return pd.DataFrame(np.indices((side, side)).reshape(2, -1).T + 1.0, columns=COORDS)


def simulate(side: int, count: int, **changes: float) -> np.ndarray:
    study = {"coords": COORDS, "model": MODEL, "params": [], "spatial": TRUTH | changes}
    return sb.simulate("~ 0", lattice(side), n=count, seed=10_000, **study)


def fitted(y: np.ndarray, method: str, model: sb.TwoScale = MODEL, **options: object) -> sb.Fit:
    """A method such as "blocks/laplace" names the approximation within blocks too."""
    warnings.simplefilter("ignore", sb.ConvergenceWarning)  # counted in the table
    method, _, within = method.partition("/")
    model = sb.TwoScale(4, block_method=within) if within else model
    return sb.fit(
        "z ~ 0", lattice(round(len(y) ** 0.5)).assign(z=y), coords=COORDS, model=model, method=method, **options
    )


def grid_alone(y: np.ndarray) -> pd.DataFrame:
    layout = Layout(find_lattice(lattice(53).to_numpy(), Geometry.PLANE), np.array([4, 4]), np.array([4, 4]))
    with jax.enable_x64(True):
        _, optimum, uncertainty = estimate_grid(layout, y, ["alpha", "beta"], Settings())
    table = pd.DataFrame({"parameter": ["alpha", "beta"], "truth": 2.0, "estimate": optimum.theta})
    table["std_error"] = np.sqrt(np.diag(uncertainty.covariance))
    return table.assign(covered=np.abs(optimum.theta - 2) < 1.96 * table.std_error, converged=optimum.failure is None)


def grid(options: argparse.Namespace) -> None:
    found = replicate(grid_alone, simulate(53, options.sets), options.workers)
    show(f"Grid, {options.sets} data sets", recovery(found).join(PAPER))


def one_background(method: str, reach: float, y: np.ndarray) -> pd.DataFrame:
    return against_truth(fitted(y, method, replicates=20), TRUTH | {"range": reach})[2:]


def background(options: argparse.Namespace) -> None:
    draws = simulate(options.side, options.sets, range=options.range)
    for method in options.methods:
        found = replicate(functools.partial(one_background, method, options.range), draws, options.workers)
        show(f"{options.side} a side, range {options.range:g}, by {method}, {options.sets} data sets", recovery(found))


def _inverse(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """And the log-determinant."""
    factor = linalg.cholesky(matrix, lower=True, check_finite=False)
    half = linalg.lapack.dpotri(factor, lower=True)[0]
    return half + np.tril(half, -1).T, 2 * np.log(np.diag(factor)).sum()


@functools.cache
def _tables(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Which sites are the Background; and at some ranges, its inverse correlations and their log-determinants."""
    on_grid = sb.likelihoods.two_scale_grid_data(np.zeros(side**2), lattice(side), 4)[1]
    distance, logs = cdist(*2 * [lattice(side)[~on_grid]]), np.linspace(np.log(1.5), np.log(16), 9)
    inverses, log_dets = zip(*(_inverse(np.exp(-distance / np.exp(one))) for one in logs), strict=True)
    return ~on_grid, distance, logs, np.reshape(inverses, (len(logs), -1)), np.array(log_dets)


def plain_em(case: tuple[np.ndarray, tuple[float, float]]) -> tuple[float, float]:
    """The package's accelerate=False, made several times quicker by tabling what all the data sets share."""
    y, (reach, variance) = case
    kept, distance, logs, inverses, log_dets = _tables(round(len(y) ** 0.5))
    y, mode, fine = y[kept], np.zeros(kept.sum()), np.linspace(logs[0], logs[-1], 5000)
    for _ in range(STEPS):
        precision, step = _inverse(variance * np.exp(-distance / reach))[0], np.ones(1)
        # The mode, by Newton's method with a curvature that is renewed only when the steps have become short.
        for _ in range(2):
            chance = special.expit(mode)
            covariance = _inverse(precision + np.diag(chance * (1 - chance)))[0]
            for _ in range(50):
                mode = mode + (step := covariance @ (y - special.expit(mode) - precision @ mode))
                if np.abs(step).max() < 1e-7:
                    break
        traces = inverses @ (covariance + np.outer(mode, mode)).ravel() / len(y)
        log_variance, log_det = (interpolate.CubicSpline(logs, one)(fine) for one in (np.log(traces), log_dets))
        best = np.argmin(len(y) * log_variance + log_det)
        reach, variance = np.exp(fine[best]), np.exp(log_variance[best])
    return reach, variance


def early(options: argparse.Namespace) -> None:
    small, start = simulate(21, 1)[0], dict(zip(("range", "variance"), STARTS[1], strict=True))
    own = fitted(small, "em", sb.TwoScale(4, accelerate=False), max_steps=STEPS, start=start).spatial.estimate
    show_row("On 21 a side, by the package", own[["range", "variance"]].to_dict())
    show_row("The same by this script", dict(zip(start, plain_em((small, STARTS[1])), strict=True)))
    cases = [(y, start) for y in simulate(options.side, options.sets) for start in STARTS]
    table = pd.DataFrame(replicate(plain_em, cases, options.workers), columns=["range", "variance"])
    table = table.groupby([str(start) for _, start in cases], sort=False).agg(["mean", "std"])
    show(f"After {STEPS} steps from (range, variance), {options.sets} data sets", table)


def times(options: argparse.Namespace) -> None:
    for method in options.methods:
        show_row(method, {"seconds": timed(functools.partial(fitted, simulate(options.side, 1)[0], method))[0]})


def figure(options: argparse.Namespace) -> None:
    draws = simulate(53, 1600, alpha=4, beta=4)
    sb.spatial_odds_ratio(None, lattice(53), coords=COORDS, simulations=draws, max_lag=20).plot().savefig(
        options.file, dpi=90
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = {"grid": grid, "background": background, "early": early, "time": times, "figure": figure}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--methods", nargs="+", default=["em", "laplace", "blocks/ep"])
    parser.add_argument("--side", type=int, default=53)
    parser.add_argument("--range", type=float, default=TRUTH["range"])
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--file", default="odds-ratio.png")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
