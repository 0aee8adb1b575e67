"""Seconds, peak memory, estimates and error of default fits to large data, each in a fresh process.

  million  a million sites and a map of as many cells, in a fine and a broad field. The error is 1,000 × the mean
           Kullback-Leibler divergence from the map's true probabilities. With other `--sites`, the fine field's range
           keeps its ratio to their spacing.
  real     two rasters, with the log loss on every fourth row.
  surveys  hemlock, and the fine and broad fields of 50,000 sites with 10,000 others to predict.
  levels   a factor of 150 levels against none, at 50,000 sites. The factor has no effect, so both models fit the
           same responses, and the standard error of the other coefficient, `a_se`, should hardly change.

A first run has an empty cache of compiled code, which the later ones reuse.
"""

import argparse
import itertools
from typing import Any

import numpy as np
import pandas as pd
from common import show_row
from fields import LINKS, MILLION, SETTINGS, drawn
from processes import Row, add_python_path, real, show_blas, task_of

RASTERS = ("plum_island", "heather_medium")


def measure(title: str, data: tuple[Any, ...], link: str, options: argparse.Namespace) -> dict[tuple[str, str], Row]:
    """Print a row for each checkout and run, and return those that did not fail."""
    rows = {}
    with task_of(*data, link, csv=False) as task:
        for checkout in options.python_path:
            for run, row in task.first_and_later(options.later, checkout):
                show_row(f"{title}, {len(data[0]):,} rows, {link}, {checkout.name}, {run}", row)
                if "process" in row:
                    rows[checkout.name, run] = row
    return rows


def million(options: argparse.Namespace) -> None:
    times = []
    for name, sites, link in itertools.product(options.fields, options.sites or [1_000_000], options.links):
        setting = MILLION[name].resized(sites)
        show_row(f"{name}, {sites:,} rows, {link}, truth", setting.truth(link))
        rows = measure(name, drawn(setting, link, seed=options.seed), link, options)
        if row := rows.get((options.python_path[0].name, "first")):
            times.append(row | {"line": f"{link}, {name}", "sites": sites})
    if options.figure and times:
        draw(pd.DataFrame(times).sort_values("sites"), options.figure)


def rasters(options: argparse.Namespace) -> None:
    for name, sites in itertools.product(options.rasters, options.sites or [None]):
        data = real(name, sites)
        for link in options.links:
            measure(name, data, link, options)


def surveys(options: argparse.Namespace) -> None:
    for link in options.links:
        measure("hemlock", real("hemlock"), link, options)
        for name in options.fields:
            measure(name, drawn(SETTINGS[name], link, 10_000, options.seed), link, options)


def levels(options: argparse.Namespace) -> None:
    rng, names = np.random.default_rng([options.seed, 1]), [f"level{number}" for number in range(options.levels)]
    for sites, link in itertools.product(options.sites or [50_000], options.links):
        train, new, chance = drawn(SETTINGS[options.levels_field].resized(sites), link, sites // 5, options.seed)
        none = measure("no factor", (train, new, chance), link, options)
        # Levels are dealt out evenly, so that the new sites have none that the fit has not seen.
        train, new = (part.assign(group=rng.permutation(np.resize(names, len(part)))) for part in (train, new))
        many = measure(f"{options.levels} levels", (train, new, chance), link, options)
        for key in filter(none.__contains__, many):
            ratios = {name: many[key][name] / none[key][name] for name in ("process", "fit", "predict", "a_se")}
            show_row(f"{options.levels} levels over none, {link}, {', '.join(key)}", ratios)


def draw(table: pd.DataFrame, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4), layout="constrained")
    axes, ends = figure.subplots(1, 2), np.array([table.sites.min(), table.sites.max()])
    for panel, column, title in zip(axes, ("fit", "predict"), ("Fit", "Map of as many cells"), strict=True):
        for line, rows in table.groupby("line"):
            panel.loglog(rows.sites, rows[column], "o-", label=line)
        panel.loglog(ends, table[column].max() * ends / ends[1], ":", c="grey", label="linear")
        panel.set(xlabel="Sites", ylabel="Seconds, with compilation", title=title)
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parts = {"million": million, "real": rasters, "surveys": surveys, "levels": levels}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--links", nargs="+", choices=LINKS, default=LINKS)
    parser.add_argument("--fields", nargs="+", choices=MILLION, default=list(MILLION), help="for million and surveys")
    parser.add_argument("--rasters", nargs="+", choices=RASTERS, default=RASTERS, help="for real")
    parser.add_argument("--levels", type=int, default=150)
    parser.add_argument("--levels-field", choices=SETTINGS, default="fine")
    parser.add_argument("--sites", type=int, nargs="+", help="rows to fit, in place of each part's own number")
    parser.add_argument("--later", type=int, default=1, help="the number of later runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", help="a file for the first runs of million, drawn against --sites")
    add_python_path(parser)
    options = parser.parse_args()
    show_blas()
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
