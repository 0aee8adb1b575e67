"""A table of repeat visits: each row's site, and the design of detection."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from spatbin_jax.data.checks.doubtful_visits import warn_of_doubtful_sites
from spatbin_jax.data.checks.estimability import check_estimable
from spatbin_jax.data.design.building import multipliers, variables_of
from spatbin_jax.data.design.columns import Column, Columns
from spatbin_jax.data.design.design import Design
from spatbin_jax.data.design.groupings import check_groupings, level_codes
from spatbin_jax.data.design.rows import Rows
from spatbin_jax.data.design.smooths import with_smooths
from spatbin_jax.data.design.state import Memory
from spatbin_jax.data.formulas.expressions import Interpreter
from spatbin_jax.data.formulas.matrix import Builder
from spatbin_jax.data.formulas.syntax import parse
from spatbin_jax.data.messages import listing, which_rows
from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.structure import OF_DETECTION, SITE, TIME

_NUMBERED = re.compile(r"(.*?)[._ ]?\d+")
_ROUNDING = 1e-12
_STACKING = (
    "An occupancy model needs one row for each visit. Stack such columns, as pandas' melt and wide_to_long or R's "
    "pivot_longer do. Or count each site's detections and its visits, and give the latter as `trials`."
)


def _numbered_columns(stem: str, table: Columns) -> list[str]:
    return [name for name in table.names if (found := _NUMBERED.fullmatch(name)) and found[1] == stem]


def refuse_wide(formula: str, table: Columns) -> None:
    """Visits in columns such as y1, y2 and y3, which the formula's left side lists, or names by their stem."""
    words = re.findall(r"[^\W\d][\w.]*", formula.partition("~")[0]) if "~" in formula else []
    stems = Counter(found[1] for word in set(words) & set(table.names) if (found := _NUMBERED.fullmatch(word)))
    for stem in [*(stem for stem, count in stems.items() if count > 1), *(set(words) - set(table.names))]:
        if len(columns := _numbered_columns(stem, table)) > 1:
            raise InputError(Message("The visits seem to be in the columns {}. " + _STACKING, listing(columns)))


class VisitColumns:
    """They are read before any row is dropped, since a gap in one of them drops its row too."""

    def __init__(self, formula: str, site: str | None, table: Columns) -> None:
        self.text, self.site, self.table = formula, site, table
        try:
            self.formula = parse(formula, table.spellings(formula))
        except InputError as error:
            raise InputError(Message("In `detection`: {}", error)) from None
        if (
            self.formula.special.fields
            or self.formula.special.ar1
            or any(one.kind != "independent" for one in self.formula.special.groups)
        ):
            raise InputError(
                Message("`detection` takes covariates, smooths and groups. Put other terms in the fit's own formula.")
            )
        self.memory = Memory(columns=list(self.formula.columns), text=[], levels={}, transforms={})
        self.variables = variables_of(self.memory, self.formula, table, response=False, first=True)
        self.used: dict[str, Column] = {self.formula.readable(alias): one for alias, one in self.variables.items()}
        if site is not None:
            table.series(site, Message("`site`"))
            table.warn_of_lost_labels(site)
            self.used[site] = self.labels = table.levels(site)

    def added_to(self, design: Design, rows: Rows, check: bool) -> tuple[Design, Rows]:
        visits, terms = self._built(rows, check)
        detection = Design(self.text, None, terms, None, False, None, None, None, self.memory, located=False)
        own, theirs = len(design.terms) - rows.penalised, len(terms) - visits.penalised
        named = tuple(OF_DETECTION + term for term in terms)
        if set(named) & set(design.terms):
            raise InputError(
                "A column called detection, in an interaction, would pass for a term of detection. Rename it."
            )
        every = *design.terms[:own], *named[:theirs], *design.terms[own:], *named[theirs:]
        design = replace(design, terms=every, detection=detection)
        if check:
            check_groupings(detection.structure.groupings, visits.inputs, rows.trials)
        sites = self._sites(design, rows)
        rows = _constant_within(rows, sites, self.site)
        inputs = {**rows.inputs, SITE: sites, **design.visit_inputs(visits)}
        return design, replace(
            rows, X=design.widened(rows.X), inputs=inputs, penalised=rows.penalised + visits.penalised
        )

    def _built(self, rows: Rows, check: bool) -> tuple[Rows, tuple[str, ...]]:
        memory, values = self.memory, {alias: column[rows.kept] for alias, column in self.variables.items()}
        interpreter = Interpreter(values, memory["transforms"])
        builder = Builder(self.formula, interpreter, memory["levels"], rows.index, rows.kept)
        inputs = level_codes(builder, memory) | multipliers(builder, memory)
        X, terms, penalised = with_smooths(*builder.matrix(), builder, memory)
        offset = sum(map(builder.numbers, self.formula.offsets), np.zeros(len(X)))
        if check:
            free = len(terms) - penalised
            try:
                check_estimable(X[:, :free], None, rows.trials, None, terms[:free], builder.groups)
            except InputError as error:
                raise InputError(Message("In `detection`: {}", error)) from None
        return replace(rows, X=X, offset=offset, inputs=inputs, penalised=penalised), terms

    def _sites(self, design: Design, rows: Rows) -> np.ndarray:
        """A place's number times the number of times, plus the time's number. Neither depends on the rows' order."""
        if self.site is not None:
            labels = self.labels[rows.kept].remove_unused_categories()
            design.memory["sites"] = {self.site: list(labels.categories)}
            places = labels.codes.astype(np.int64)
        elif design.located or design.areas is not None:
            places = np.unique(rows.coords[:, 0] + 1j * rows.coords[:, 1], return_inverse=True)[1]
        else:
            raise InputError(Message("Say which visits are to one site: name its column as `site`, or give `coords`."))
        if TIME not in rows.inputs:
            return places
        times, when = np.unique(rows.inputs[TIME], return_inverse=True)
        return places * len(times) + when


