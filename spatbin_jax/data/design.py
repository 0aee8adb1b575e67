"""From a formula and a table to arrays, and from later tables to arrays of the same meaning."""

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.cells import label
from spatbin_jax.data.columns import Column, Columns, warn_of_cases
from spatbin_jax.data.dates import without_midnight
from spatbin_jax.data.design_state import Memory, check_state
from spatbin_jax.data.doubtful_sites import warn_of_degrees, warn_of_stray_sites, warn_of_swapped_points
from spatbin_jax.data.estimability import check_estimable
from spatbin_jax.data.formulas.expressions import Interpreter
from spatbin_jax.data.formulas.matrix import Builder
from spatbin_jax.data.formulas.syntax import Formula, parse
from spatbin_jax.data.formulas.usage import Usage, under_steps, usage
from spatbin_jax.data.groupings import check_groupings, groupings_of, level_codes, level_labels, slope_values
from spatbin_jax.data.locations import check_degrees, coordinate_names, points, reference_system
from spatbin_jax.data.messages import plural, shortened, which_rows
from spatbin_jax.data.reading.frames import as_frame
from spatbin_jax.data.responses import both_counts, successes, whole_trials
from spatbin_jax.data.smooths import curve_columns, curve_matrix, curve_values, smooths_of, with_smooths
from spatbin_jax.data.times import as_column, as_given, in_unit, read_times, unit_of
from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.inference.structure import TIME, Structure, Varying

_RESPONSE_REMEDY = " A response may also be yes/no or true/false; for other words, write I({} == 'word')."


@dataclass(frozen=True, eq=False)
class Rows:
    """The n usable rows of a table, as float64 arrays that share no memory with it."""

    y: np.ndarray | None  # (n,) successes
    trials: np.ndarray  # (n,)
    X: np.ndarray  # (n, p)
    offset: np.ndarray  # (n,)
    coords: np.ndarray  # (n, 2)
    kept: np.ndarray  # (rows in the table,) True for those used
    index: pd.Index  # of all the table's rows
    covariates: Mapping[str, Column]  # the columns behind X, the offset and `inputs`; may share the table's memory
    inputs: Mapping[str, np.ndarray]  # by the keys of the design's `Structure`; levels are int64
    penalised: int  # how many of X's last columns are the penalised parts of smooths


@dataclass(frozen=True, eq=False)
class Source:
    """The rows that a fit used, in their order and their units."""

    covariates: pd.DataFrame
    coords: np.ndarray
    kept: np.ndarray  # over all the table's rows

    @classmethod
    def of(cls, rows: Rows) -> "Source":
        return cls(pd.DataFrame(rows.covariates, index=pd.RangeIndex(len(rows.X)), copy=True), rows.coords, rows.kept)


