"""What an occupancy fit says of the surveyed sites, and of detection."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.data import Rows
from spatbin_jax.data.design.arrangement import as_sites
from spatbin_jax.errors import InputError
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import DETECTION, SITE
from spatbin_jax.latent.observations.entries import site_numbers
from spatbin_jax.latent.posterior.occupancy import Occupied, mean_detection
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.models.latent_base.model import LatentModel
from spatbin_jax.options import LEVEL, integer_from
from spatbin_jax.results.maps.joint import check_draws
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing


def _regression(fit: FitRecord) -> LatentRegression:
    if fit.design.detection is None:
        raise InputError(f"Only an occupancy model has visits and detection, and this is a {fit.model.name} fit.")
    if not np.all(np.isfinite(fit.estimate.uncertainty.covariance)):
        raise InputError("This fit has no standard errors, which this needs. See its checks for the remedy.")
    return cast(LatentModel, fit.model).regression


def _site_names(fit: FitRecord, first: np.ndarray) -> dict[str, Any]:
    """The columns that say which site each is."""
    design, rows = fit.design, fit.arrangement.order[first]
    places = fit.arrangement.sites.inputs[SITE][first] // max(len(design.times), 1)
    found: dict[str, Any] = {
        name: np.array(one, object)[places] for name, one in design.memory.get("sites", {}).items()
    }
    if not design.located and (areas := design.structure.areas) is not None:
        found[areas.name] = fit.source.covariates[areas.name].to_numpy()[rows]
    if design.located:
        found |= dict(zip(design.coords or ("x", "y"), fit.source.coords[rows].T, strict=True))
    if design.time is not None:
        found[design.time] = fit.source.covariates[design.time].to_numpy()[rows]
    return found


def site_in_words(fit: FitRecord) -> str:
    """What was taken for one site."""
    design, areas = fit.design, fit.design.structure.areas
    column = next(iter(design.memory.get("sites", {})), None)
    if column is None and areas is not None and not design.located:
        column = areas.name
    place = "each location" if column is None else f"each {column!r}"
    return place if design.time is None else f"{place} in each {design.time!r}"


def occupied(fit: FitRecord) -> pd.DataFrame:
    model, sites = _regression(fit), fit.arrangement.sites
    with showing(None), computing():
        chances = Occupied(model, fit.estimate, sites).chances()
    first, site = site_numbers(sites)
    counts = {"visits": np.bincount(site, sites.trials), "detections": np.bincount(site, sites.y)}
    columns = _site_names(fit, first) | {name: one.astype(int) for name, one in counts.items()} | {"occupied": chances}
    first_row = pd.Series(fit.arrangement.order).groupby(site).min().to_numpy()
    return pd.DataFrame(columns, index=fit.index[first_row]).iloc[np.argsort(first_row)]


def number_occupied(fit: FitRecord, level: float, draws: int, seed: int) -> pd.DataFrame:
    model, sites, design = _regression(fit), fit.arrangement.sites, fit.design
    LEVEL.check("level", level)
    check_draws("draws", draws, least=20)
    integer_from(0).check("seed", seed)
    when = sites.inputs[SITE][site_numbers(sites)[0]] % max(len(design.times), 1)
    with showing(None), computing():
        found = Occupied(model, fit.estimate, sites)
        chances, counts = found.chances(), found.counts(when, draws, np.random.default_rng([seed, 3]))
    lower, upper = np.quantile(counts, [(1 - level) / 2, (1 + level) / 2], axis=1, method="inverted_cdf").astype(int)
    columns = {"sites": np.bincount(when), "seen": np.bincount(when, found.seen).astype(int)}
    columns |= {"estimate": np.bincount(when, chances), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, pd.Index(["all"] if design.time is None else design.times, name=design.time))


def _new_visits(fit: FitRecord, new: Any) -> tuple[Sites, Rows]:
    assert fit.design.detection is not None
    rows = fit.design.detection.rows(new)
    inputs = fit.design.visit_inputs(rows) | {SITE: np.arange(len(rows.X))}
    inputs[DETECTION] = inputs[DETECTION] @ fit.arrangement.basis
    return replace(as_sites(rows, fit.design.detection), inputs=inputs), rows


def visits_needed(fit: FitRecord, new: Any, chance: float, level: float) -> pd.DataFrame:
    model = _regression(fit)
    LEVEL.check("chance", chance)
    LEVEL.check("level", level)
    cases, index, kept = [fit.arrangement.sites], pd.Index(["average visit"]), np.ones(1, bool)
    if new is not None:
        visits, rows = _new_visits(fit, new)
        cases, index, kept = [visits[[row]] for row in range(len(visits))], rows.index, rows.kept
    found = [mean_detection(model, fit.estimate, one) for one in cases]
    logits = np.full((len(index), 3), np.nan)
    logits[kept] = [np.r_[one.quantile(0.5), *one.interval(level)] for one in found]
    needed = np.ceil(np.log1p(-chance) / special.log_expit(-logits[:, [0, 2, 1]]))
    columns = ["detection", "lower", "upper", "visits", "visits_lower", "visits_upper"]
    return pd.DataFrame(np.hstack([special.expit(logits), needed]), index, columns)


def detection_in_words(fit: FitRecord) -> list[str]:
    """For the summary."""
    if not np.all(np.isfinite(fit.estimate.uncertainty.covariance)):
        return []
    found = visits_needed(fit, None, chance=0.95, level=0.95).iloc[0]
    return [
        f"An average visit finds a species that is there with a chance of {found.detection:.2f} ({found.lower:.2f} to "
        f"{found.upper:.2f}). To find it 95% of the time takes {found.visits:,.0f} such visits."
    ]