def _differs(values: np.ndarray, other_rows: np.ndarray) -> np.ndarray:
    """By more than rounding."""
    if values.dtype.kind != "f":
        return values != values[other_rows]
    return np.abs(values - values[other_rows]) > _ROUNDING * np.abs(values).max(axis=0)


def _constant_within(rows: Rows, sites: np.ndarray, site_column: str | None) -> Rows:
    """Refuse what changes within a site. What differs only by rounding takes the value of the site's first visit."""
    _, first, which = np.unique(sites, return_index=True, return_inverse=True)
    leader = first[which]
    # A step, such as I(a > 0.3), can turn a rounding error into a real difference.
    stepped = np.abs(rows.X - rows.X[leader]).max(axis=1, initial=0) > _ROUNDING**0.5 * np.abs(rows.X).max(initial=0)
    for name, column in rows.covariates.items():
        values = column.codes if isinstance(column, pd.Categorical) else np.asarray(column)
        if (changed := _differs(values, leader) | (stepped & (values != values[leader]))).any():
            message = (
                "{!r} changes between the visits to one site, in {}. A site is occupied or not throughout, so its "
                "formula takes only what stays the same. Move it to `detection`, or give each site one value. If the "
                "visits span several seasons, name their column as `time`."
            )
            raise InputError(Message(message, name, which_rows(rows.index, changed, rows.kept)))
    if (moved := np.any(_differs(rows.coords, leader), axis=1)).any():
        message = "The visits to one {!r} have different coordinates, in {}. Give each site one location."
        raise InputError(Message(message, site_column, which_rows(rows.index, moved, rows.kept)))
    inputs = {key: one if _differs(one, leader).any() else one[leader] for key, one in rows.inputs.items()}
    return replace(rows, X=rows.X[leader], offset=rows.offset[leader], coords=rows.coords[leader], inputs=inputs)


def check_histories(design: Design, rows: Rows, factors: dict[str, pd.Categorical], table: Columns) -> None:
    """Refuse visits that cannot determine occupancy, and warn of sites that look wrong."""
    assert rows.y is not None
    _, first, which = np.unique(rows.inputs[SITE], return_index=True, return_inverse=True)
    seen, name = 1.0 * (np.bincount(which, rows.y) > 0), str(design.response)
    if np.bincount(which, rows.trials).max() < 2:
        message = "No site has two visits, and one visit cannot tell an absent species from one that was missed. "
        if (found := _NUMBERED.fullmatch(name)) and len(columns := _numbered_columns(found[1], table)) > 1:
            raise InputError(Message(message + "They seem to be in the columns {}. " + _STACKING, listing(columns)))
        remedy = (
            "If visits to one site differ in their coordinates, name its column as `site`. Or else use SpatialLogit"
        )
        raise InputError(Message(message + remedy + ", which gives the chance of seeing the species."))
    warn_of_doubtful_sites(design, rows, table.frame)
    if not seen.any():
        raise InputError(
            f"{name!r} was never seen, so nothing is known of its detection or its occupancy. Leave it out."
        )
    if seen.all():
        raise InputError(
            f"{name!r} was seen at every site, so every site is occupied. To study its detection, use SpatialLogit."
        )
    free, of_sites = design.unpenalised, {key: factor[first] for key, factor in factors.items()}
    check_estimable(rows.X[first, :free], seen, np.ones(len(first)), name, design.terms[:free], of_sites)
