"""The spatial odds ratio, beside the covariance and the relative risk."""

from typing import Any

from spatbin_jax.explore.odds_ratio import OddsRatioRecord
from spatbin_jax.plots.style import BLUE, GREY, RED, panels, title

_LINES = {"x": (BLUE, "o-", 3), "y": (RED, "s-", 3), "diagonal": (GREY, "-", 2), "antidiagonal": (GREY, "--", 2)}


def odds_ratio_figure(result: OddsRatioRecord) -> Any:
    figure, all_axes = panels(3, width=4.2)
    for axes, (column, independent) in zip(
        all_axes, {"odds_ratio": 1, "covariance": 0, "relative_risk": 1}.items(), strict=True
    ):
        for direction, rows in result.table.groupby("direction", sort=False):
            colour, style, layer = _LINES[str(direction)]
            axes.plot(rows.lag, rows[column], style, color=colour, markersize=4, zorder=layer, label=direction)
        axes.axhline(independent, color="black", linewidth=0.6)
        title(axes, column.replace("_", " ").capitalize())
        axes.set_xlabel("lag (cells)")
        axes.xaxis.get_major_locator().set_params(integer=True, steps=[1, 2, 4, 10])
    all_axes[0].legend(frameon=False)
    return figure
