"""Acid rain and trout: the cross-ratio paper's analysis, step by step, on SIMULATED lakes.

Its 542 Norwegian lakes are not public, so the responses are drawn from its estimates.
Run with a folder for the figures as its argument; by default, output/.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import spatbin_jax as sb

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

# The lakes are about 30 km apart. The paper's alpha, 0.189, is for distances in units of 100 km.
rng, coords = np.random.default_rng(0), ("east_km", "north_km")
places = 30 * (np.indices((17, 32)).reshape(2, -1).T[:542] + rng.uniform(-0.25, 0.25, (542, 2)))
lakes = pd.DataFrame(places, columns=coords)
lakes["anc"] = 0.1 * lakes.north_km / 960 + rng.normal(0.03, 0.06, 542)  # the capacity to neutralise acid
lakes["area"], lakes["altitude"] = rng.lognormal(0, 1, 542), rng.lognormal(5.5, 0.7, 542)
formula = "declined ~ anc + log(area) + log(altitude)"
truth = {"params": [0.798, -14.909, -0.275, 0.104], "spatial": {"alpha": 18.9}}
lakes["declined"] = sb.simulate(formula, lakes, coords=coords, model=sb.CrossRatio(), **truth)[0]

# 1. The lorelogram, in ten bins up to 350 km, shows which pairs say most about the dependence.
lorelogram = sb.lorelogram("declined", lakes, coords=coords, bins=10, max_distance=350)
print("Simulated lakes.", lorelogram, sep="\n", end="\n\n")
lorelogram.plot().savefig(folder / "trout_lorelogram.png", dpi=150)

# 2. Fit the pairs within the paper's 140 km. The summary gives the distance beyond which lakes are nearly independent.
fit = sb.fit(formula, lakes, coords=coords, model=sb.CrossRatio(max_distance=140))
print(fit.summary())
fit.plot("data").savefig(folder / "trout_lakes.png", dpi=150)
