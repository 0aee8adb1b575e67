"""Time and memory of `blocks` as the sites multiply, each size in a fresh process; and the two large real sets."""

import argparse
import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, in_fresh_process, peak_gigabytes, show, timed
from fields import model_of, survey, truth_of


def child(path: str, link: str) -> None:
    import jax

    import spatbin_jax as sb

    train, new = pd.read_pickle(path)
    formula = "z ~ " + " + ".join(["1", *train.columns.drop(["x", "y", "z"])])
    fitting, fit = timed(lambda: sb.fit(formula, train, coords=("x", "y"), model=model_of(link)))
    found = {"fit": fitting, "fit_GB": peak_gigabytes(), "converged": fit.converged, "device": jax.default_backend()}
    found["predict"], chance = timed(lambda: fit.predict(new).probability)
    found["GB"] = peak_gigabytes()
    if "z" in new:
        found["log_loss"] = -np.mean(np.log(np.where(new.z, chance, 1 - chance)))
        found["constant"] = -np.mean(np.log(np.where(new.z, train.z.mean(), 1 - train.z.mean())))
    print(json.dumps(found | {"spatial": fit.spatial.estimate.round(3).to_dict()}))


def measure(train: pd.DataFrame, new: pd.DataFrame, link: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        pd.to_pickle((train, new), path := Path(folder, "tables.pickle"))
        found = in_fresh_process("child", path, link)
    print(len(train), link, found, file=sys.stderr, flush=True)
    return found


def simulated(sites: int, link: str) -> dict[str, Any]:
    """Fit, then map as many cells as there are sites."""
    cells = pd.DataFrame(np.argwhere(np.ones(2 * [round(np.sqrt(sites))])) + 0.5, columns=["x", "y"]).assign(a=0.0)
    return measure(survey(sites, link, truth_of(link, reach=5.0, prevalence=0.3)), cells, link)


def real() -> None:
    land = pd.read_csv(DATA / "plum_island.csv").query("lu_pie_1985 != 2")
    tables = {
        "plum_island": land[["x", "y", "ef_001", "ef_002", "ef_003"]].assign(z=land.lu_pie_1991 == 2),
        "heather_medium": pd.read_csv(DATA / "heather_medium.csv").rename(columns={"heather": "z"}),
    }
    rows = {}
    for name, table in tables.items():
        held = np.arange(len(table)) % 4 == 3
        rows[name] = measure(table[~held], table[held], "probit")
    show("Every fourth row held out", pd.DataFrame.from_dict(rows, orient="index"), 4)


def draw(table: pd.DataFrame, path: str) -> None:
    from spatbin_jax.plots.style import panels

    figure, axes = panels(2)
    for panel, column, title in zip(axes, ("fit", "predict"), ("Fit", "Map of as many cells"), strict=True):
        for link, rows in table[column].groupby(level=0):
            panel.loglog(rows.index.get_level_values(1), rows, "o-", label=link)
        last = rows.index[-1][1]
        panel.loglog(
            [last / 100, last], [table[column].max() / 100, table[column].max()], ":", c="grey", label="linear"
        )
        panel.set(xlabel="Sites", ylabel="Seconds, with compilation", title=title)
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--real", action="store_true")
    parser.add_argument("--figure")
    options = parser.parse_args()
    if options.real:
        return real()
    rows = {(link, sites): simulated(sites, link) for link in ("probit", "logit") for sites in options.sites}
    show("Seconds, and peak memory", table := pd.DataFrame.from_dict(rows, orient="index"), 2)
    if options.figure:
        draw(table, options.figure)


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["child"] else main()