@dataclass(frozen=True)
class Design:
    """How a table becomes arrays: the formula, the columns' roles, and the levels and constants found in fitting."""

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

    def rows(self, data: Any, *, response: bool = False, fitted: Source | None = None) -> Rows:
        """New data, with the transforms and levels of the fit. Rows with gaps are left out.

        Given the `fitted` rows, values far from theirs are reported too.
        """
        if response and self.response is None:
            raise InputError(f"The formula {shortened(self.formula)!r} has no response. Name one before the ~.")
        formula = parse(self.formula, self.memory["columns"])
        # Building records any level or constant that the memory lacks. New data must add none, so build with a copy:
        # if the copy changes, the saved design was incomplete.
        scratch = replace(self, memory=copy.deepcopy(self.memory))
        mentioned = [*formula.columns, *(self.coords or ())]
        table = Columns(as_frame(data), mentioned, None if fitted is None else fitted.covariates)
        rows, built, _ = _build(scratch, formula, table, response, first=False)
        if built.terms != self.terms or scratch.memory != self.memory:
            raise InputError("The saved design does not match its formula. Fit and save it again.")
        return rows

    def matrix(self, covariates: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, dict[str, pd.Categorical]]:
        """X, the offset and the factors, from a `Source`'s covariates or a changed copy of them."""
        builder, memory = self._builder(covariates)
        given = np.zeros(len(covariates)) if self.offset is None else covariates[self.offset].to_numpy()
        X = with_smooths(*builder.matrix(), builder, memory)[0]
        return X, sum(map(builder.numbers, builder.formula.offsets), given), builder.groups

    def multipliers(self, covariates: pd.DataFrame) -> dict[str, np.ndarray]:
        """Those of the rows' inputs that random slopes and varying coefficients multiply, from covariates as above."""
        if not ("groupings" in self.memory or "varying" in self.memory):
            return {}
        return _multipliers(*self._builder(covariates))

    def _builder(self, covariates: pd.DataFrame) -> tuple[Builder, Memory]:
        # The groups' levels may be very many, and are not needed here.
        memory = copy.deepcopy(self.memory | {"groups": {}})
        formula = parse(self.formula, memory["columns"])
        names = formula.aliases(*formula.covariates, *formula.offsets)
        values: dict[str, Any] = {alias: covariates[name].values for alias, name in names.items()}
        everything = np.ones(len(covariates), bool)
        builder = Builder(
            formula, Interpreter(values, memory["transforms"]), memory["levels"], covariates.index, everything
        )
        return builder, memory

    @property
    def structure(self) -> Structure:
        varying = tuple(map(Varying, self.memory.get("varying", [])))
        return Structure(groupings_of(self.memory), smooths_of(self.memory, self.terms), varying, self.time is not None)

    @property
    def times(self) -> list[Any]:
        """The distinct times of the fit, in order: numbers, or timestamps if they were dates."""
        return as_given(self.memory.get("times", []), self.time_unit)

    def group_levels(self, name: str) -> list[str]:
        """The labels of a grouping's levels, by code."""
        return level_labels(self.memory, name)

    def smooth_columns(self, name: str) -> np.ndarray:
        """The places in `terms` of a smooth's straight line, if it has one, and of its penalised columns."""
        return curve_columns(self.memory, self.terms, name)

    def smooth_curve(self, name: str, points: int = 200) -> tuple[str, np.ndarray, np.ndarray]:
        """A smooth's covariate, values across its range, and an X for which X @ coefficients is the centred curve."""
        return curve_matrix(self.memory, self.terms, name, points)

    def smooth_values(self, name: str, covariates: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The rows of a `Source`'s covariates that a smooth applies to, and its own covariate in them."""
        return curve_values(self._builder(covariates)[0], name)

    def without_terms(self) -> "Design":
        """A design that asks nothing of a table but its coordinates."""
        memory = Memory(columns=[], text=[], levels={}, transforms={})
        return Design("~ 1", None, ("Intercept",), self.coords, self.lonlat, None, None, self.crs, memory)

    @property
    def only_groups(self) -> list[str]:
        """The columns of labels that do nothing but say which group a row is in."""
        formula = parse(self.formula, self.memory["columns"])
        others = {*formula.aliases(*formula.covariates, *formula.offsets).values(), self.time, self.offset}
        keys = formula.aliases(*formula.special.keys).values()
        return [name for name in keys if name in self.memory["text"] and name not in others]

    @property
    def variables(self) -> dict[str, bool]:
        """The columns that the terms are made from, and for each whether all terms vary continuously with it.

        A column that only gives the group or the time is not among them.
        """
        formula = parse(self.formula, self.memory["columns"])
        stepped = set().union(*map(under_steps, formula.covariates))
        return {name: alias not in stepped for alias, name in formula.aliases(*formula.covariates).items()}

    @property
    def has_trials(self) -> bool:
        """Whether the response counts successes: out of a column of trials, or beside the failures in cbind()."""
        return self.trials is not None or parse(self.formula, self.memory["columns"]).failures is not None

    def state(self) -> dict[str, Any]:
        """All that `from_state` needs, as values that JSON can hold."""
        state = {"formula": self.formula, "response": self.response, "terms": list(self.terms)}
        roles = {"coords": self.coords and list(self.coords), "lonlat": self.lonlat, "trials": self.trials}
        roles |= {"time": self.time, "time_unit": self.time_unit}
        return copy.deepcopy({**state, **roles, "offset": self.offset, "crs": self.crs, "memory": self.memory})

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Design":
        """The design that gave `state`. The formula is checked as a user's would be."""
        fields = copy.deepcopy(check_state(state))
        parse(fields["formula"], fields["memory"]["columns"])
        return cls(**{**fields, "terms": tuple(fields["terms"]), "coords": coordinate_names(fields["coords"])})


def prepare(
    formula: str,
    data: Any,
    *,
    coords: Any,
    lonlat: bool | None = None,
    trials: str | None = None,
    offset: str | None = None,
    time: str | None = None,
    check: bool = True,
) -> tuple[Design, Rows]:
    """The design that a formula and a table define, and the table's rows.

    With `check`, data that cannot determine the coefficients are refused as well. `lonlat` is None if
    the user did not say: the coordinates are then planar, with a warning if they look like degrees.
    """
    if not isinstance(formula, str):
        raise InputError("Give the formula first, as text such as 'y ~ x + z', and the data second.")
    frame, names, crs = as_frame(data), coordinate_names(coords), None
    table = Columns(frame, [*re.findall(r"[\w.]+", formula), *(names or ())])
    parsed = parse(formula, table.spellings(formula))
    if parsed.failures is not None and trials is not None:
        raise InputError(Message("cbind() gives the trials already, as successes plus failures. Leave out `trials`."))
    if names is None:
        crs, lonlat = reference_system(table.frame, lonlat)
    response = None if parsed.response is None else parsed.readable(parsed.response)
    memory = Memory(columns=list(parsed.columns), text=[], levels={}, transforms={})
    trials, offset = _column_name(trials, "trials"), _column_name(offset, "offset")
    design = Design(formula, response, (), names, bool(lonlat), trials, offset, crs, memory, _column_name(time, "time"))
    rows, design, groups = _build(design, parsed, table, response is not None, first=True)
    _warn_of_coordinates(design, table, rows, lonlat)
    if check:
        _check_structure(design, rows)
        free = len(design.terms) - rows.penalised
        check_estimable(rows.X[:, :free], rows.y, rows.trials, response, design.terms[:free], groups)
    return design, rows


def _check_structure(design: Design, rows: Rows) -> None:
    structure = design.structure
    check_groupings(structure.groupings, rows.inputs, rows.trials)
    for one in structure.varying:
        if np.ptp(rows.inputs[one.values]) == 0:
            raise InputError(
                f"The covariate of {shortened(one.name)} is constant in the rows used, so the term only repeats the "
                "model's own field. Remove it."
            )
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


def _build(
    design: Design, formula: Formula, table: Columns, response: bool, first: bool
) -> tuple[Rows, Design, dict[str, pd.Categorical]]:
    """The rows, the design with its terms' labels, and the factors. The `first` table fills in the design's memory."""
    index = table.frame.index
    if len(index) == 0:
        raise InputError("The data have no rows. Check the file, and any filter on it.")
    variables = _variables(design.memory, formula, table, response, first)
    x, y = _coordinates(design, table)
    used = {formula.readable(alias): values for alias, values in variables.items()}
    used |= dict(zip(design.coords, (x, y), strict=True)) if design.coords else {"geometry": x + y}
    trials, offset = np.ones(len(index)), np.zeros(len(index))
    # A probability does not depend on the trials, so new sites need none.
    if design.trials is not None and (first or response):
        trials = whole_trials(table.numbers(design.trials, Message("`trials`")), design.trials, index)
        used[design.trials] = trials
    if design.offset is not None:
        offset = used[design.offset] = table.numbers(design.offset, Message("`offset`"))
    if design.time is not None:
        times, dated = read_times(table, design.time)
        # The formula may read the same column as a factor, with other gaps.
        used[design.time] = np.where(pd.isna(used.get(design.time, times)), np.nan, times)
    kept = _complete_rows(used, index)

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
    inputs = level_codes(builder, design.memory) | _multipliers(builder, design.memory)
    X, terms, penalised = with_smooths(*builder.matrix(), builder, design.memory)
    covariates = {name: values[alias] for alias, name in formula.aliases(*formula.right_side).items()}
    covariates |= {} if design.offset is None else {design.offset: offset[kept]}
    offset = sum(map(builder.numbers, formula.offsets), offset[kept])
    if design.time is not None:
        design = _with_times(design, times[kept], dated) if first else _same_kind_of_times(design, dated)
        inputs[TIME] = in_unit(times[kept], design.time_unit)
        covariates.setdefault(str(design.time), as_column(times[kept], design.time_unit))
    coords = np.column_stack([x[kept], y[kept]])
    rows = Rows(counts, trials, X, offset, coords, kept, index, covariates, inputs, penalised)
    return rows, replace(design, terms=terms), builder.groups


def _multipliers(builder: Builder, memory: Memory) -> dict[str, np.ndarray]:
    values, remedy = slope_values(builder, memory), "For one level's field, write field(I(soil == 'clay'))."
    terms = {source: Varying(builder.formula.readable(f"field({source})")) for source in builder.formula.special.fields}
    if terms:
        memory["varying"] = [one.name for one in terms.values()]
    return values | {one.values: builder.covariate(source, one.name, remedy).copy() for source, one in terms.items()}


def _with_times(design: Design, times: np.ndarray, dated: bool) -> Design:
    if any(one.name == "time" for one in groupings_of(design.memory)):
        raise InputError(
            Message("The group 'time' and the fields of `time` would both have a variance[time]. Rename the column.")
        )
    distinct = np.unique(times)
    design.memory["times"] = distinct.tolist()
    return replace(design, time_unit=unit_of(distinct) if dated else None)


def _same_kind_of_times(design: Design, dated: bool) -> Design:
    if dated != (design.time_unit is not None):
        now, before = ("dates", "numbers") if dated else ("numbers", "dates")
        example = without_midnight(str(design.times[-1]))
        raise InputError(
            f"Column {design.time!r} holds {now}, but the fit's times were {before}. Write them as the fit's were, "
            f"such as {example}."
        )
    return design


def _variables(memory: Memory, formula: Formula, table: Columns, response: bool, first: bool) -> dict[str, Column]:
    """The formula's columns by alias. In later tables each must be of the kind that it was in the first."""
    sources = [*formula.right_side, *(formula.left_side if response else ())]
    variables: dict[str, Column] = {}
    for alias, name in formula.aliases(*sources).items():
        if alias in formula.left_side:
            variables[alias] = table.numbers(name, "the formula", yes_no=True, remedy=_RESPONSE_REMEDY.format(name))
        else:
            variables[alias] = _variable(memory, table, name, usage(alias, sources), first)
    return variables


def _variable(memory: Memory, table: Columns, name: str, use: Usage, first: bool) -> Column:
    keep = table.not_gaps(name, use.named, use.listed) if first else memory.get("not_gaps", {}).get(name, [])
    values: Column
    if use.only_factor:
        values = table.levels(name, keep)
    elif use.only_labels and (name in memory["text"] or table.has_words(name) or (first and table.is_factor(name))):
        values = table.labels(name, keep)
        if first and not table.is_factor(name):
            warn_of_cases(list(values.categories), name)
    elif name in memory["text"]:
        values = table.levels(name, keep)
    elif first and not use.only_labels:
        values = table.covariate(name, keep)
    else:
        values = table.numbers(name, "the formula", yes_no=True)
    if first and isinstance(values, pd.Categorical):
        memory["text"].append(name)
        if found := [word for word in keep if word in values.categories]:
            memory.setdefault("not_gaps", {})[name] = found
    return values


def _coordinates(design: Design, table: Columns) -> tuple[np.ndarray, np.ndarray]:
    if design.coords is None:
        x, y = points(table.frame, design.crs)
    else:
        x, y = (table.numbers(name, Message("`coords`"), codes_only=True) for name in design.coords)
    if design.lonlat:
        check_degrees(x, y, design.coords, table.frame.index)
    return x, y


def _complete_rows(used: Mapping[str, Column], index: pd.Index) -> np.ndarray:
    gaps = {name: gap for name, values in used.items() if (gap := pd.isna(values)).any()}
    if not gaps:
        return np.ones(len(index), dtype=bool)
    dropped = np.logical_or.reduce(list(gaps.values()))
    counts = ", ".join(f"{gap.sum():,} in {name!r}" for name, gap in gaps.items())
    if dropped.all():
        raise InputError(f"Every row has a missing value ({counts}). Fill the gaps, or do without that column.")
    warn(
        f"Dropped {dropped.sum():,} of {plural(len(index), 'row')} for missing values ({counts}): "
        f"{which_rows(index, dropped)}.",
        DataWarning,
    )
    return ~dropped
