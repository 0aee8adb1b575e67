"""Tuberculosis in cattle herds, in the shape of the Matérn probit paper's study. The herds are SIMULATED.

Run with a folder for the figures as its argument; by default, output/.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import spatbin_jax as sb

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

# 417 herds in 400 square km, about one in eight of them infected.
rng, coords = np.random.default_rng(0), ("easting", "northing")
herds = pd.DataFrame(rng.uniform(0, 20, (417, 2)), columns=coords)
herds["history"] = rng.binomial(1, 0.2, len(herds))
herds["size"] = np.ceil(rng.lognormal(4, 0.7, len(herds)))
formula, model = "infected ~ history + log(size)", sb.SpatialProbit(smoothness=1.5, nugget=False)
truth = {"params": [-2.9, 0.5, 0.4], "spatial": {"range": 0.4}}
herds["infected"] = sb.simulate(formula, herds, coords=coords, model=model, **truth)[0]

# The paper profiles the smoothness, then treats it as known. EP makes the profile quick.
model = sb.SpatialProbit("profile", nugget=False, smoothness_grid=[0.5, 1.5, 2.5])
search = sb.fit(formula, herds, coords=coords, model=model, method="ep")
print("Simulated herds. Smoothness by profile likelihood:")
print(search.spatial.loc[["smoothness"]], end="\n\n")

model = sb.SpatialProbit(search.spatial.estimate["smoothness"], nugget=False)
fit = sb.fit(formula, herds, coords=coords, model=model, method="genz")
print(fit.summary(), end="\n\n")
print("The closest herds:", sb.binary_correlations(fit).head().round(3), sep="\n", end="\n\n")

profile = sb.fit(formula, herds, coords=coords, model=model, method="ep").profile("range")
print(profile, end="\n\n")
profile.plot().savefig(folder / "herds_profile.png", dpi=150)

print("A new herd of 80, with no history, in the middle of the area:")
print(fit.predict({"easting": [10], "northing": [10], "history": [0], "size": [80]}))
fit.plot().savefig(folder / "herds.png", dpi=150)
