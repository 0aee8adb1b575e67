"""From a formula and a table to arrays, and from later tables to arrays of the same meaning."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.cells import label
from spatbin_jax.data.columns import Column, Columns
from spatbin_jax.data.estimability import check_estimable
from spatbin_jax.data.expressions import Interpreter, only_as_factor, under_steps
from spatbin_jax.data.frames import as_frame
from spatbin_jax.data.locations import check_degrees, coordinate_names, points, reference_system
from spatbin_jax.data.matrix import Builder
from spatbin_jax.data.memory import Memory, check_state
from spatbin_jax.data.messages import plural, which_rows
from spatbin_jax.data.responses import successes, whole_trials
from spatbin_jax.data.syntax import Formula, parse
from spatbin_jax.errors import DataWarning, InputError, warn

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
    covariates: Mapping[str, Column]  # the columns behind X and the offset; these may share the table's memory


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
    """How a table becomes arrays: the formula, the columns' roles, and what the first table taught."""

    formula: str
    response: str | None
    terms: tuple[str, ...]
    coords: tuple[str, str] | None
    lonlat: bool
    trials: str | None
    offset: str | None
    crs: str | None = field(repr=False)
    memory: Memory = field(repr=False, hash=False)

    def rows(self, data: Any, *, response: bool = False) -> Rows:
        """New data, with the transforms and levels of the fit. Rows with gaps are left out."""
        if response and self.response is None:
            raise InputError(f"The formula {self.formula!r} has no response. Name one before the ~.")
        formula = parse(self.formula, self.memory["columns"])
        # Nothing may be learnt from new data. If the copy does learn, the design was incomplete.
        scratch = replace(self, memory=copy.deepcopy(self.memory))
        rows, terms, _ = _build(scratch, formula, Columns(as_frame(data)), response, first=False)
        if terms != self.terms or scratch.memory != self.memory:
            raise InputError("The saved design does not match its formula. Fit and save it again.")
        return rows

    def matrix(self, covariates: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, dict[str, pd.Categorical]]:
        """X, the offset and the factors, from a `Source`'s covariates or a changed copy of them."""
        formula, memory = parse(self.formula, self.memory["columns"]), copy.deepcopy(self.memory)
        names = formula.aliases(*formula.factors, *formula.offsets)
        values: dict[str, Any] = {alias: covariates[name].values for alias, name in names.items()}
        everything = np.ones(len(covariates), bool)
        builder = Builder(
            formula, Interpreter(values, memory["transforms"]), memory["levels"], covariates.index, everything
        )
        given = np.zeros(len(covariates)) if self.offset is None else covariates[self.offset].to_numpy()
        return builder.matrix()[0], sum(map(builder.numbers, formula.offsets), given), builder.groups

    @property
    def variables(self) -> dict[str, bool]:
        """The columns that the terms are made from, and whether the terms are free of steps in each."""
        formula = parse(self.formula, self.memory["columns"])
        stepped = set().union(*map(under_steps, formula.factors))
        return {name: alias not in stepped for alias, name in formula.aliases(*formula.factors).items()}

    def state(self) -> dict[str, Any]:
        """All that `from_state` needs, as values that JSON can hold."""
        coords = None if self.coords is None else list(self.coords)
        return copy.deepcopy({**vars(self), "terms": list(self.terms), "coords": coords})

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
    lonlat: bool = False,
    trials: str | None = None,
    offset: str | None = None,
    check: bool = True,
) -> tuple[Design, Rows]:
    """The design that a formula and a table define, and the table's rows.

    With `check`, data that cannot determine the coefficients are refused as well.
    """
    if not isinstance(formula, str):
        raise InputError("Give the formula first, as text such as 'y ~ x + z', and the data second.")
    table = Columns(as_frame(data))
    parsed = parse(formula, table.spellings(formula))
    names, crs = coordinate_names(coords), None
    if names is None:
        crs, lonlat = reference_system(table.frame, lonlat)
    response = None if parsed.response is None else parsed.readable(parsed.response)
    memory = Memory(columns=list(parsed.columns), text=[], levels={}, transforms={})
    trials, offset = _column_name(trials, "trials"), _column_name(offset, "offset")
    design = Design(formula, response, (), names, bool(lonlat), trials, offset, crs, memory)
    rows, terms, groups = _build(design, parsed, table, response is not None, first=True)
    if check:
        check_estimable(rows.X, rows.y, rows.trials, response, terms, groups)
    return replace(design, terms=terms), rows


def _column_name(name: Any, option: str) -> str | None:
    if name is not None and not isinstance(name, str):
        raise InputError(f"`{option}` must be the name of a column. Add the values to the data, and name them.")
    return None if name is None else label(name)


def _build(
    design: Design, formula: Formula, table: Columns, response: bool, first: bool
) -> tuple[Rows, tuple[str, ...], dict[str, pd.Categorical]]:
    """The rows, the terms' labels and the factors. The `first` table fills in the design's memory."""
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
        trials = whole_trials(table.numbers(design.trials, "`trials`"), design.trials, index)
        used[design.trials] = trials
    if design.offset is not None:
        offset = used[design.offset] = table.numbers(design.offset, "`offset`")
    kept = _complete_rows(used, index)

    values = variables if kept.all() else {alias: column[kept] for alias, column in variables.items()}
    builder = Builder(formula, Interpreter(values, design.memory["transforms"]), design.memory["levels"], index, kept)
    counts = None
    if response and formula.response is not None:
        given = builder.numbers(formula.response)
        counts = successes(given, trials[kept], str(design.response), design.trials, index, kept)
        if (empty := kept & (trials == 0)).any():
            raise InputError(f"The trials, {design.trials!r}, are 0 in {which_rows(index, empty)}. Remove those rows.")
    X, terms = builder.matrix()
    covariates = {name: values[alias] for alias, name in formula.aliases(*formula.factors, *formula.offsets).items()}
    covariates |= {} if design.offset is None else {design.offset: offset[kept]}
    offset = sum(map(builder.numbers, formula.offsets), offset[kept])
    rows = Rows(counts, trials[kept], X, offset, np.column_stack([x[kept], y[kept]]), kept, index, covariates)
    return rows, terms, builder.groups


def _variables(memory: Memory, formula: Formula, table: Columns, response: bool, first: bool) -> dict[str, Column]:
    """The formula's columns by alias. In later tables each must be of the kind that it was in the first."""
    sources = [
        *formula.factors,
        *formula.offsets,
        *([formula.response] if response and formula.response else []),
    ]
    variables: dict[str, Column] = {}
    for alias, name in formula.aliases(*sources).items():
        if alias == formula.response:
            variables[alias] = table.numbers(name, "the formula", yes_no=True, remedy=_RESPONSE_REMEDY.format(name))
        elif name in memory["text"] or only_as_factor(alias, sources):
            variables[alias] = table.levels(name)
        elif first:
            variables[alias] = table.covariate(name)
        else:
            variables[alias] = table.numbers(name, "the formula", yes_no=True)
        if first and isinstance(variables[alias], pd.Categorical):
            memory["text"].append(name)
    return variables


def _coordinates(design: Design, table: Columns) -> tuple[np.ndarray, np.ndarray]:
    if design.coords is None:
        x, y = points(table.frame, design.crs)
    else:
        x, y = (table.numbers(name, "`coords`") for name in design.coords)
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
