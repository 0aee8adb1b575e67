"""The vector that the optimiser moves: coefficients, then dependence parameters on their working scales."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.inference.priors import CoefficientPrior, Prior


@dataclass(frozen=True)
class Parameter:
    """A dependence parameter, in the user's units.

    `lower` and `upper` limit the search: both finite or both infinite, and equal for a fixed parameter.
    With `log`, it is searched for and given its interval on the log scale.
    """

    name: str
    start: float
    lower: float = -np.inf
    upper: float = np.inf
    log: bool = False
    hidden: bool = False  # from the user's table of parameters
    prior: Prior | None = None  # only while a fit is made

    @property
    def fixed(self) -> bool:
        return self.lower == self.upper

    def working(self, value: Any) -> Any:
        return np.log(value) if self.log else value

    def natural(self, value: Any) -> Any:
        return np.exp(value) if self.log else value


def as_params(beta: Any, spatial: Mapping[str, Any]) -> dict[str, Any]:
    """The coefficients are "beta", or "coefficients" if a spatial parameter has that name."""
    return {"coefficients" if "beta" in spatial else "beta": beta, **spatial}


@dataclass(frozen=True)
class Space:
    """Where each parameter sits in the vector, and its limits."""

    coefficients: int
    spatial: tuple[Parameter, ...]
    coefficient_prior: CoefficientPrior | None = None

    @property
    def has_priors(self) -> bool:
        return self.coefficient_prior is not None or any(one.prior is not None for one in self.spatial)

    def without_priors(self) -> "Space":
        """For a finished fit, which can be saved. The priors may hold objects that cannot."""
        return Space(self.coefficients, tuple(replace(one, prior=None) for one in self.spatial))

    def index(self, name: str) -> int:
        return self.coefficients + [parameter.name for parameter in self.spatial].index(name)

    def parameter(self, name: str) -> Parameter:
        return self.spatial[self.index(name) - self.coefficients]

    def having(self, changed: Parameter) -> "Space":
        """With this parameter in the place of the one of its name."""
        return replace(self, spatial=tuple(changed if one.name == changed.name else one for one in self.spatial))

    def start(self, beta: np.ndarray) -> np.ndarray:
        return np.r_[beta, [one.working(np.clip(one.start, one.lower, one.upper)) for one in self.spatial]]

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        free = np.full(self.coefficients, np.inf)
        lower = [one.working(one.lower) for one in self.spatial]
        upper = [one.working(one.upper) for one in self.spatial]
        return np.r_[-free, lower], np.r_[free, upper]

    @property
    def free(self) -> np.ndarray:
        return np.not_equal(*self.bounds)

    def values(self, theta: np.ndarray) -> dict[str, Any]:
        """The `params` of a likelihood, in NumPy."""
        spatial = zip(self.spatial, theta[self.coefficients :], strict=True)
        named = {one.name: one.lower if one.fixed else float(one.natural(value)) for one, value in spatial}
        return as_params(theta[: self.coefficients], named)

    def flatten(self, function: Callable[..., Any]) -> "OnVector":
        return OnVector(function, self.coefficients, tuple((one.name, one.log) for one in self.spatial))


@dataclass(frozen=True)
class OnVector:
    """`function(params, ...)` as a function of the vector. Equal instances share compiled code."""

    function: Callable[..., Any]
    coefficients: int
    spatial: tuple[tuple[str, bool], ...]

    def __call__(self, theta: Array, *arguments: Any) -> Any:
        params = {"beta": theta[: self.coefficients]}
        for index, (name, log) in enumerate(self.spatial, self.coefficients):
            params[name] = jnp.exp(theta[index]) if log else theta[index]
        return self.function(params, *arguments)
