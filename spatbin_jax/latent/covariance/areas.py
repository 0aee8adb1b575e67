"""Effects of areas that are alike between neighbours: lasting ones, and ones for each time."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import Array

from spatbin_jax.geometry.graphs import Graph
from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.priors import Prior, SdPrior, SharePrior
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import TIME
from spatbin_jax.latent.covariance.groups import Group
from spatbin_jax.latent.covariance.icar import icar_of
from spatbin_jax.latent.covariance.persistence import Persistence
from spatbin_jax.latent.covariance.terms import LARGE_SD, TAIL, Term
from spatbin_jax.latent.layout.units import Inputs, Params
from spatbin_jax.options import POSITIVE, SHARE, Domain

# The keys of what `links` adds: a unit's covariances with a set of units, its own place in that set, and its variance.
_ROW, _PLACE, _VARIANCE = "icar row", "icar place", "icar variance"


@dataclass(frozen=True)
class AreaEffect(Group):
    """A share of its variance follows the intrinsic autoregression, and the rest is independent; for "icar", none."""

    # Compiled code sees the graph only through `links`, so it serves any graph.
    graph: Graph = field(compare=False, kw_only=True)

    @property
    def share(self) -> str:
        return f"spatial_share[{self.grouping.name}]"

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {**super().domains, **({self.share: SHARE} if self.grouping.kind == "bym2" else {})}

    def parameters(self, sites: Sites) -> tuple[Parameter, ...]:
        return *super().parameters(sites), *[Parameter(self.share, 0.5, 0.0, 1.0)] * (self.share in self.domains)

    def priors(self, sites: Sites, fixed: Params) -> dict[str, Prior]:
        found = super().priors(sites, fixed)
        if self.share in self.domains and self.share not in fixed:
            found[self.share] = SharePrior.of(*icar_of(self.graph).distances)
        return found

    def _on_graph(self, codes: np.ndarray) -> np.ndarray:
        """Any other code is a new level, which is an island, or else stands for no effect."""
        return (codes >= 0) & (codes < self.graph.size)

    def _variances(self, codes: np.ndarray) -> np.ndarray:
        known = self._on_graph(codes)
        return np.where(known, icar_of(self.graph).variances[codes * known], codes >= 0)

    def links(self, one: Inputs, other: Inputs) -> dict[str, np.ndarray]:
        codes, others = one[self.grouping.codes], other[self.grouping.codes]
        rows = 1.0 * ((codes[:, :, None] == others[:, None]) & (codes >= 0)[:, :, None])
        for row, left, right in zip(rows, codes, others, strict=True):
            down, across = self._on_graph(left), self._on_graph(right)
            if down.any() and across.any():
                row[np.ix_(down, across)] = icar_of(self.graph).between(left[down], right[across])
        places = np.broadcast_to(np.arange(codes.shape[1], dtype=np.int32), codes.shape)
        return {_ROW: rows, _PLACE: places, _VARIANCE: self._variances(codes)}

    def shape(self, params: Params, one: Inputs, other: Inputs) -> Array:
        """The covariances at a variance of one."""
        codes, share = one[self.grouping.codes][:, None], params.get(self.share, 1.0)
        same = (codes == other[self.grouping.codes]) & (codes >= 0)
        return (1 - share) * same + share * one[_ROW][:, other[_PLACE]]

    def shape_diagonal(self, params: Params, at: Inputs) -> Any:
        codes, share = at[self.grouping.codes], params.get(self.share, 1.0)
        return (1 - share) * (codes >= 0) + share * (at[_VARIANCE] if _VARIANCE in at else self._variances(codes))

    def shape_draws(self, params: Params, codes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, areas) for distinct areas."""
        known, share = self._on_graph(codes), params.get(self.share, 1.0)
        found = rng.standard_normal((count, len(codes))) * np.where(known, np.sqrt(1 - share), codes >= 0)
        found[:, known] += np.sqrt(share) * icar_of(self.graph).draw(count, rng)[codes[known]].T
        return found

    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array:
        return params[self.variances[0]] * self.shape(params, one, other)

    def diagonal(self, params: Params, at: Inputs) -> Any:
        return params[self.variances[0]] * self.shape_diagonal(params, at)

    def reach(self, params: Params) -> float:
        return np.inf

    def draw(self, params: Params, at: Inputs, count: int, rng: np.random.Generator, quick: bool = False) -> np.ndarray:
        codes, which = np.unique(at[self.grouping.codes], return_inverse=True)
        return np.sqrt(params[self.variances[0]]) * self.shape_draws(params, codes, count, rng)[:, which]


@dataclass(frozen=True)
class AreasByTime(Term):
    """Each time's own effects of the areas, with the spatial share of the `lasting` ones, whose links they use."""

    lasting: AreaEffect
    persistence: Persistence

    @property
    def variance(self) -> str:
        return "variance[time]"

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.lasting.grouping.codes, TIME

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {self.variance: POSITIVE, **self.persistence.domains}

    def parameters(self, sites: Sites) -> tuple[Parameter, ...]:
        return Parameter(self.variance, 0.2, 1e-4, 1e3, log=True), *self.persistence.parameters(sites)

    def priors(self, sites: Sites, fixed: Params) -> dict[str, Prior]:
        return {self.variance: SdPrior(LARGE_SD, TAIL), **self.persistence.priors(sites)}

    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array:
        return (
            params[self.variance]
            * self.lasting.shape(params, one, other)
            * self.persistence.between(params, one, other)
        )

    def diagonal(self, params: Params, at: Inputs) -> Any:
        return params[self.variance] * self.lasting.shape_diagonal(params, at)

    def reach(self, params: Params) -> float:
        return np.inf

    def draw(self, params: Params, at: Inputs, count: int, rng: np.random.Generator, quick: bool = False) -> np.ndarray:
        (codes, where), (times, when) = (np.unique(at[key], return_inverse=True) for key in self.inputs)
        effects = self.lasting.shape_draws(params, codes, count * len(times), rng).reshape(count, len(times), -1)
        return np.sqrt(params[self.variance]) * self.persistence.carried(params, times, effects)[:, when, where]
