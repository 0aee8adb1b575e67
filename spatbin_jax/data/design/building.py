"""From a table to arrays, by the roles that its columns have."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spatbin_jax.data.checks.graphs import check_matched
from spatbin_jax.data.design.area_graph import AreaGraph
from spatbin_jax.data.design.columns import Column, Columns
from spatbin_jax.data.design.groupings import groupings_of, level_codes, slope_values
from spatbin_jax.data.design.levels import NO_LEVEL, as_in_fit, warn_of_alike
from spatbin_jax.data.design.responses import both_counts, successes, whole_trials
from spatbin_jax.data.design.rows import Rows
from spatbin_jax.data.design.smooths import with_smooths
from spatbin_jax.data.design.state import Memory
from spatbin_jax.data.design.times import as_column, as_given, in_unit, read_times, seasons_in, unit_of
from spatbin_jax.data.formulas.expressions import Interpreter
from spatbin_jax.data.formulas.matrix import Builder
from spatbin_jax.data.formulas.syntax import Formula
from spatbin_jax.data.formulas.usage import Usage, usage
from spatbin_jax.data.geo.locations import check_degrees, points
from spatbin_jax.data.geo.reference_systems import length_unit
from spatbin_jax.data.messages import plural, which_rows
from spatbin_jax.data.reading.dates import without_midnight
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.inference.structure import OF_AREAS, TIME, Grouping, Varying

_RESPONSE_REMEDY = " A response may also be yes/no or true/false; for other words, write I({} == 'word')."


@dataclass(frozen=True)
class Roles:
    """The formula, the columns' roles, and the levels and constants found in fitting."""

    formula: str
    response: str | None
    terms: tuple[str, ...]
    coords: tuple[str, str] | None
    lonlat: bool
    trials: str | None
    offset: str | None
    crs: str | None = field(repr=False)
    memory: Memory = field(repr=False, hash=False)
    time: str | None = None
    time_unit: str | None = None  # for dates, "days" or "years"
    located: bool = True  # whether the rows have coordinates, in columns or as points
    areas: AreaGraph | None = field(default=None, repr=False, compare=False)
    survey_weights: str | None = None

    @property
    def system(self) -> str | None:
        """The coordinates' reference system. Longitudes and latitudes of no stated system are taken as WGS 84."""
        return self.crs or ("EPSG:4326" if self.lonlat else None)

    @property
    def unit(self) -> str:
        """Of distances; empty if it is not known."""
        return "km" if self.lonlat else length_unit(self.crs)

    @property
    def times(self) -> list[Any]:
        """The distinct times of the fit, in order: numbers, timestamps if they were dates, or seasons' labels."""
        return as_given(self.memory.get("times", []), self.time_unit, self.seasons)

    @property
    def seasons(self) -> list[str]:
        """The labels of the times, if they are seasons such as 2005-06."""
        return seasons_in(self.memory)


AnyRoles = TypeVar("AnyRoles", bound=Roles)


