"""Each spatial parameter's prior beside its posterior."""

from typing import Any

import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.prior_scores import LEVELS
from spatbin_jax.plots.style import BLUE, GREY, caption, literal, panels
from spatbin_jax.results.record import FitRecord
from spatbin_jax.wording import measure


def shown_priors(fit: FitRecord) -> list[Parameter]:
    return [one for one in fit.estimate.space.spatial if one.name in fit.estimate.learned and not one.hidden]


def _density(parameter: Parameter, quantiles: np.ndarray, cut: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """On the scale of the axis, so that equal areas are equal chances. `cut` quantiles are left off each tail."""
    kept = slice(cut, len(LEVELS) - cut)
    working = parameter.working(quantiles[kept])
    middles = parameter.natural((working[1:] + working[:-1]) / 2)
    return middles, np.diff(LEVELS[kept]) / np.maximum(np.diff(working), 1e-12)


def priors_figure(fit: FitRecord) -> Any:
    if not (parameters := shown_priors(fit)):
        message = (
            "This fit has no priors to plot. A probit, logit, occupancy or two-scale fit with priors=True has them"
        )
        raise InputError(
            Message(message + ", for each spatial parameter that is not fixed. The coefficients' are not drawn.")
        )
    figure, axes = panels(len(parameters), width=4.0, height=3.0, across=3)
    for panel, parameter in zip(axes, parameters, strict=True):
        learned = fit.estimate.learned[parameter.name]
        panel.fill_between(
            *_density(parameter, learned.prior, cut=6), color=GREY, alpha=0.6, linewidth=0, label="prior"
        )
        values, heights = _density(parameter, learned.posterior)
        panel.plot(values, heights, color=BLUE, label="posterior")
        panel.axvline(fit.estimate.params[parameter.name], color="black", linewidth=1, linestyle=":", label="estimate")
        unit = f" ({fit.design.unit})" if fit.design.unit and parameter.name.startswith("range") else ""
        # A density can grow without limit at an end, as the nugget's does at one, so the bulk sets the scale.
        top = 1.4 * heights[LEVELS[1:] < 0.8].max()
        panel.set(xlabel=literal(parameter.name + unit), yticks=[], ylim=(0, top))
        panel.spines["left"].set_visible(False)
        if parameter.log:
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter(lambda value, _: measure(value))
            panel.xaxis.set_minor_formatter("")
    axes[0].legend(frameon=False)
    caption(figure, ["Where the two curves are alike, the data have said little."])
    return figure
