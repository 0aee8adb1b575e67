"""Simulated surveys for the large-data benchmarks."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

SLOPE = 0.5


def truth_of(link: str, reach: float, prevalence: float, share: float = 0.7) -> dict[str, float]:
    """Nearly the same law for either link. `share` is the field's part of the latent variance."""
    intercept = float(special.ndtri(prevalence) * np.sqrt(1 + SLOPE**2))
    if link == "probit":
        return {"Intercept": intercept, "a": SLOPE, "range": reach, "nugget": 1 - share}
    scale = 1.7 / np.sqrt(1 - share)  # logistic(1.7 x) is within 0.01 of Φ(x)
    return {"Intercept": scale * intercept, "a": scale * SLOPE, "variance": share * scale**2, "range": reach}


def model_of(link: str) -> Any:
    import spatbin_jax as sb

    return sb.SpatialProbit() if link == "probit" else sb.SpatialLogit()


def survey(sites: int, link: str, truth: dict[str, float], seed: int = 0) -> pd.DataFrame:
    """Uniform sites, one to a unit of area, with a covariate `a` and a response `z`."""
    import spatbin_jax as sb

    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, np.sqrt(sites), (sites, 2)), columns=["x", "y"])
    table["a"] = rng.normal(size=sites)
    params = {term: truth[term] for term in ("Intercept", "a")}
    spatial = {name: value for name, value in truth.items() if name not in params}
    drawn = sb.simulate(
        "~ a", table, coords=("x", "y"), model=model_of(link), params=params, spatial=spatial, seed=seed
    )
    return table.assign(z=drawn[0])
