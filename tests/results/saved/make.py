"""Saves a fit of each model in the current format, with what it gave: python -m tests.results.saved.make.

Run it once for each new format version. The files of earlier versions are never changed.
"""

import json
from pathlib import Path

import numpy as np

import spatbin_jax as sb
from spatbin_jax.results.saved.storage import VERSION
from tests.support import QUICK, field, quick_fit

NEW = {"x": [3, 15], "y": [4, 8], "a": [0.5, -1.0], "soil": ["sand", "clay"], "o": [0.1, 0.0]}
TERMS = {"w": [0.2, 0.7], "observer": ["o1", "unseen"], "year": [2020, 2023]}


def new_sites(fit):
    return NEW | TERMS if fit.design.structure else NEW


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
    fits["probit-priors"] = quick_fit(
        "probit", table, formula, offset="o", priors={"range": sb.priors.pc_range(2, 0.1)}
    )
    for file, fit in fits.items():
        fit.save(folder / f"{file}.spatbin")
        expected[file] = figures(fit)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
