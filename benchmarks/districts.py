"""Joint draws and totals by district: their calibration, their speed, and the workflow on real data.

coverage  districts' 95% intervals and exceedance probabilities, against the truth of simulated surveys
million   a million cells, 500 draws and 100 districts, from rasters and polygons
raster    a GeoTIFF of ten million cells
benin     the two commands from the survey to a GeoTIFF and a table of communes
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import DATA, replicating, show, show_row, timed
from fields import LOGISTIC_SCALE, grid_field
from scipy import special

PARTS = ("coverage", "million", "raster", "benin")
SIDE, DISTRICTS_A_SIDE, THRESHOLD = 40, 5, 0.3


def survey(sites: int, trials: int, link: str, reach: float, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The survey, and a map's cells with their true probability. Both lie on the nodes of one field."""
    rng, nodes = np.random.default_rng(seed), SIDE * (5 if sites < 2000 else 11)
    step, field = nodes // SIDE, grid_field(nodes, reach, rng)
    cells = np.indices((SIDE, SIDE)).reshape(2, -1).T * step + step // 2
    places = np.vstack([np.column_stack(np.divmod(rng.choice(nodes**2, sites, replace=False), nodes)), cells])
    table = pd.DataFrame((places + 0.5) / nodes, columns=["x", "y"])
    table["a"] = np.sin(5 * table.x + 3 * table.y) + 0.7 * rng.standard_normal(len(table))
    logit = -1 + 0.5 * table.a + field[places[:, 0], places[:, 1]]
    table["p"] = special.expit(logit) if link == "logit" else special.ndtr(logit / LOGISTIC_SCALE)
    table["district"] = (table.x * DISTRICTS_A_SIDE) // 1 * DISTRICTS_A_SIDE + (table.y * DISTRICTS_A_SIDE) // 1
    table = table.assign(people=rng.gamma(2, 50, len(table)), n=trials, k=rng.binomial(trials, table.p))
    return table[:sites], table[sites:]


def one_survey(case: tuple[int, int, str, int]) -> dict[str, Any]:
    import spatbin_jax as sb

    sites, trials, link, seed = case
    table, cells = survey(sites, trials, link, 0.12 if sites < 2000 else 0.04, seed)
    model = sb.SpatialLogit() if link == "logit" else sb.SpatialProbit()
    with warnings.catch_warnings(action="ignore"):
        fit = sb.fit("k ~ a", table, coords=("x", "y"), trials="n", model=model)
        found = fit.aggregate(cells, "district", "people", exceed=THRESHOLD, draws=600, seed=seed)
        by_cell = fit.predict(cells, exceed=THRESHOLD).exceedance
    truth = (cells.p * cells.people).groupby(cells.district).sum() / found.weight
    return {
        "covered": truth.between(found.lower, found.upper).mean(),
        "converged": fit.converged,
        "districts": np.array([found.exceedance, truth > THRESHOLD]),
        "cells": np.array([by_cell, cells.p > THRESHOLD]),
    }


def calibration(chances: np.ndarray, happened: np.ndarray) -> pd.DataFrame:
    bins = pd.cut(chances, [0, 0.1, 0.3, 0.7, 0.9, 1], include_lowest=True)
    table = pd.DataFrame({"stated": chances, "happened": happened}).groupby(bins, observed=True)
    return table.mean().assign(count=table.size()).T


def coverage(options: argparse.Namespace) -> None:
    for setting in options.settings:
        sites, trials, link, sets = (int(one) if one.isdigit() else one for one in setting.split(","))
        found = list(replicating(one_survey, [(sites, trials, link, seed) for seed in range(sets)], options.workers))
        covered, title = np.array([one["covered"] for one in found]), f"{sites:,} sites of {trials}, {link}"
        failed = sum(not one["converged"] for one in found)
        show_row(title, {"sets": sets, "coverage": covered.mean(), "se": covered.std() / sets**0.5, "failed": failed})
        for kind in ("districts", "cells"):
            show(f"Exceedance of {kind}", calibration(*np.hstack([one[kind] for one in found])))


