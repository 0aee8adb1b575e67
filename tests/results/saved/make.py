"""Saves a fit of each model in the current format, with what it gave: python -m tests.results.saved.make.

Run it once for each new format version. The files of earlier versions are never changed.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import spatbin_jax as sb
from spatbin_jax.results.saved.storage import VERSION
from tests.support import QUICK, XY, field, quick_fit

NEW = {"x": [3, 15], "y": [4, 8], "a": [0.5, -1.0], "soil": ["sand", "clay"], "o": [0.1, 0.0]}
TERMS = {"w": [0.2, 0.7], "observer": ["o1", "unseen"], "year": [2020, 2023]}


def new_sites(fit):
    if "plot" in fit.source.covariates:
        return {"a": NEW["a"], "plot": ["3", "13"], "year": TERMS["year"]}
    return NEW | TERMS if fit.design.structure.smooths else NEW


def with_terms(table):
    """A fit in blocks with every kind of term. Its observers are scattered, so they are penalised coefficients."""
    rng, rows = np.random.default_rng(0), len(table)
    observer, year = rng.integers(6, size=rows), rng.choice([2019, 2020, 2022], rows)
    table = table.assign(w=rng.random(rows), observer=[f"o{one}" for one in observer], year=year, n=10)
    logit = (
        table.z + np.sin(6 * table.w) + observer / 3 + np.sin(table.y / 2 + year) + table.a * np.sin(table.x / 2) - 1
    )
    table["k"] = rng.binomial(10, 1 / (1 + np.exp(-logit)))
    options = {"model": sb.SpatialLogit(temporal="ar1"), "method": "blocks", "time": "year", "trials": "n"}
    return quick_fit("logit", table, "k ~ soil + s(w) + field(a) + (1 | observer)", offset="o", **options)


def with_areas(table):
    """Rows of the lattice are areas in a chain, and the last has no data. It has weights, and an intercept a year."""
    rng, plots = np.random.default_rng(0), table.y.rank(method="dense").astype(int) - 1
    table = table.assign(plot=plots.astype(str), year=rng.choice([2019, 2020, 2022], len(table)))
    table = table.assign(w=rng.uniform(1, 3, len(table)))[plots < 13]
    options = {"graph": pd.DataFrame({"from": range(13), "to": range(1, 14)}), "survey_weights": "w"}
    return sb.fit("z ~ a + bym2(plot) + ar1(year)", table, model=sb.SpatialLogit(), **options)


def with_visits(table):
    table = table.assign(n=4, seen=np.random.default_rng(0).binomial(4, 0.5 * table.z))
    return sb.fit("seen ~ a + soil", table, coords=XY, trials="n", offset="o", model=sb.Occupancy(detection="~ a"))


def figures(fit):
    new = new_sites(fit)
    tables = [fit.params, fit.bse, fit.conf_int(), fit.spatial, fit.predict(new, marginal=True), fit.predict(new)]
    return [np.asarray(table).tolist() for table in tables]


if __name__ == "__main__":
    (folder := Path(__file__).parent / f"v{VERSION}").mkdir()
    table = field().assign(o=lambda table: table.y / 50).rename(index="site {}".format)
    cases = {name: (name, {}) for name in QUICK}
    # Short chains keep the file small, and give it a convergence problem to hold.
    cases["logit-mcmc"] = "logit", {"model": sb.SpatialLogit(knots=3), "method": "mcmc", "chains": 2, "draws": 300}
    formula, expected = "z ~ poly(a, 2) + soil", {}
    fits = {file: quick_fit(name, table, formula, offset="o", **options) for file, (name, options) in cases.items()}
    fits["logit-terms"] = with_terms(table)
    fits["logit-areas"], fits["occupancy"] = with_areas(table), with_visits(table)
    fits["probit-test"] = quick_fit("probit", table, formula, offset="o", model=sb.SpatialProbit(sensitivity=0.9))
    fits["probit-priors"] = quick_fit(
        "probit", table, formula, offset="o", priors={"range": sb.priors.pc_range(2, 0.1)}
    )
    fits["logit-tree"] = quick_fit("logit", table, formula, offset="o", method="blocks", priors=True)
    for file, fit in fits.items():
        fit.save(folder / f"{file}.spatbin")
        expected[file] = figures(fit)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
