"""The overview of a fit."""

from typing import Any

from spatbin_jax.explore.dependence import fitted_dependence
from spatbin_jax.plots.dependence import draw_fitted_dependence
from spatbin_jax.plots.maps import draw_responses
from spatbin_jax.plots.style import panels
from spatbin_jax.results.drawing import draw
from spatbin_jax.results.fit import Fit


@draw.register
def _overview(fit: Fit) -> Any:
    dependence = fitted_dependence(fit)
    figure, (left, right) = panels(2)
    draw_responses(left, fit.design, fit.arrangement.sites)
    draw_fitted_dependence(right, dependence, fit.design.lonlat, fit.nobs)
    return figure
