"""From a formula and a table to a checked design."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from spatbin_jax.data.checks.doubtful_sites import warn_of_degrees, warn_of_stray_sites, warn_of_swapped_points
from spatbin_jax.data.checks.estimability import check_estimable
from spatbin_jax.data.design.accuracy import accuracy_columns, check_positives, with_accuracy
from spatbin_jax.data.design.area_graph import AreaGraph, read_graph
from spatbin_jax.data.design.building import build
from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.design.design import Design
from spatbin_jax.data.design.groupings import check_groupings
from spatbin_jax.data.design.label_columns import label_columns
from spatbin_jax.data.design.rows import Rows
from spatbin_jax.data.design.state import Memory
from spatbin_jax.data.design.visits import VisitColumns, check_histories, refuse_wide
from spatbin_jax.data.design.weights import weights_of_fit, with_weights
from spatbin_jax.data.formulas.syntax import Formula, parse
from spatbin_jax.data.geo.locations import coordinate_names, has_points, reference_system
from spatbin_jax.data.geo.raster_columns import with_rasters
from spatbin_jax.data.geo.reference_systems import stated_system
from spatbin_jax.data.messages import shortened
from spatbin_jax.data.reading.cells import label
from spatbin_jax.data.reading.dates import without_midnight
from spatbin_jax.data.reading.frames import as_frame
from spatbin_jax.errors import InputError, Message, quietly
from spatbin_jax.inference.structure import OF_AREAS, Observing

_PLAIN = Observing()


def prepare(
    formula: str,
    data: Any,
    *,
    coords: Any,
    lonlat: bool | None = None,
    trials: str | None = None,
    offset: str | None = None,
    time: str | None = None,
    rasters: Any = None,
    crs: Any = None,
    graph: Any = None,
    survey_weights: str | None = None,
    check: bool = True,
    observing: Observing = _PLAIN,
) -> tuple[Design, Rows]:
    """The design that a formula and a table define, and the table's rows.

    With `check`, data that cannot determine the coefficients are refused as well. `lonlat` is None if
    the user did not say: the coordinates are then planar, with a warning if they look like degrees.
    """
    if not isinstance(formula, str):
        raise InputError("Give the formula first, as text such as 'y ~ x + z', and the data second.")
    frame = as_frame(data, labels=label_columns(formula, observing=observing))
    names, why_missing = coordinate_names(coords), dict[str, str]()
    trials, offset, time = _column_name(trials, "trials"), _column_name(offset, "offset"), _column_name(time, "time")
    by_areas = graph is not None or re.search(rf"\b({'|'.join(OF_AREAS)})\s*\(", formula)
    needs_coords = (observing.needs_coords or time is not None) and not by_areas
    asks_for_places = needs_coords or rasters is not None or lonlat or crs is not None
    located = bool(names is not None or asks_for_places or has_points(frame))
    if time is not None and names is None and not (observing.needs_coords or by_areas or has_points(frame)):
        raise InputError(Message("`time` gives each time a field, so it needs `coords`. Or write ar1({}).", time))
    if located:
        crs, lonlat = reference_system(frame, lonlat, crs) if names is None else stated_system(crs, lonlat)
    memory = Memory(columns=[], text=[], levels={}, transforms={})
    design = Design(formula, None, (), names, bool(lonlat), trials, offset, crs, memory, time, located=located)
    if rasters is not None:
        frame, why_missing, crs = with_rasters(frame, rasters, design)
    words = re.findall(r"[\w.]+", f"{formula} {observing.detection or ''}")
    table = Columns(frame, [*words, *(names or ())], None, why_missing)
    visits = None
    if observing.detection is not None:
        refuse_wide(formula, table)
        visits = VisitColumns(observing.detection, observing.site, table)
    accuracy = accuracy_columns(observing, table)
    parsed = parse(formula, table.spellings(formula))
    if parsed.failures is not None and trials is not None:
        raise InputError(Message("cbind() gives the trials already, as successes plus failures. Leave out `trials`."))
    response, memory["columns"] = parsed.response and parsed.readable(parsed.response), list(parsed.columns)
    design = replace(design, response=response, crs=crs)
    if parsed.special.ar1 is not None:
        if time not in (None, column := parsed.readable(parsed.special.ar1)):
            message = "A fit has one column of times, but ar1() names {!r} and `time` names {!r}. Give both the same."
            raise InputError(Message(message, column, time))
        design, memory["ar1"] = replace(design, time=column), time is not None
        if column == "time" and memory["ar1"]:
            raise InputError(
                Message("ar1(time) and the fields of `time` would share variance[time]. Rename the column.")
            )
    if parsed.special.fields and not located:
        raise InputError(Message("A term field(x) varies over space, so it needs `coords`."))
    design = replace(
        design,
        areas=_areas(graph, parsed, table, memory),
        survey_weights=_column_name(survey_weights, "survey_weights"),
    )
    also = accuracy if visits is None else visits.used
    if design.survey_weights is not None:
        also = {**also, design.survey_weights: weights_of_fit(table, design.survey_weights)}
    rows, design, groups = build(design, parsed, table, response is not None, first=True, also=also)
    if located:
        _warn_of_coordinates(design, table, rows, lonlat)
    if design.survey_weights is not None and rows.y is not None:
        rows = with_weights(rows, design.survey_weights, np.asarray(also[design.survey_weights])[rows.kept])
    if observing.is_tested:
        rows = with_accuracy(rows, observing, accuracy)
    if visits is not None:
        design, rows = visits.added_to(design, rows, check)
    if not check:
        return design, rows
    _check_structure(design, rows)
    if visits is not None and rows.y is not None:
        check_histories(design, rows, groups, table)
        return design, rows
    if observing.is_tested and rows.y is not None:
        check_positives(rows)
    free = design.unpenalised
    check_estimable(rows.X[:, :free], rows.y, rows.trials, response, design.terms[:free], groups)
    return design, rows


def _areas(graph: Any, formula: Formula, table: Columns, memory: Memory) -> AreaGraph | None:
    """Every area of the graph becomes a level in `memory`, surveyed or not."""
    term = next((one for one in formula.special.groups if one.kind in OF_AREAS), None)
    if term is None:
        if graph is not None:
            raise InputError(Message("`graph` is for a term such as bym2(district). Add one to the formula."))
        return None
    name = formula.readable(term.keys[0])
    if graph is None:
        message = "{}({}) needs `graph`: the areas' polygons, or a table of the pairs that are neighbours."
        raise InputError(Message(message, term.kind, name))
    with quietly():
        used = table.levels(name, table.not_gaps(name, (), False)).dropna().unique()
    found, labels = read_graph(graph, name, list(used))
    memory["groups"] = {name: [labels]}
    return found


def _check_structure(design: Design, rows: Rows) -> None:
    structure = design.structure
    check_groupings([one for one in structure.groupings if one.kind != "ar1"], rows.inputs, rows.trials)
    for one in structure.varying:
        if np.ptp(rows.inputs[one.values]) == 0:
            raise InputError(
                f"The covariate of {shortened(one.name)} is constant in the rows used, so the term only repeats the "
                "model's own field. Remove it."
            )
    if "ar1" in design.memory:
        if len(design.times) < 3:
            raise InputError(f"ar1({design.time}) needs three times or more. With fewer, write factor({design.time}).")
        if any(one.name == design.time for one in structure.groupings[:-1]):
            raise InputError(f"ar1({design.time}) and a group of the same column cannot both be fitted. Keep one.")
    if structure.timed and len(design.memory["times"]) == 1:
        raise InputError(
            Message(
                "Column {!r} has one time, {}, in the rows used, so a field for each time would only repeat the "
                "lasting one. Leave out `time`.",
                design.time,
                without_midnight(str(design.times[0])),
            )
        )


def _warn_of_coordinates(design: Design, table: Columns, rows: Rows, lonlat: bool | None) -> None:
    if design.coords is not None:
        warn_of_degrees(rows.coords, design.coords, lonlat)
    elif design.lonlat:
        warn_of_swapped_points(rows.coords, table.frame, rows.kept)
    reported = np.zeros(len(rows.kept), dtype=bool)
    for name in table.suspect.keys() & set(design.coords or ()):
        reported |= table.suspect[name]
    warn_of_stray_sites(rows.coords, design.coords, design.lonlat, rows.index, rows.kept, reported[rows.kept])


def _column_name(name: Any, option: str) -> str | None:
    if name is not None and not isinstance(name, str):
        raise InputError(f"`{option}` must be the name of a column. Add the values to the data, and name them.")
    return None if name is None else label(name)