def build(
    design: AnyRoles,
    formula: Formula,
    table: Columns,
    response: bool,
    first: bool,
    also: Mapping[str, Column] | None = None,
) -> tuple[Rows, AnyRoles, dict[str, pd.Categorical]]:
    """The rows, the design with its terms' labels, and the factors. The `first` table fills in the design's memory.

    A row is also dropped for a gap in the columns of `also`.
    """
    index = table.frame.index
    if len(index) == 0:
        raise InputError("The data have no rows. Check the file, and any filter on it.")
    variables = variables_of(design.memory, formula, table, response, first)
    x, y = coordinates(design, table)
    used = {**(also or {}), **{formula.readable(alias): values for alias, values in variables.items()}}
    used |= dict(zip(design.coords, (x, y), strict=True)) if design.coords else {"geometry": x + y}
    trials, offset = np.ones(len(index)), np.zeros(len(index))
    # A probability does not depend on the trials, so new sites need none.
    if design.trials is not None and (first or response):
        trials = whole_trials(table.numbers(design.trials, Message("`trials`")), design.trials, index)
        # A table of areas often lists those that were not surveyed, with no trials.
        used[design.trials] = trials if design.areas is None else np.where(trials == 0, np.nan, trials)
    if design.offset is not None:
        offset = used[design.offset] = table.numbers(design.offset, Message("`offset`"))
    if design.time is not None:
        times, dated = read_times(table, design.time, design.memory, first)
        # The formula may read the same column as a factor, with other gaps.
        used[design.time] = np.where(pd.isna(used.get(design.time, times)), np.nan, times)
    kept = _complete_rows(used, table, predicting=not (first or response))

    values = variables if kept.all() else {alias: column[kept] for alias, column in variables.items()}
    builder = Builder(formula, Interpreter(values, design.memory["transforms"]), design.memory["levels"], index, kept)
    counts, trials = None, trials[kept]
    if response and formula.failures is not None:
        yes, no = map(builder.numbers, formula.left_side)
        counts, trials = both_counts(yes, no, list(map(formula.readable, formula.left_side)), index, kept)
    elif response and formula.response is not None:
        counts = successes(builder.numbers(formula.response), trials, str(design.response), design.trials, index, kept)
        if (empty := trials == 0).any():
            where = which_rows(index, empty, kept)
            raise InputError(f"The trials, {design.trials!r}, are 0 in {where}. Remove those rows.")
    inputs = level_codes(builder, design.memory) | multipliers(builder, design.memory)
    X, terms, penalised = with_smooths(*builder.matrix(), builder, design.memory)
    covariates = {name: values[alias] for alias, name in formula.aliases(*formula.right_side).items()}
    covariates |= {} if design.offset is None else {design.offset: offset[kept]}
    offset = sum(map(builder.numbers, formula.offsets), offset[kept])
    if design.time is not None:
        design = _with_times(design, times[kept], dated) if first else _same_kind_of_times(design, dated)
        inputs[TIME] = in_unit(times[kept], design.time_unit)
        if "ar1" in design.memory:
            # As for any group, a time that the fit did not see has a code past those of its levels.
            codes = pd.Index(design.memory["times"]).get_indexer(pd.Index(times[kept]))
            inputs[Grouping(str(design.time), 0).codes] = np.where(codes < 0, len(design.memory["times"]), codes)
        covariates.setdefault(str(design.time), as_column(times[kept], design.time_unit, design.seasons))
    coords = np.column_stack([x[kept], y[kept]])
    groupings = groupings_of(design.memory)
    for one in (one for one in groupings if one.kind in OF_AREAS):
        assert design.areas is not None
        codes, labels = inputs[one.codes], np.asarray(covariates[one.name])
        named = [text for text in pd.unique(labels[codes >= one.levels]) if not NO_LEVEL.fullmatch(text)]
        check_matched(one.name, named, design.memory["groups"][one.name][0])
        coords = coords if design.located else design.areas.graph.positions[np.where(codes < one.levels, codes, 0)]
    if not design.located and design.areas is None and groupings:
        # The engine puts near rows in one block. With no coordinates, those that share a level should be near.
        coords[:, 0] = inputs[max(groupings, key=lambda one: one.levels).codes]
    rows = Rows(counts, trials, X, offset, coords, kept, index, covariates, inputs, penalised)
    return rows, replace(design, terms=terms), builder.groups


def multipliers(builder: Builder, memory: Memory) -> dict[str, np.ndarray]:
    values, remedy = slope_values(builder, memory), "For one level's field, write field(I(soil == 'clay'))."
    terms = {source: Varying(builder.formula.readable(f"field({source})")) for source in builder.formula.special.fields}
    if terms:
        memory["varying"] = [one.name for one in terms.values()]
    return values | {one.values: builder.covariate(source, one.name, remedy).copy() for source, one in terms.items()}


def _with_times(design: AnyRoles, times: np.ndarray, dated: bool) -> AnyRoles:
    if design.memory.get("ar1", True) and any(one.name == "time" for one in groupings_of(design.memory)):
        raise InputError(
            Message("The group 'time' and the fields of `time` would both have a variance[time]. Rename the column.")
        )
    distinct = np.unique(times)
    design.memory["times"] = distinct.tolist()
    return replace(design, time_unit=unit_of(distinct) if dated else None)


