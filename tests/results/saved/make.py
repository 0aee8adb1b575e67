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


def figures(fit):
    tables = [fit.params, fit.bse, fit.conf_int(), fit.spatial, fit.predict(NEW, marginal=True), fit.predict(NEW)]
    return [np.asarray(table).tolist() for table in tables]


if __name__ == "__main__":
    (folder := Path(__file__).parent / f"v{VERSION}").mkdir()
    table = field().assign(o=lambda table: table.y / 50).rename(index="site {}".format)
    cases = {name: (name, {}) for name in QUICK}
    # Short chains keep the file small, and give it a convergence problem to hold.
    cases["logit-mcmc"] = "logit", {"model": sb.SpatialLogit(knots=3), "method": "mcmc", "chains": 2, "draws": 300}
    expected = {}
    for file, (name, options) in cases.items():
        fit = quick_fit(name, table, "z ~ poly(a, 2) + soil", offset="o", **options)
        fit.save(folder / f"{file}.spatbin")
        expected[file] = figures(fit)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
