"""Normal effects for the levels of a factor: intercepts, and slopes that may be correlated with them."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from scipy import sparse

from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.priors import CorrelationPrior, Prior, SdPrior
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import Grouping
from spatbin_jax.latent.covariance.terms import LARGE_SD, TAIL, Term
from spatbin_jax.latent.layout.units import Inputs, Params
from spatbin_jax.numerics.elementary import added
from spatbin_jax.options import POSITIVE, Domain

_CORRELATION = Domain("between -1 and 1", lambda value: -1 < value < 1)


@dataclass(frozen=True)
class Group(Term):
    grouping: Grouping

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.grouping.codes, self.grouping.values)))

    @property
    def size(self) -> int:
        """The number of its effects."""
        return self.grouping.levels * len(self.grouping.columns)

    @property
    def variances(self) -> list[str]:
        name = self.grouping.name
        return [f"variance[{name if one == 'Intercept' else f'{one}|{name}'}]" for one in self.grouping.columns]

    @property
    def _correlations(self) -> dict[tuple[int, int], str]:
        """Each is the correlation of two columns given those before the first, so any values make a valid matrix."""
        name, columns = self.grouping.name, self.grouping.columns
        if len(columns) == 2:
            return {(0, 1): f"correlation[{name if 'Intercept' in columns else f'{columns[0]},{columns[1]}|{name}'}]"}
        pairs = itertools.combinations(range(len(columns)), 2)
        return {(i, j): f"partial_correlation[{columns[i]},{columns[j]}|{name}]" for i, j in pairs}

    @property
    def domains(self) -> Mapping[str, Domain]:
        return dict.fromkeys(self.variances, POSITIVE) | dict.fromkeys(self._correlations.values(), _CORRELATION)

    def _sizes(self, sites: Sites) -> dict[str, float]:
        """By variance, the mean square of what its effects multiply. A slope's is in the units of its covariate."""
        squares = np.mean(self.values(sites.inputs) ** 2, axis=0).clip(1e-100)
        return dict(zip(self.variances, squares.tolist(), strict=True))

    def priors(self, sites: Sites, fixed: Params) -> dict[str, Prior]:
        variances = {name: SdPrior(LARGE_SD / size**0.5, TAIL) for name, size in self._sizes(sites).items()}
        return {**variances, **dict.fromkeys(self._correlations.values(), CorrelationPrior())}

    def parameters(self, sites: Sites) -> tuple[Parameter, ...]:
        variances = (
            Parameter(name, 0.3 / size, 1e-4 / size, 1e3 / size, log=True) for name, size in self._sizes(sites).items()
        )
        return *variances, *(Parameter(name, 0.0, -0.999, 0.999) for name in self._correlations.values())

    def values(self, at: Inputs) -> Any:
        """(units, columns) that the effects multiply."""
        key = self.grouping.values
        return at[key] if key else np.ones((len(at[self.grouping.codes]), 1))

    def _root(self, params: Params) -> list[list[Any]]:
        """The rows of the Cholesky factor of one level's covariance, as far as the diagonal."""
        rows = []
        for row, name in enumerate(self.variances):
            left, entries = params[name] ** 0.5, []
            for column in range(row):
                correlation = params[self._correlations[column, row]]
                entries.append(left * correlation)
                left = left * (1 - correlation**2) ** 0.5
            rows.append([*entries, left])
        return rows

    def _loadings(self, params: Params, at: Inputs) -> list[Any]:
        """What each unit takes from each of its level's independent standard normals."""
        values, root = self.values(at), self._root(params)
        size = len(root)
        return [added(values[:, row] * root[row][column] for row in range(column, size)) for column in range(size)]

    def level_covariance(self, params: Params, xp: Any = np) -> Any:
        root = xp.asarray([row + [0.0] * (len(self.variances) - len(row)) for row in self._root(params)])
        return root @ root.T

    @property
    def sets(self) -> int:
        """How many independent sets its effects come in. `level_covariance` is that of one set."""
        return self.grouping.levels

    def leftover_variance(self, params: Params, at: Inputs) -> np.ndarray:
        """What the fitted levels' effects would leave unknown of each row's effect."""
        return (at[self.grouping.codes] >= self.grouping.levels) * self.variance(params, at)

    def leftover_draws(self, params: Params, at: Inputs, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, rows) draws of that part, for rows of new levels."""
        return self.draw(params, at, count, rng)

    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array:
        codes = one[self.grouping.codes][:, None]
        same = (codes == other[self.grouping.codes]) & (codes >= 0)
        if self.grouping.values is None:
            return same * params[self.variances[0]]
        pairs = zip(self._loadings(params, one), self._loadings(params, other), strict=True)
        return same * added(left[:, None] * right for left, right in pairs)

    def diagonal(self, params: Params, at: Inputs) -> Any:
        return self.variance(params, at) * (at[self.grouping.codes] >= 0)

    def variance(self, params: Params, at: Inputs) -> Any:
        """That of a level's effect at these inputs, whether or not they have a level."""
        if self.grouping.values is None:
            return params[self.variances[0]]
        return added(one**2 for one in self._loadings(params, at))

    def reach(self, params: Params) -> float:
        return 0.0

    def draw(self, params: Params, at: Inputs, count: int, rng: np.random.Generator, quick: bool = False) -> np.ndarray:
        levels, which = np.unique(at[self.grouping.codes], return_inverse=True)
        loadings = [one * (levels[which] >= 0) for one in self._loadings(params, at)]
        return added(rng.standard_normal((count, len(levels)))[:, which] * one for one in loadings)

    def design(self, at: Inputs, params: Params | None = None) -> sparse.csr_array:
        """(rows, levels × columns), a level's columns side by side. A new level's row is zeros."""
        codes, width = at[self.grouping.codes], len(self.grouping.columns)
        rows = np.flatnonzero((codes >= 0) & (codes < self.grouping.levels))
        places = np.repeat(rows, width), (width * codes[rows, None] + np.arange(width)).ravel()
        shape = len(codes), self.grouping.levels * width
        return sparse.csr_array((self.values(at)[rows].astype(float).ravel(), places), shape=shape)