def command(title: str, *arguments: Any) -> float:
    """A whole process of the command line, with its peak memory."""

    def run() -> Any:
        process = subprocess.Popen(
            [sys.executable, "-m", "spatbin_jax", *map(str, arguments)], stdout=subprocess.DEVNULL
        )
        return os.wait4(process.pid, 0)

    seconds, (_, status, usage) = timed(run)
    show_row(title, {"seconds": seconds, "GB": usage.ru_maxrss / 1e6, "exit": os.waitstatus_to_exitcode(status)})
    return seconds


def simulated_region(folder: Path, side: int, sites: int) -> list[Any]:
    """Write a survey, rasters and 100 districts, and fit them. Returns the arguments that name the fit and raster."""
    import geopandas
    import rasterio
    import shapely

    rng, width, crs = np.random.default_rng(0), 500_000, "EPSG:32631"
    table = survey(sites, 1 if sites > 2000 else 20, "logit", 0.04 if sites > 2000 else 0.12, 0)[0]
    table.assign(x=width * table.x, y=width * table.y).to_csv(folder / "survey.csv")
    x, y = np.meshgrid(*2 * [(np.arange(side, dtype=np.float32) + 0.5) / side])
    place = {"crs": crs, "transform": rasterio.Affine(width / side, 0, 0, 0, -width / side, width)}
    for name, values in (("a", np.sin(5 * x + 3 * (1 - y))), ("people", rng.gamma(2, 5, x.shape))):
        with rasterio.open(folder / f"{name}.tif", "w", "GTiff", side, side, 1, dtype="float32", **place) as file:
            file.write(values, 1)
    region = shapely.box(0, 0, width, width)
    shapes = shapely.get_parts(
        shapely.voronoi_polygons(shapely.multipoints(rng.random((100, 2)) * width), extend_to=region)
    )
    geopandas.GeoSeries(shapes & region, crs=crs).to_file(folder / "districts.gpkg")
    model = "--coords", "x,y", "--trials", "n", "--model", "logit", "--crs", crs
    command(f"Fitting {sites:,} sites", "fit", folder / "survey.csv", "k ~ a", *model, "--save", folder / "fit")
    return [folder / "fit", "--raster", f"a={folder / 'a.tif'}", "--exceed", THRESHOLD]


def million(options: argparse.Namespace) -> None:
    for sites in options.sites:
        with tempfile.TemporaryDirectory() as name:
            given = simulated_region(folder := Path(name), 1000, sites)
            areas = "--by", folder / "districts.gpkg", "--weights", folder / "people.tif", "--draws", 500
            command(f"A million cells by district, from {sites:,} sites", "aggregate", *given, *areas)


def raster(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as name:
        given = simulated_region(folder := Path(name), 3163, options.sites[0])
        command("A GeoTIFF of ten million cells", "predict", *given, "--output", folder / "risk.tif")


def benin(_: argparse.Namespace) -> None:
    source, names = DATA / "benin", ("access", "evi", "temperature")
    given = [word for name in names for word in ("--raster", f"{name}={source / name}.tif")] + ["--exceed", THRESHOLD]
    with tempfile.TemporaryDirectory() as name:
        folder, os.environ["SPATBIN_CACHE"] = Path(name), str(Path(name, "cache"))
        model = "indicator ~ " + " + ".join(names), "--coords", "x,y", "--lonlat", "--trials", "samplesize"
        fit = "fit", source / "child_stunting.csv", *model, *given, "--save", folder / "fit", "-o", folder / "risk.tif"
        totals = "aggregate", folder / "fit", *given, "--weights", source / "under_5_population.tif", "--by"
        for run in ("first", "later"):
            seconds = command("fit", *fit)
            seconds += command("aggregate", *totals, source / "Benin_communes.gpkg", "-o", folder / "communes.csv")
            show_row(f"Benin, {run}", {"seconds": seconds})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    settings = ["250,1,logit,60", "250,20,logit,60", "250,1,probit,60", "250,20,probit,60"]
    settings += ["20000,1,logit,20", "20000,1,probit,20"]
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--settings", nargs="+", default=settings, help="for coverage: sites,trials,link,data sets")
    parser.add_argument("--sites", type=int, nargs="+", default=[250, 20_000], help="for million; the first for raster")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    for part in options.parts:
        globals()[part](options)


if __name__ == "__main__":
    main()