def _same_kind_of_times(design: AnyRoles, dated: bool) -> AnyRoles:
    if dated != (design.time_unit is not None):
        now, before = ("dates", "numbers") if dated else ("numbers", "dates")
        example = without_midnight(str(design.times[-1]))
        raise InputError(
            f"Column {design.time!r} holds {now}, but the fit's times were {before}. Write them as the fit's were, "
            f"such as {example}."
        )
    return design


def variables_of(memory: Memory, formula: Formula, table: Columns, response: bool, first: bool) -> dict[str, Column]:
    """The formula's columns by alias. In later tables each must be of the kind that it was in the first."""
    sources = [*formula.right_side, *(formula.left_side if response else ())]
    variables: dict[str, Column] = {}
    for alias, name in formula.aliases(*sources).items():
        if alias in formula.left_side:
            variables[alias] = table.numbers(name, "the formula", yes_no=True, remedy=_RESPONSE_REMEDY.format(name))
        else:
            values = _variable(memory, table, name, usage(alias, sources), first)
            if isinstance(values, pd.Categorical) and not first:
                values = as_in_fit(values, alias, formula, memory, table.is_typed(name))
            variables[alias] = values
    return variables


def _variable(memory: Memory, table: Columns, name: str, use: Usage, first: bool) -> Column:
    keep = table.not_gaps(name, use.named, use.listed) if first else memory.get("not_gaps", {}).get(name, [])
    if use.only_labels and (first or use.only_factor):
        table.warn_of_lost_labels(name)
    values: Column
    if use.only_factor:
        values = table.levels(name, keep)
    elif use.only_labels and (
        name in memory["text"] or table.has_words(name) or (first and _holds_labels(table, name))
    ):
        values = table.labels(name, keep)
    elif name in memory["text"]:
        values = table.levels(name, keep)
    elif first and not use.only_labels:
        values = table.covariate(name, keep)
    else:
        values = table.numbers(name, "the formula", yes_no=True)
    if first and isinstance(values, pd.Categorical):
        memory["text"].append(name)
        if table.is_typed(name):
            memory.setdefault("typed", []).append(name)
            warn_of_alike(values, name, compared=use.only_labels and not use.only_factor)
        if found := [word for word in keep if word in values.categories]:
            memory.setdefault("not_gaps", {})[name] = found
    return values


def _holds_labels(table: Columns, name: str) -> bool:
    return table.is_factor(name) or table.has_codes(name)


def coordinates(design: Roles, table: Columns) -> tuple[np.ndarray, np.ndarray]:
    if not design.located:
        return np.zeros(len(table.frame)), np.zeros(len(table.frame))
    if design.coords is None:
        x, y = points(table.frame, design.crs)
    else:
        x, y = (table.numbers(name, Message("`coords`"), codes_only=True) for name in design.coords)
    if design.lonlat:
        check_degrees(x, y, design.coords, table.frame.index)
    return x, y


def _complete_rows(used: Mapping[str, Column], table: Columns, predicting: bool) -> np.ndarray:
    index = table.frame.index
    gaps = {name: gap for name, values in used.items() if (gap := pd.isna(values)).any()}
    if not gaps:
        return np.ones(len(index), dtype=bool)
    dropped = np.logical_or.reduce(list(gaps.values()))
    counts = ", ".join(f"{gap.sum():,} in {name!r}{table.why_missing.get(name, '')}" for name, gap in gaps.items())
    if dropped.all():
        raise InputError(f"Every row has a missing value ({counts}). Fill the gaps, or do without that column.")
    warn(
        f"Dropped {dropped.sum():,} of {plural(len(index), 'row')} for missing values ({counts}): "
        f"{which_rows(index, dropped)}." + " Their results are gaps." * predicting,
        DataWarning,
    )
    return ~dropped
