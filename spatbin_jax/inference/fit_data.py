"""A fit's own log-likelihood, as one pure function of its parameters and its data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from spatbin_jax.errors import InputError, Message, warn
from spatbin_jax.inference.pure import pure, shape_names
from spatbin_jax.inference.sites import Sites


class Regression(NamedTuple):
    """The arrays that research code may change, in the order of the model's sites."""

    y: Any
    trials: Any
    X: Any
    offset: Any

    @property
    def log_binomials(self) -> Array:
        return jnp.sum(gammaln(self.trials + 1) - gammaln(self.y + 1) - gammaln(self.trials - self.y + 1))


class SingleTrials(NamedTuple):
    """Where each trial comes from, in the order of `Sites.one_trial_each`."""

    row: Any
    later: Any  # how many trials of its row follow it

    @classmethod
    def of(cls, sites: Sites) -> "SingleTrials":
        counts = sites.trials.astype(int)
        row = np.repeat(np.arange(len(sites)), counts)
        return cls(row, np.cumsum(counts)[row] - 1 - np.arange(len(row)))

    def spread(self, rows: Regression) -> Regression:
        y = (self.later < rows.y[self.row]).astype(rows.y.dtype)
        return Regression(y, jnp.ones_like(y), rows.X[self.row], rows.offset[self.row])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LaidOut:
    """A model's likelihood, `function(params, regression, layout)`. The layout holds pairs, blocks or neighbours."""

    function: Callable[[Mapping[str, Any], Regression, Any], Array] = field(metadata={"static": True})
    layout: Any
    # If the layout suits the observed responses alone: why, and what to do.
    refusal: str | None = field(default=None, metadata={"static": True})


class Limit(NamedTuple):
    name: str
    lower: float
    upper: float
    log: bool  # whether the search is on the log scale


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FitData:
    """The `data` of `Fit.likelihood`. Its arrays have a row for each of `fit.index`, in that order."""

    y: Any
    trials: Any
    X: Any  # the columns that `terms` names
    offset: Any
    order: Any  # the row of each of the model's sites
    held: dict[str, Array]  # the parameters that the fit did not estimate
    model: LaidOut
    terms: tuple[str, ...] = field(metadata={"static": True})
    limits: tuple[Limit, ...] = field(metadata={"static": True})
    names: tuple[str, ...] = field(metadata={"static": True})  # of the parameters, whether estimated or held
    has_matern: bool = field(metadata={"static": True})

    def with_responses(self, y: Any) -> Self:
        """With other counts of successes, such as a row of `fit.simulate`. They may be traced."""
        if self.model.refusal:
            raise InputError(self.model.refusal)
        y = self._one_a_row(y, "responses")
        if not isinstance(y, jax.core.Tracer) and not isinstance(self.trials, jax.core.Tracer):
            counts = np.asarray(y)
            if not np.all((counts >= 0) & (counts <= np.asarray(self.trials)) & (counts % 1 == 0)):
                raise InputError("Each response must be a whole number from 0 to its row's trials.")
        return replace(self, y=y)

    def column(self, term: str) -> Array:
        """One column of the design."""
        return self.X[:, self._place(term)]

    def with_column(self, term: str, values: Any) -> Self:
        """With other values in one column of the design. They may be traced. No other column follows them."""
        return replace(self, X=self.X.at[:, self._place(term)].set(self._one_a_row(values, "values")))

    def _place(self, term: str) -> int:
        if term not in self.terms:
            raise InputError(f"The design has no column {term!r}. Its columns are {', '.join(map(repr, self.terms))}.")
        return self.terms.index(term)

    def _one_a_row(self, values: Any, name: str) -> Array:
        values = jnp.asarray(values, self.X.dtype)
        if values.shape != self.y.shape:
            raise InputError(
                f"The fit used {len(self.y):,} rows, and the {name} have shape {values.shape}. Give one for each row, "
                "and for several data sets use jax.vmap."
            )
        return values


def _names(params: Mapping[str, Any], data: FitData) -> list[str]:
    return list(dict.fromkeys(data.names + shape_names(params) * data.has_matern))


@partial(pure, names=_names)
def log_likelihood(params: Mapping[str, Any], data: FitData) -> Array:
    """The log-likelihood of the fit that gave `data`. It is NaN if an inner iteration does not settle."""
    rows = Regression(*(one[data.order] for one in (data.y, data.trials, data.X, data.offset)))
    every = {name: jnp.asarray(value, data.X.dtype) for name, value in {**data.held, **params}.items()}
    # Responses that are traced cannot be refused, so impossible ones must not give a number.
    possible = jnp.all((data.y >= 0) & (data.y <= data.trials) & (data.y % 1 == 0))
    value = data.model.function(every, rows, data.model.layout)
    for name in (one.name for one in data.limits if one.name not in params):
        warn(Message("The fit estimated {!r}, but it is not given here, so its default is used.", name), UserWarning)
    return value * jnp.where(possible, 1, jnp.nan)
