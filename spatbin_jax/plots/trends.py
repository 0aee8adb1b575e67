"""Values over time."""

from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.design.state import Memory
from spatbin_jax.data.design.times import as_given, read_times, seasons_in
from spatbin_jax.errors import InputError
from spatbin_jax.inference.structure import TIME
from spatbin_jax.plots.style import BLUE, area_name, as_percent, caption, literal, panels, percent, time_axis, title
from spatbin_jax.results.record import FitRecord

_MOST_AREAS, _MOST_MARKED = 12, 40


def trend_figure(table: Any, response: str, kind: str) -> Any:
    columns = [kind, *(end if kind == "probability" else f"{kind}_{end}" for end in ("lower", "upper"))]
    time = table.attrs.get("time") if isinstance(table, pd.DataFrame) else None
    if time is None or time not in table.index.names or not set(columns) <= set(table.columns):
        raise InputError("Give the table that `trend` returned, or some of its rows.")
    table, seasons = _on_a_time_line(table, time)
    others = [level for level, name in enumerate(table.index.names) if name != time]
    areas = list(table.groupby(level=others if len(others) > 1 else others[0], sort=False)) if others else [("", table)]
    shown = areas[:_MOST_AREAS]
    figure, all_axes = panels(len(shown), 6.4, 3.8 if len(shown) == 1 else 2.6, across=2 if len(shown) == 4 else 3)
    heading = {
        "probability": "Mean probability of {}",
        "total": "Total of {}",
        "change": "Change in the probability of {}",
    }
    for axes, (area, rows) in zip(all_axes, shown, strict=True):
        rows = rows.sort_index(level=time)
        times = rows.index.get_level_values(time)
        _draw(axes, times, rows, columns)
        time_axis(axes, time, times, seasons)
        if axes is not all_axes[0]:
            axes.sharey(all_axes[0])
        title(axes, area_name(area) if others else heading[kind].format(response))
        if kind == "change":
            axes.axhline(0, color="black", linewidth=0.6)
            axes.yaxis.set_major_formatter(lambda value, _: f"{round(100 * value, 9) + 0:g}".replace("-", "−"))
            axes.set_ylabel("percentage points")
        elif kind == "probability":
            as_percent(axes.yaxis)
    all_axes[0].autoscale(axis="y")
    if kind != "change":
        all_axes[0].set_ylim(bottom=0)
    if others:
        figure.suptitle(literal(heading[kind].format(response)), x=0.01, ha="left")
    sentences = [f"Bands are {percent(table.attrs['level'])} intervals."]
    sentences += ["Open points are times with no survey."] * bool("surveyed" in table and not table.surveyed.all())
    sentences += [f"These are the first {len(shown)} of {len(areas):,} areas."] * (len(shown) < len(areas))
    caption(figure, sentences)
    return figure


def _on_a_time_line(table: pd.DataFrame, time: str) -> tuple[pd.DataFrame, list[str]]:
    """The table with numbers or dates for any times that are text; and their labels, if they are seasons."""
    index = table.index.to_frame(index=False)
    if index[time].dtype.kind != "O":
        return table, []
    memory = Memory(columns=[], text=[], levels={}, transforms={})
    times, dated = read_times(Columns(index), time, memory, first=True)
    index[time] = as_given(times.tolist(), "days" if dated else None, seasons=())
    return table.set_axis(pd.MultiIndex.from_frame(index, names=table.index.names)), seasons_in(memory)


def _draw(axes: Any, times: pd.Index, rows: pd.DataFrame, columns: list[str]) -> None:
    values, lower, upper = (rows[name].to_numpy() for name in columns)
    surveyed = rows.surveyed.to_numpy() if "surveyed" in rows else np.ones(len(rows), bool)
    axes.fill_between(times, lower, upper, color=BLUE, alpha=0.18, linewidth=0)
    axes.plot(times, values, color=BLUE)
    if len(rows) <= _MOST_MARKED:
        axes.scatter(times, values, s=22, c=np.where(surveyed, BLUE, "white"), edgecolors=BLUE, zorder=3)


def times_of_sites(fit: FitRecord) -> np.ndarray:
    """As the user gave them, in the sites' order; but a season is its first year."""
    when = np.unique(fit.arrangement.sites.inputs[TIME], return_inverse=True)[1]
    return pd.Index(as_given(fit.design.memory["times"], fit.design.time_unit, seasons=())).to_numpy()[when]


def draw_residuals_by_time(axes: Any, fit: FitRecord, residuals: np.ndarray) -> None:
    by_time = pd.Series(residuals.clip(-9, 9)).groupby(times_of_sites(fit), sort=True)
    means, margins = by_time.mean(), 1.96 / np.sqrt(by_time.size())
    axes.axhline(0, color="black", linewidth=0.6)
    axes.vlines(means.index, means - margins, means + margins, color=BLUE, linewidth=1)
    axes.plot(means.index, means, "o", color=BLUE, markersize=4)
    time_axis(axes, str(fit.design.time), means.index, fit.design.seasons)
    title(axes, "Mean by time, with 95% intervals")
