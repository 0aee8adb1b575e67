"""The covariance of the latent effect, as a sum of terms."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.priors import Prior
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.covariance.draws import draw_normal
from spatbin_jax.latent.layout.units import Inputs, Params
from spatbin_jax.numerics.elementary import added
from spatbin_jax.options import Domain

# A field with this standard deviation on the logit's scale puts a third of the sites beyond 5% or 95%. The default
# priors give a larger one a chance of 5%.
LARGE_SD, TAIL = 3.0, 0.05


class Term(ABC):
    """One independent part of the latent effect. Subclasses are frozen dataclasses, since they key compiled code.

    A latent unit is a distinct combination of the terms' inputs, and has one value of the effect.
    """

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs that it depends on. "position" is (units, axes), in the region's local axes."""
        return ("position",)

    @property
    @abstractmethod
    def domains(self) -> Mapping[str, Domain]:
        """The values that each of its parameters may take."""

    @abstractmethod
    def parameters(self, sites: Sites) -> tuple[Parameter, ...]:
        """Its parameters in the order of `domains`, with starting values and limits that suit these sites."""

    @abstractmethod
    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array:
        """In JAX, the covariances between two sets of units."""

    @abstractmethod
    def diagonal(self, params: Params, at: Inputs) -> Any:
        """Each unit's variance, or one number for all. It must work in NumPy and in JAX."""

    @abstractmethod
    def reach(self, params: Params) -> float:
        """The distance beyond which its correlation is under 0.05."""

    def priors(self, sites: Sites, fixed: Params) -> dict[str, Prior]:
        """Its parameters' default priors, on the logit's scale. One that is left out is flat between its limits."""
        return {}

    def links(self, one: Inputs, other: Inputs) -> dict[str, np.ndarray]:
        """In NumPy, further inputs that `one` needs for its `matrix` with `other`, which needs its own with itself.

        They are for a term that looks its covariances up. Here every array has a first axis over sets of units.
        """
        return {}

    def hidden(self, params: Params, at: Inputs) -> Any:
        """In JAX, the part of `diagonal` that lies inside merged cells, and that `matrix` leaves out."""
        return 0.0

    def draw(self, params: Params, at: Inputs, count: int, rng: np.random.Generator, quick: bool = False) -> np.ndarray:
        """(count, units) values. With `quick`, blocks take over from the exact factorisation at a smaller size.

        A term with a better way than factorising its matrix overrides this.
        """
        return draw_normal(
            self, params, {name: at[name] for name in (*self.inputs, "extent") if name in at}, count, rng, quick
        )

    def __add__(self, other: "Term") -> "Sum":
        return Sum((*_parts(self), *_parts(other)))


def _parts(term: Term) -> tuple[Term, ...]:
    return term.terms if isinstance(term, Sum) else (term,)


@dataclass(frozen=True)
class Sum(Term):
    terms: tuple[Term, ...]

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for term in self.terms for name in term.inputs))

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {name: domain for term in self.terms for name, domain in term.domains.items()}

    def parameters(self, sites: Sites) -> tuple[Parameter, ...]:
        return tuple(one for term in self.terms for one in term.parameters(sites))

    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array:
        return added(term.matrix(params, one, other) for term in self.terms)

    def diagonal(self, params: Params, at: Inputs) -> Any:
        return added(term.diagonal(params, at) for term in self.terms)

    def links(self, one: Inputs, other: Inputs) -> dict[str, np.ndarray]:
        return {key: values for term in self.terms for key, values in term.links(one, other).items()}

    def reach(self, params: Params) -> float:
        return max(term.reach(params) for term in self.terms)

    def draw(self, params: Params, at: Inputs, count: int, rng: np.random.Generator, quick: bool = False) -> np.ndarray:
        return added(term.draw(params, at, count, rng, quick) for term in self.terms)


def share_of_total(params: Params, variances: tuple[str, ...]) -> Any:
    """The factor that brings one, plus these variances, back to one."""
    return 1 / (1 + sum(params[name] for name in variances))


@dataclass(frozen=True)
class Scaled(Term):
    """A term times `share_of_total`, which keeps the probit's latent variance at one, and its coefficients marginal."""

    term: Term
    variances: tuple[str, ...]

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.term.inputs

    @property
    def domains(self) -> Mapping[str, Domain]:
        return self.term.domains

    def parameters(self, sites: Sites) -> tuple[Parameter, ...]:
        return self.term.parameters(sites)

    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array:
        return self.term.matrix(params, one, other) * share_of_total(params, self.variances)

    def diagonal(self, params: Params, at: Inputs) -> Any:
        return self.term.diagonal(params, at) * share_of_total(params, self.variances)

    def hidden(self, params: Params, at: Inputs) -> Any:
        return self.term.hidden(params, at) * share_of_total(params, self.variances)

    def links(self, one: Inputs, other: Inputs) -> dict[str, np.ndarray]:
        return self.term.links(one, other)

    def reach(self, params: Params) -> float:
        return self.term.reach(params)

    def draw(self, params: Params, at: Inputs, count: int, rng: np.random.Generator, quick: bool = False) -> np.ndarray:
        return self.term.draw(params, at, count, rng, quick) * float(share_of_total(params, self.variances) ** 0.5)
