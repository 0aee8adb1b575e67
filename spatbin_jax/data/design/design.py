"""How a table became arrays in fitting, so that later tables become arrays of the same meaning."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data.design.building import Roles, build, multipliers
from spatbin_jax.data.design.columns import Columns
from spatbin_jax.data.design.groupings import groupings_of, level_labels
from spatbin_jax.data.design.rows import Rows, Source
from spatbin_jax.data.design.smooths import curve_columns, curve_matrix, curve_values, smooths_of, with_smooths
from spatbin_jax.data.design.state import Memory, check_state
from spatbin_jax.data.formulas.expressions import Interpreter
from spatbin_jax.data.formulas.matrix import Builder
from spatbin_jax.data.formulas.syntax import parse
from spatbin_jax.data.formulas.usage import under_steps
from spatbin_jax.data.geo.locations import coordinate_names
from spatbin_jax.data.geo.raster_columns import with_rasters
from spatbin_jax.data.messages import shortened
from spatbin_jax.data.reading.frames import as_frame
from spatbin_jax.errors import InputError
from spatbin_jax.inference.structure import Structure, Varying


@dataclass(frozen=True)
class Design(Roles):
    """The roles, with all that can be worked out from them."""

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
        return Structure(groupings_of(self.memory), smooths_of(self.memory, self.terms), varying, self.time is not None)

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
        roles = {"coords": self.coords and list(self.coords), "lonlat": self.lonlat, "trials": self.trials}
        roles |= {"time": self.time, "time_unit": self.time_unit}
        return copy.deepcopy({**state, **roles, "offset": self.offset, "crs": self.crs, "memory": self.memory})

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Design":
        """The design that gave `state`. The formula is checked as a user's would be."""
        fields = copy.deepcopy(check_state(state))
        parse(fields["formula"], fields["memory"]["columns"])
        return cls(**{**fields, "terms": tuple(fields["terms"]), "coords": coordinate_names(fields["coords"])})
