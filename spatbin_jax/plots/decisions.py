"""The sections of a report that answer a decision: the map that was asked for, and the areas."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from spatbin_jax.data.geo.areas import read_areas
from spatbin_jax.data.geo.locations import active_geometry
from spatbin_jax.plots.areas import areas_figure, is_by_time, ranking_figure
from spatbin_jax.plots.graph_maps import can_be_mapped
from spatbin_jax.plots.prediction import map_figure
from spatbin_jax.plots.report import Sections
from spatbin_jax.plots.style import area_name, percent
from spatbin_jax.results.display import Summary
from spatbin_jax.results.maps.mapping import MapRequest, mapped
from spatbin_jax.results.record import FitRecord


def _one_form(values: pd.Series) -> Callable[[float], str]:
    """As many decimals for every row as give the largest four digits, or none if all are whole."""
    largest = values.abs().max()
    decimals = 0 if (values.dropna() % 1 == 0).all() else max(0, 3 - int(np.floor(np.log10(largest))))
    return f"{{:,.{decimals}f}}".format


def _areas_table(table: pd.DataFrame) -> Summary:
    """In percent, as the figures are."""
    ranked, shown = table if is_by_time(table) else table.sort_values("probability", ascending=False, kind="stable"), {}

    def written(name: str, form: Callable[[float], str]) -> list[str]:
        return ["" if pd.isna(value) else form(value) for value in ranked[name]]

    interval = f"{percent(table.attrs['level'])} interval"
    for name, prefix, form in (("probability", "", "{:.1%}".format), ("total", "total_", _one_form(table.total))):
        ends = zip(written(f"{prefix}lower", form), written(f"{prefix}upper", form), strict=True)
        shown[name] = written(name, form)
        shown[f"its {interval}" if prefix else interval] = [" to ".join(filter(None, pair)) for pair in ends]
        if name == "probability" and "exceedance" in table:
            shown[f"chance above {percent(table.attrs['exceed'])}"] = written("exceedance", "{:.0%}".format)
    shown["out of"] = written("weight", _one_form(table.weight))
    heading = area_name(tuple(name or "area" for name in table.index.names))
    return Summary("Areas", {}, {heading: pd.DataFrame(shown, list(map(area_name, ranked.index)))}, ())


def decision_sections(fit: FitRecord, request: MapRequest, table: pd.DataFrame | None) -> Sections:
    """The map that was asked for; and if there is a table from `aggregate`, its figures."""
    has_shapes, response = table is not None and active_geometry(table) is not None, fit.outcome
    borders = read_areas(table.geometry.reset_index(drop=True)) if table is not None and has_shapes else None
    guide = "Each place's own prediction, given its covariates and the responses around it."
    sections = {"Map": (guide, lambda: map_figure(mapped(fit, request), borders))} if can_be_mapped(fit) else {}
    if table is None:
        return sections
    if has_shapes and table.index.nlevels == 1 and not is_by_time(table):
        guide = "An area's probability is the weighted average of those within it."
        sections["Map by area"] = guide, partial(areas_figure, table, response)
    heading, guide = "Areas ranked", "Where two areas' intervals overlap a good deal, their order is uncertain."
    if is_by_time(table):
        heading, guide = "Over time", "For a change and its own interval, see the fit's trend."
    sections[heading] = guide, partial(ranking_figure, table, response)
    guide = "The total is the probability times the area's weight, such as its number of people."
    return sections | {
        "Table of totals" if is_by_time(table) else "Table of areas": (guide, partial(_areas_table, table))
    }
