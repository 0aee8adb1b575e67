"""The curves of a fit's smooths."""

from typing import Any

import numpy as np

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.distances import evenly
from spatbin_jax.plots.style import BLUE, literal, panels, title
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.tables.smooths import smooth_curves, smooths_table

_MOST_TICKS = 1000


def smooths_figure(fit: FitRecord) -> Any:
    if not (smooths := fit.design.structure.smooths):
        raise InputError("This fit has no smooths to plot. Add one to the formula, as in s(depth).")
    curves, edf = smooth_curves(fit), smooths_table(fit).edf
    figure, all_axes = panels(len(smooths), width=5.4 if len(smooths) < 3 else 4.0, height=3.8, across=3)
    for axes, smooth in zip(all_axes, smooths, strict=True):
        curve = curves[smooth.name]
        axes.axhline(0, color="black", linewidth=0.6)
        axes.fill_between(curve.index, curve.lower, curve.upper, color=BLUE, alpha=0.18, linewidth=0)
        axes.plot(curve.index, curve.estimate, color=BLUE)
        values = np.sort(fit.design.smooth_values(smooth.name, fit.source.covariates)[1])
        ticks = np.unique(values[evenly(len(values), _MOST_TICKS)])
        axes.vlines(ticks, 0, 0.03, transform=axes.get_xaxis_transform(), color="black", linewidth=0.5, alpha=0.5)
        axes.set(xlabel=literal(curve.index.name), ylabel=f"effect on the {fit.model.scale} scale")
        axes.locator_params(nbins=6)
        title(axes, f"{smooth.name}, {edf[smooth.name]:.1f} edf")
    figure.supxlabel("Bands are pointwise 95% intervals. Ticks mark the data.", fontsize="small", x=0.01, ha="left")
    return figure
