"""Fit plus prediction beside sdmTMB, on a coarse and a fine mesh: whole processes that read the same CSV files.

  pcod      2,143 hauls with one field, and a map of the cells within their range of depths
  years     the same with AR(1) years, and the map in the last year
  hemlock   13,308 plots, with the log loss at 4,435 others
  ovenbird  3,084 counts by site and year, with s(elev), two groups and AR(1) years
  terms     the same with a straight line and no groups, to show what those terms cost us
  laplace   those groups with no time, by method="laplace", beside glmmTMB

We keep our defaults. sdmTMB has no probit, so its logit stands beside both of our links, and its maps have no
intervals. `work` is the fit and the prediction, without starting and imports. A ratio is the peer's time over ours.
"""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import DATA, peer_ratios, show_row
from fields import LINKS
from processes import Row, r_has, real, show_blas, task_of

PARTS = ("pcod", "years", "hemlock", "ovenbird", "terms", "laplace")
GROUPS = "(1 | site) + (1 | season)"


class Study(NamedTuple):
    tables: tuple[pd.DataFrame, pd.DataFrame, np.ndarray | None]
    options: dict[str, str]
    cutoffs: tuple[float, ...]  # the least distance between vertices of each mesh, in km


def cod(years: bool) -> Study:
    names = {"X": "x", "Y": "y", "present": "z"}
    columns = ["x", "y", "depth_scaled", "depth_scaled2"]
    hauls = pd.read_csv(DATA / "pcod.csv").rename(columns=names)[[*columns, "year", "z"]]
    cells = pd.read_csv(DATA / "qcs_grid.csv").rename(columns=names)[columns].assign(year=hauls.year.max())
    cells = cells[cells.depth_scaled.between(hauls.depth_scaled.min(), hauls.depth_scaled.max())]
    options = {"formula": "z ~ depth_scaled + depth_scaled2"} | ({"time": "year"} if years else {})
    return Study((hauls, cells, None), options, cutoffs=(13, 5))


def ovenbird() -> Study:
    visits = pd.read_csv(DATA / "hbef_trends.csv")
    by_site = visits.groupby(["site", "year", "x", "y", "elevation"], as_index=False)
    counts = by_site.agg(z=("OVEN", "sum"), n=("OVEN", "count")).query("n > 0")
    elev = (counts.elevation - counts.elevation.mean()) / counts.elevation.std()
    counts = counts.assign(x=counts.x / 1000, y=counts.y / 1000, elev=elev, season=counts.year)
    options = {"formula": f"z ~ s(elev) + {GROUPS}", "trials": "n", "time": "year"}
    return Study((counts, counts.drop(columns="z"), None), options, cutoffs=(0.4, 0.15))


def ours(title: str, study: Study, link: str, later: int, method: str = "auto") -> dict[str, Row]:
    """Show the first run and the median later one, and return those that finished."""
    with task_of(*study.tables, link, **study.options) as task:
        rows = dict(task.first_and_later(later, method=method))
    for run, row in rows.items():
        show_row(f"{title}, ours, {link}, {run}", row)
    return {run: row for run, row in rows.items() if "process" in row}


def beside(title: str, study: Study, sides: list[str], own: dict[str, Row], cap: float) -> None:
    for side in sides:
        if r_has(side.split()[0]):
            with task_of(*study.tables, "logit", **study.options) as task:
                row = task.run(side, cap=cap)
            seconds = {run: one["process"] for run, one in own.items()}
            show_row(f"{title}, {side}", row | peer_ratios(row, seconds, cap))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--links", nargs="+", choices=LINKS, default=LINKS)
    parser.add_argument("--later", type=int, default=3, help="the number of our later runs")
    parser.add_argument("--cap", type=float, default=120, help="seconds after which a peer is stopped; 0 for no peers")
    options = parser.parse_args()
    show_blas(with_r=True)
    birds = ovenbird()
    studies = {
        "pcod": cod(years=False),
        "years": cod(years=True),
        "hemlock": Study(real("hemlock"), {}, cutoffs=(12, 3.3)),
        "ovenbird": birds,
        "terms": birds._replace(options=birds.options | {"formula": "z ~ elev"}, cutoffs=()),
        "laplace": birds._replace(options={"formula": f"z ~ elev + {GROUPS}", "trials": "n"}),
    }
    for part in options.parts:
        study = studies[part]
        if part == "laplace":
            own, sides = ours(part, study, "logit", options.later, method="laplace"), ["glmmTMB"]
        else:
            own = {
                f"{link}_{run}": row
                for link in options.links
                for run, row in ours(part, study, link, options.later).items()
            }
            sides = [f"sdmTMB {cutoff}" for cutoff in study.cutoffs]
        beside(part, study, sides if options.cap else [], own, options.cap)


if __name__ == "__main__":
    main()
