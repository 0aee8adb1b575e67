"""How a table became arrays in fitting, so that later tables become arrays of the same meaning."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.design.area_graph import AreaGraph
from spatbin_jax.data.design.building import Roles, build, multipliers
from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.design.groupings import groupings_of, level_labels
from spatbin_jax.data.design.rows import Rows, Source
from spatbin_jax.data.design.smooths import curve_columns, curve_matrix, curve_values, smooths_of, with_smooths
from spatbin_jax.data.design.state import Memory, check_state
from spatbin_jax.data.design.times import in_unit
from spatbin_jax.data.formulas.expressions import Interpreter
from spatbin_jax.data.formulas.matrix import Builder
from spatbin_jax.data.formulas.syntax import parse
from spatbin_jax.data.formulas.usage import under_steps
from spatbin_jax.data.geo.areas import Areas
from spatbin_jax.data.geo.locations import coordinate_names
from spatbin_jax.data.geo.raster_columns import with_rasters
from spatbin_jax.data.messages import shortened
from spatbin_jax.data.reading.cells import label
from spatbin_jax.data.reading.dates import without_midnight
from spatbin_jax.data.reading.frames import as_frame
from spatbin_jax.errors import InputError
from spatbin_jax.inference.structure import (
    DETECTION,
    DETECTION_OFFSET,
    OF_DETECTION,
    Detection,
    Grouping,
    Smooth,
    Structure,
    Varying,
)


@dataclass(frozen=True)
class Design(Roles):
    """The roles, with all that can be worked out from them.

    With `detection`, the terms are occupancy's unpenalised ones, then detection's, and then the penalised ones of each.
    """

    detection: "Design | None" = None

    @property
    def own_columns(self) -> np.ndarray:
        """Which of the terms are the formula's own, and not detection's."""
        if self.detection is None:
            return np.ones(len(self.terms), bool)
        return ~np.isin(self.terms, [OF_DETECTION + term for term in self.detection.terms])

    @property
    def unpenalised(self) -> int:
        """The number of the formula's own unpenalised terms, which come first."""
        return int(self.own_columns[: len(self.terms) - self.structure.penalised_columns].sum())

    def widened(self, X: np.ndarray, of_detection: bool = False) -> np.ndarray:
        """The formula's own design or else detection's, with zeros in the other's columns."""
        if self.detection is None:
            return X
        found = np.zeros((len(X), len(self.terms)))
        found[:, self.own_columns != of_detection] = X
        return found

    def visit_inputs(self, visits: Rows) -> dict[str, np.ndarray]:
        """From rows of `detection`."""
        assert self.detection is not None
        found = {DETECTION: self.widened(visits.X, of_detection=True), DETECTION_OFFSET: visits.offset}
        for own in self.detection.structure.groupings:
            renamed = replace(own, name=OF_DETECTION + own.name)
            found[renamed.codes] = visits.inputs[own.codes]
            if own.values and renamed.values:
                found[renamed.values] = visits.inputs[own.values]
        return found

    def _of_detection(self, name: str) -> "tuple[Design, str] | None":
        """If the name of a smooth or a grouping is one of detection's: that design, and the name that it has there."""
        if self.detection is not None and name.startswith(OF_DETECTION):
            return self.detection, name.removeprefix(OF_DETECTION)
        return None

    def rows(self, data: Any, *, response: bool = False, fitted: Source | None = None, rasters: Any = None) -> Rows:
        """New data, with the transforms and levels of the fit. Rows with gaps are left out.

        Given the `fitted` rows, values far from theirs are reported too. `rasters` are read at the sites.
        """
        if response and self.response is None:
            raise InputError(f"The formula {shortened(self.formula)!r} has no response. Name one before the ~.")
        formula = parse(self.formula, self.memory["columns"])
        # Building records any level or constant that the memory lacks. New data must add none, so build with a copy:
        # if the copy changes, the saved design was incomplete.
        scratch = replace(self, memory=copy.deepcopy(self.memory))
        mentioned = [*formula.columns, *(self.coords or ())]
        frame, why_missing = as_frame(data, labels=self.memory["text"]), dict[str, str]()
        if rasters is not None:
            frame, why_missing, _ = with_rasters(frame, rasters, self)
        table = Columns(frame, mentioned, None if fitted is None else fitted.covariates, why_missing)
        rows, built, _ = build(scratch, formula, table, response, first=False)
        if built.terms != tuple(compress(self.terms, self.own_columns)) or scratch.memory != self.memory:
            raise InputError("The saved design does not match its formula. Fit and save it again.")
        return replace(rows, X=self.widened(rows.X))

    def matrix(self, covariates: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, dict[str, pd.Categorical]]:
        """X, the offset and the factors, from a `Source`'s covariates or a changed copy of them."""
        builder, memory = self._builder(covariates)
        given = np.zeros(len(covariates)) if self.offset is None else covariates[self.offset].to_numpy()
        X = self.widened(with_smooths(*builder.matrix(), builder, memory)[0])
        return X, sum(map(builder.numbers, builder.formula.offsets), given), builder.groups

    def multipliers(self, covariates: pd.DataFrame) -> dict[str, np.ndarray]:
        """Those of the rows' inputs that random slopes and varying coefficients multiply, from covariates as above."""
        if not ("groupings" in self.memory or "varying" in self.memory):
            return {}
        return multipliers(*self._builder(covariates))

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
        groupings, timed = groupings_of(self.memory), self.memory.get("ar1", self.time is not None)
        if "ar1" in self.memory:
            times = in_unit(np.array(self.memory["times"]), self.time_unit)
            groupings += (Grouping(str(self.time), len(times), kind="ar1", times=tuple(times.tolist())),)
        own = Structure(groupings, smooths_of(self.memory, self.terms), varying, timed)
        own = replace(own, located=self.located, graph=self.areas.graph if self.areas else None)
        if self.detection is None:
            return own
        theirs, places = self.detection.structure, np.flatnonzero(~self.own_columns).tolist()
        smooths = [
            Smooth(OF_DETECTION + one.name, places[one.start], places[one.stop - 1] + 1) for one in theirs.smooths
        ]
        groupings = tuple(replace(one, name=OF_DETECTION + one.name) for one in theirs.groupings)
        start = int(self.own_columns.sum()) - own.penalised_columns
        detection = Detection(start, start + self.detection.unpenalised, groupings)
        return replace(own, smooths=(*own.smooths, *smooths), detection=detection)

    @property
    def polygons(self) -> Areas | None:
        """Those of the graph's areas, if it was given as polygons."""
        grouping = self.structure.areas
        if self.areas is None or grouping is None:
            return None
        return self.areas.polygons(pd.Index(self.group_levels(grouping.name), name=grouping.name))

    def group_levels(self, name: str) -> list[str]:
        """The labels of a grouping's levels, by code."""
        if found := self._of_detection(name):
            return found[0].group_levels(found[1])
        if name == self.time and name not in self.memory.get("groups", {}):
            return [label(one) if self.time_unit is None else without_midnight(str(one)) for one in self.times]
        return level_labels(self.memory, name)

    def smooth_columns(self, name: str) -> np.ndarray:
        """The places in `terms` of a smooth's straight line, if it has one, and of its penalised columns."""
        if found := self._of_detection(name):
            return np.flatnonzero(~self.own_columns)[found[0].smooth_columns(found[1])]
        return curve_columns(self.memory, self.terms, name)

    def smooth_curve(self, name: str, points: int = 200) -> tuple[str, np.ndarray, np.ndarray]:
        """A smooth's covariate, values across its range, and an X for which X @ coefficients is the centred curve."""
        if found := self._of_detection(name):
            covariate, values, X = found[0].smooth_curve(found[1], points)
            return covariate, values, self.widened(X, of_detection=True)
        return curve_matrix(self.memory, self.terms, name, points)

    def smooth_values(self, name: str, covariates: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The rows of a `Source`'s covariates that a smooth applies to, and its own covariate in them."""
        if self._of_detection(name):
            return np.zeros(0, int), np.zeros(0)  # the visits' covariates are not kept
        return curve_values(self._builder(covariates)[0], name)

    def without_terms(self) -> "Design":
        """A design that asks nothing of a table but its coordinates."""
        memory = Memory(columns=[], text=[], levels={}, transforms={})
        return Design("~ 1", None, ("Intercept",), self.coords, self.lonlat, None, None, self.crs, memory)

    @property
    def group_columns(self) -> dict[str, list[str]]:
        """By grouping, the columns that say which level a row is in."""
        formula = parse(self.formula, self.memory["columns"])
        keys = [term.keys for term in formula.special.groups]
        return {
            formula.readable(":".join(own)): [name for key in own for name in formula.aliases(key).values()]
            for own in keys
        }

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
        roles: dict[str, Any] = {
            "coords": self.coords and list(self.coords),
            "lonlat": self.lonlat,
            "trials": self.trials,
        }
        roles |= {"time": self.time, "time_unit": self.time_unit, "located": self.located}
        roles |= {"detection": self.detection and self.detection.state()}
        roles |= {"areas": self.areas and self.areas.state(), "survey_weights": self.survey_weights}
        return copy.deepcopy({**state, **roles, "offset": self.offset, "crs": self.crs, "memory": self.memory})

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Design":
        """The design that gave `state`. The formula is checked as a user's would be."""
        fields = copy.deepcopy(check_state(state))
        parse(fields["formula"], fields["memory"]["columns"])
        fields["detection"] = state["detection"] and cls.from_state(state["detection"])
        fields["areas"] = state["areas"] and AreaGraph.from_state(state["areas"])
        return cls(**{**fields, "terms": tuple(fields["terms"]), "coords": coordinate_names(fields["coords"])})
