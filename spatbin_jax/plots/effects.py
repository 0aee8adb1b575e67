"""The mean probability along each covariate."""

from typing import Any

import numpy as np

from spatbin_jax.errors import InputError
from spatbin_jax.plots.style import BLUE, as_percent, caption, literal, panels, short_label
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.tables.effect_curves import effect_curve

_MOST_COVARIATES = 12


def effects_figure(fit: FitRecord) -> Any:
    if not (names := list(fit.design.variables)):
        raise InputError("This fit has no covariates, so it has no effects to plot.")
    shown = names[:_MOST_COVARIATES]
    figure, all_axes = panels(len(shown), height=3.6 if len(shown) < 3 else 2.9, across=2 if len(shown) == 4 else 3)
    curves = [effect_curve(fit, name, None, 0.95) for name in shown]
    for axes, curve in zip(all_axes, curves, strict=True):
        if curve.index.dtype.kind == "f" and len(curve) > 2:
            axes.fill_between(curve.index, curve.lower, curve.upper, color=BLUE, alpha=0.18, linewidth=0)
            axes.plot(curve.index, curve.probability, color=BLUE)
            axes.locator_params(axis="x", nbins=5)
        else:
            places = np.arange(len(curve))
            labels = [short_label(one if isinstance(one, str) else f"{one:g}") for one in curve.index]
            axes.vlines(places, curve.lower, curve.upper, color=BLUE)
            axes.plot(places, curve.probability, "o", color=BLUE)
            slanted: dict[str, Any] = {"rotation": 40, "ha": "right"} if sum(map(len, labels)) > 24 else {}
            axes.set_xticks(places, labels, **slanted)
            axes.set_xlim(-0.5, len(curve) - 0.5)
        axes.set(xlabel=short_label(curve.index.name), ylim=(0, 1.04 * max(one.upper.max() for one in curves)))
        as_percent(axes.yaxis)
    figure.suptitle(literal(f"Mean probability of {fit.outcome}"), x=0.01, ha="left")
    sentences = ["Every site is given each value in turn, and keeps its other covariates. Intervals are 95%."]
    caption(
        figure,
        sentences + [f"These are the first {len(shown)} of {len(names)} covariates."] * (len(shown) < len(names)),
    )
    return figure
