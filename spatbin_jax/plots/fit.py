"""The figures of a fit."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.distances import evenly, locations
from spatbin_jax.inference.structure import SURVEY_WEIGHT
from spatbin_jax.options import check_choice
from spatbin_jax.plots.dependence import draw_fitted_dependence
from spatbin_jax.plots.effects import effects_figure
from spatbin_jax.plots.graph_maps import can_be_mapped, direct_figure, draw_by_area, is_drawn_by_area
from spatbin_jax.plots.groups import groups_figure
from spatbin_jax.plots.maps import draw_responses, draw_values
from spatbin_jax.plots.priors import priors_figure
from spatbin_jax.plots.smooths import smooths_figure
from spatbin_jax.plots.style import BLUE, colour_bar, panels, title
from spatbin_jax.plots.trends import draw_residuals_by_time
from spatbin_jax.results.checks.dependence import fitted_dependence
from spatbin_jax.results.checks.residuals import quantile_residuals
from spatbin_jax.results.record import FitRecord, require_places


def _residuals(fit: FitRecord) -> Any:
    residuals, sites = quantile_residuals(fit).to_numpy()[fit.arrangement.order], fit.arrangement.sites
    is_timed = fit.design.time is not None
    figure, (left, *others) = panels(1 + can_be_mapped(fit) + is_timed, across=2)
    if is_timed:
        draw_residuals_by_time(others.pop(), fit, residuals)
    ranks = np.unique(np.r_[evenly(fit.nobs, 2000), np.arange(fit.nobs)[:200], np.arange(fit.nobs)[-200:]])
    expected = special.ndtri((ranks + 0.5) / fit.nobs)
    band = (special.ndtri(special.betaincinv(ranks + 1, fit.nobs - ranks, tail)) for tail in (0.025, 0.975))
    left.fill_between(expected, *band, color=BLUE, alpha=0.18, linewidth=0, label="pointwise 95% band")
    left.axline((0, 0), slope=1, color=BLUE, linewidth=1)
    left.plot(expected, np.sort(residuals)[ranks], ".", color="black", markersize=4)
    left.set(xlabel="standard normal quantile", ylabel="residual")
    unseen = np.sum(np.isinf(residuals))
    title(left, "Quantile residuals" + (f" ({unseen:,} infinite, not shown)" if unseen else ""))
    left.legend(frameon=False, loc="upper left")
    if not others:
        return figure
    right = others[0]
    if is_drawn_by_area(fit):
        colours: dict[str, Any] = {"cmap": "coolwarm", "vmin": -3, "vmax": 3}
        drawn = draw_by_area(right, fit, residuals.clip(-9, 9), np.ones(fit.nobs), "By area", power=0.5, **colours)
        colour_bar(drawn, right, extend="both")
        return figure
    first, which = locations(sites.coords)
    pooled = np.bincount(which, residuals.clip(-9, 9)) / np.sqrt(np.bincount(which))
    drawn = draw_values(
        right, fit.design, sites.geometry.map_coordinates(sites.coords[first]), pooled, cmap="coolwarm", vmin=-3, vmax=3
    )
    colour_bar(drawn, right, extend="both")
    title(right, "By location")
    return figure


def fit_figure(fit: FitRecord, kind: str = "overview", estimates: Any = None) -> Any:
    whole_figures: dict[str, Callable[[FitRecord], Any]] = {
        "residuals": _residuals,
        "smooths": smooths_figure,
        "groups": groups_figure,
        "priors": priors_figure,
        "direct": partial(direct_figure, estimates=estimates),
        "effects": effects_figure,
    }
    check_choice("The kind of plot", kind, ("overview", "data", "dependence", *whole_figures))
    if estimates is not None and kind != "direct":
        raise InputError('Direct estimates are drawn only by plot("direct").')
    if kind in whole_figures:
        return whole_figures[kind](fit)
    if is_drawn_by_area(fit) and kind != "dependence":
        sites, (figure, (only,)) = fit.arrangement.sites, panels(1)
        weights = sites.inputs.get(SURVEY_WEIGHT, 1)
        heading = f"Observed share of {fit.design.response}"
        drawn = draw_by_area(only, fit, sites.y * weights, sites.trials * weights, heading, cmap="viridis", vmin=0)
        colour_bar(drawn, only, shares=True)
        return figure
    require_places(fit, "map of its data, nor dependence by distance. It can plot its 'residuals'")
    dependence = None if kind == "data" else fitted_dependence(fit)
    figure, axes = panels(2 if kind == "overview" else 1)
    if kind != "dependence":
        draw_responses(axes[0], fit.design, fit.arrangement.sites)
    if dependence is not None:
        draw_fitted_dependence(axes[-1], dependence, fit.design.unit)
    return figure
