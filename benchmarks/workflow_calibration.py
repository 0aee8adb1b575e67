"""Under each true model: false alarms of the dependence check, the residuals' spread, and the effects' coverage.

The check's power is against the same data, fitted with the dependence held near zero.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import replicate, show

import spatbin_jax as sb

SIDE = 20
# The model, its method, the true spatial parameters, and values that deny the dependence.
CASES: dict[str, tuple[Any, str, dict[str, float], dict[str, float]]] = {
    "probit": (sb.SpatialProbit(), "ep", {"range": 2, "nugget": 0.4}, {"range": 0.05, "nugget": 0.4}),
    "logit": (sb.SpatialLogit(), "auto", {"range": 2, "variance": 2}, {"range": 0.05, "variance": 0.1}),
    "cross-ratio": (sb.CrossRatio(decay="exponential"), "auto", {"alpha": 2, "range": 2}, {"alpha": 0, "range": 2}),
    "autologistic": (sb.Autologistic(), "auto", {"association": 0.8}, {"association": 0}),
}
TABLE = pd.DataFrame(np.argwhere(np.ones((SIDE, SIDE))), columns=["x", "y"])
TABLE["a"] = np.random.default_rng(0).normal(size=SIDE**2)


def draw(name: str, shift: float, count: int, seed: int) -> np.ndarray:
    model, _, spatial, _ = CASES[name]
    table = TABLE.assign(a=TABLE.a + shift)
    return sb.simulate(
        "~ a", table, coords=("x", "y"), model=model, params=[-0.3, 0.6], spatial=spatial, n=count, seed=seed
    )


def one_fit(case: tuple[str, np.ndarray, float, int]) -> dict[str, float]:
    name, z, truth, seed = case
    model, method, _, denied = CASES[name]
    options = {"coords": ("x", "y"), "model": model, "method": method}
    with warnings.catch_warnings(action="ignore"):
        fit = sb.fit("z ~ a", TABLE.assign(z=z), **options)
        naive = {"std_errors": "naive"} if fit.estimate.composite else {}
        wrong = sb.fit("z ~ a", TABLE.assign(z=z), fixed=denied, **options, **naive)
        effect, residuals = fit.marginal_effects().loc["a"], fit.residuals(seed).to_numpy()
    return {
        "false_alarms": fit.check()["dependence"].passed is False,
        "power": wrong.check()["dependence"].passed is False,
        "residual_mean": residuals.mean(),
        "residual_sd": residuals.std(),
        "neighbours": np.corrcoef(residuals[SIDE:], residuals[:-SIDE])[0, 1],
        "effect": effect.estimate,
        "truth": truth,
        "coverage": effect.lower <= truth <= effect.upper,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=50)
    sets, cases = parser.parse_args().sets, []
    for name in CASES:
        # The true effect is found by simulation alone, with the same random numbers on both sides.
        truth = (draw(name, 0.1, 4000, 1).mean() - draw(name, -0.1, 4000, 1).mean()) / 0.2
        cases += [(name, z, truth, seed) for seed, z in enumerate(draw(name, 0, sets, 2))]
    found = pd.DataFrame(replicate(one_fit, cases, 2), index=[case[0] for case in cases])
    show(f"Means over {sets} data sets", found.groupby(level=0, sort=False).mean())
