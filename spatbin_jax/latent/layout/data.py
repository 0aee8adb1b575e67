"""Responses arranged by latent unit, since the rows of one unit share one value of the latent effect."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.layout.units import Params, count_of, distinct, inputs_of, lengthened, take
from spatbin_jax.latent.observations.entries import entries_of_rows
from spatbin_jax.latent.observations.kinds import Exact, Expected, Imperfect, Observation
from spatbin_jax.latent.observations.links import Link
from spatbin_jax.runtime.devices import column_bucket, dense_bucket, in_dtype

_BY_ENTRY = ("which", "sign", "times", "X", "offset", "chances")

# A merged cell's extent is this share of its mean squared radius. Twice the extent is then the square of the mean
# distance between two of its sites, for a square cell.
EXTENT_SHARE = 0.8


class Observed(NamedTuple):
    """All that an approximation sees of the data. It is given the linear predictor, and never the coefficients.

    There is one entry for each row's successes and one for its failures. Padding has `times` zero.
    """

    which: Any  # the unit; None where the entries are the units, in order
    sign: Array
    times: Array
    predictor: Array
    hidden: Any = 0.0  # the variance by which an entry's own latent value differs from its merged cell's
    kind: Observation = Exact()

    def expected(self, link: Link, mean: Array, variance: Array) -> Expected:
        """Of each entry's response, if its latent value is normal. The variance includes any noise."""
        return self.kind.expected(link, self.sign, self.predictor + mean, variance)

    def at(self, values: Array) -> Array:
        """Each entry's value, from its unit's."""
        return values if self.which is None else values[self.which]

    def by_unit(self, values: Array, size: int) -> Array:
        """Sum (..., entries) values, counted as many times as their entries were seen."""
        if self.which is None:
            return self.times * values
        return jnp.zeros((*values.shape[:-1], size), values.dtype).at[..., self.which].add(self.times * values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Responses:
    inputs: dict[str, Any]  # by unit
    which: Any  # by entry, and likewise below
    sign: Any
    times: Any
    X: Any  # None where `offset` is the whole linear predictor
    offset: Any
    constant: Any  # the logarithm of the binomial coefficients
    chances: Any = None  # (entries, 2): the fields of `Imperfect`; None where the responses are exact

    @property
    def units(self) -> int:
        return count_of(self.inputs)

    def observed(self, params: Params) -> Observed:
        predictor = self.offset if self.X is None else self.X @ params["beta"] + self.offset
        kind = Exact() if self.chances is None else Imperfect(*self.chances.T)
        return Observed(self.which, self.sign, self.times, predictor, kind=kind)

    def with_predictor(self, predictor: Any) -> "Responses":
        """With the whole linear predictor. For visits, a second column has the log-chance of each site's history."""
        if predictor.ndim == 1:
            return replace(self, offset=predictor)
        xp = np if isinstance(predictor, np.ndarray) else jnp
        return replace(self, offset=predictor[:, 0], chances=xp.stack([predictor[:, 1], self.chances[:, 1]], axis=1))

    def part(self, units: Any, entries: Any) -> "Responses":
        """These units and these entries. The entries keep the numbers that they had for their units."""
        columns: Any = {
            name: None if (column := getattr(self, name)) is None else column[entries] for name in _BY_ENTRY
        }
        return replace(self, inputs=take(self.inputs, units), **columns)

    def padded(self, units: int, entries: int) -> "Responses":
        """In NumPy: more units and entries, at which nothing was seen."""
        columns: Any = {
            name: None if (column := getattr(self, name)) is None else lengthened(column, entries) for name in _BY_ENTRY
        }
        return replace(self, inputs={name: lengthened(one, units) for name, one in self.inputs.items()}, **columns)

    def bucketed(self) -> "Responses":
        """Padded so that folds and refits of nearly one size share compiled code."""
        return self.padded(dense_bucket(self.units), dense_bucket(len(self.which)))


def sums_by_unit(which: np.ndarray, weights: np.ndarray, columns: Any) -> Any:
    """(units, columns): the weighted sum of each unit's rows. It is sparse if they are."""
    shape = which.max() + 1, len(which)
    return sparse.csc_array((weights, which, np.arange(len(which) + 1)), shape=shape) @ columns


def units_of(sites: Sites, names: Iterable[str], cells: np.ndarray | None = None) -> tuple[dict[str, Any], np.ndarray]:
    """The units' inputs, and each row's unit. `cells` puts rows together whose positions differ."""
    inputs = inputs_of(sites, names)
    if cells is None:
        first, which = distinct(inputs | {"position": sites.coords})
        return take(inputs, first), which
    # Some cells may have lost all their rows.
    which = (np.cumsum(np.bincount(cells) > 0) - 1)[cells]
    weights = sites.trials / np.bincount(which, sites.trials)[which]
    centres = sums_by_unit(which, weights, inputs["position"])
    gaps = inputs["position"] - centres[which]
    return {"position": centres, "extent": EXTENT_SHARE * np.bincount(which, weights * np.sum(gaps**2, axis=1))}, which


def by_unit(sites: Sites, names: Iterable[str], cells: np.ndarray | None = None) -> Responses:
    """In NumPy. The entries keep the rows' order."""
    inputs, which = units_of(sites, names, cells)
    row, sign, times, constant, chances = entries_of_rows(sites)
    X, offset = (
        (sites.X, sites.offset) if np.array_equal(row, np.arange(len(sites))) else (sites.X[row], sites.offset[row])
    )
    found = Responses(inputs, which[row].astype(np.int32), sign, times, X, offset, np.asarray(constant), chances)
    return in_dtype(found, X.dtype)


def entries_of(data: Responses, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (sets, places) units with -1 for padding: each set's entries, likewise, and the place of each entry."""
    counts = np.append(np.bincount(data.which), 0)
    order, starts, each = np.argsort(data.which, kind="stable"), np.cumsum(counts) - counts, counts[chosen]
    row, place = np.divmod(np.repeat(np.arange(each.size), each.ravel()), chosen.shape[1])
    totals = each.sum(axis=1)
    column = np.arange(len(row)) - (np.cumsum(totals) - totals)[row]
    shape = len(chosen), max(totals.max(), 1)
    entries, places = np.full(shape, -1, np.int32), np.zeros(shape, np.int32)
    entries[row, column] = order[starts[chosen[row, place]] + column - (np.cumsum(each, axis=1) - each)[row, place]]
    places[row, column] = place
    return entries, places


class PaddedRows:
    """Rows of a design, dense or sparse, with zeros added up to a width at which compiled code is shared.

    One `extra` column comes last, and row -1 is zeros.
    """

    def __init__(self, design: Any, extra: np.ndarray, dtype: Any) -> None:
        count, n_coefficients = design.shape
        self.width = column_bucket(n_coefficients + 1)
        if sparse.issparse(design):
            gap = sparse.csr_array((count, self.width - n_coefficients - 1))
            self._table = sparse.hstack([design, gap, extra[:, None]], format="csr", dtype=dtype)
            self._table.resize((count + 1, self.width))
        else:
            self._table = np.zeros((count + 1, self.width), dtype)
            self._table[:-1, :n_coefficients], self._table[:-1, -1] = design, extra

    def take(self, rows: np.ndarray, axis: int = 0) -> np.ndarray:
        if sparse.issparse(self._table):
            return self._table[rows.ravel()].toarray().reshape(*rows.shape, self.width)
        return self._table.take(rows, axis=axis)
