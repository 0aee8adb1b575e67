"""Rare events in pockets: the max-stable paper's comparison of three models, on one SIMULATED data set.

Run with a folder for the figure as its argument; by default, output/. With --mcmc the three fits are Bayesian, as
the paper's were, and take some minutes. benchmarks/max_stable_study.py repeats this over many data sets.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import spatbin_jax as sb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, nargs="?", default=Path("output"))
parser.add_argument("--mcmc", action="store_true")
options = parser.parse_args()
options.folder.mkdir(parents=True, exist_ok=True)

# 1. Draw 1,000 sites, of which about 5% have an event, and hold out a quarter of them.
sites = pd.DataFrame(np.random.default_rng(0).uniform(size=(1000, 2)), columns=["x", "y"])
where, max_stable = {"coords": ("x", "y")}, sb.MaxStable(knots=21)
truth = {"params": [np.log(-np.log(0.95))], "spatial": {"alpha": 0.3, "bandwidth": 0.025}}
sites["event"] = sb.simulate("~ 1", sites, model=max_stable, **where, **truth)[0]
surveyed, held_out = sites[:750], sites[750:]

# 2. Fit the three models.
models = {"max-stable": max_stable, "probit": sb.SpatialProbit(), "logit": sb.SpatialLogit()}
method = "mcmc" if options.mcmc else "auto"
fits = {name: sb.fit("event ~ 1", surveyed, model=model, method=method, **where) for name, model in models.items()}
print("Simulated sites.", fits["max-stable"].summary(), sep="\n", end="\n\n")

# 3. How strongly do events go together, at each distance?
sb.extremal_dependence(fits["max-stable"]).plot().savefig(options.folder / "pockets_dependence.png", dpi=150)

# 4. Score each model's median probability at the held-out sites.
medians = pd.DataFrame({name: fit.predict(held_out, median=True)["median"] for name, fit in fits.items()})
brier = medians.sub(held_out.event, axis=0).pow(2).mean()
print("Lower is better:", pd.DataFrame({"Brier score": brier, "over the logit's": brier / brier.logit}), sep="\n")
