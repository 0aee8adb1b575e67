"""Held-out prediction of rare species: the max-stable model beside the spatial logit and probit."""

import argparse
import functools
import os
import warnings

import numpy as np
import pandas as pd
from common import DATA, replicate, show

import spatbin_jax as sb

BIRDS, PLANTS = {"coords": ("longitude", "latitude"), "lonlat": True}, {"coords": ("col", "row")}

# The source of the bird data swaps the columns of the cattle egret and the common nighthawk.
SPECIES = {
    "vesper sparrow": ("ebird_2002", "vesper_sparrow", BIRDS),
    "cattle egret": ("ebird_2002", "common_nighthawk", BIRDS),
    "Tamarix": ("rare_plants_100", "y.p.1", PLANTS),
    "Hedysarum": ("rare_plants_100", "y.p.2", PLANTS),
}


def one_species(most: int, species: str) -> dict[str, float]:
    warnings.simplefilter("ignore", sb.ConvergenceWarning)  # counted in the table
    file, column, place = SPECIES[species]
    table = pd.read_csv(DATA / f"{file}.csv")
    table = table.assign(z=table[column] > 0).sample(frac=1, random_state=0)
    train, test = np.split(np.arange(len(table)), [min(most, 3 * len(table) // 4)])
    train, test = table.iloc[train], table.iloc[test]
    row = {"trained on": len(train), "events": train.z.sum(), "constant": np.mean((test.z - train.z.mean()) ** 2)}
    unconverged = 0
    for model, method in ((sb.SpatialLogit(), "auto"), (sb.SpatialProbit(), "ep"), (sb.MaxStable(), "pairwise")):
        fit = sb.fit("z ~ 1", train, model=model, method=method, **place)
        row[model.name] = np.mean((test.z - fit.predict(test).probability) ** 2)
        unconverged += not fit.converged
    return row | {"unconverged": unconverged}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train", type=int, default=1500, help="the most sites to fit; the rest are held out")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    rows = replicate(functools.partial(one_species, options.train), SPECIES, options.workers)
    show("Brier scores on the held-out sites", pd.DataFrame(rows, list(SPECIES)), digits=4)


if __name__ == "__main__":
    main()
