"""The profile likelihood."""

from typing import Any

from scipy import special

from spatbin_jax.plots.style import BLUE, RED, panels, title
from spatbin_jax.results.tables.profile import ProfileRecord
from spatbin_jax.wording import measure


def profile_figure(result: ProfileRecord) -> Any:
    figure, (axes,) = panels(1, width=6.4)
    threshold = -special.chdtri(1, 1 - result.level) / 2
    axes.plot(result.table.value, -result.table.fall, "o-", color=BLUE, markersize=4)
    label = f"{result.level:.0%} interval, {measure(result.lower)} to {measure(result.upper)}"
    axes.plot([result.lower, result.upper], [threshold, threshold], "|-", color=RED, markersize=10, label=label)
    if result.log and result.table.value.max() > 20 * result.table.value.min():
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] == "3" else "")
    axes.set(xlabel=result.name, ylabel="log-likelihood, less its maximum")
    title(axes, "Profile likelihood")
    axes.legend(frameon=False, loc="lower center")
    return figure
