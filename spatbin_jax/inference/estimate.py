"""What a model gives back: its estimate, and its predictions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from spatbin_jax.inference.mixture import Mixture
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.prior_scores import Learned
from spatbin_jax.inference.uncertainty import Uncertainty


class LatentDraws(NamedTuple):
    """The thinned draws of MCMC that predictions are made from."""

    theta: np.ndarray  # (draws, parameters)
    latent: np.ndarray  # (draws, knots)


@dataclass(frozen=True)
class Estimate:
    method: str
    kind: str  # what the objective is, in words
    composite: bool
    space: Space
    optimum: Optimum
    uncertainty: Uncertainty
    notes: tuple[str, ...] = ()  # sentences for the summary
    details: Mapping[str, Any] = field(default_factory=dict)  # the figures behind them, for users to read
    choices: Any = None  # what the fit chose and later work must keep to, in the model's own type
    latent_draws: LatentDraws | None = None
    mixture: Mixture | None = None  # the posterior, for a fit that has priors and is not by MCMC
    learned: Mapping[str, Learned] = field(default_factory=dict)  # what the data did to each parameter's prior

    @property
    def params(self) -> dict[str, Any]:
        return self.space.values(self.optimum.theta)

    @property
    def criterion_name(self) -> str:
        """AIC counts the parameters. Takeuchi's criterion and the composite one take their penalty from a sandwich.

        Under priors each is taken at the posterior's mode, where the likelihood is a little below its maximum.
        """
        name = "Composite IC" if self.composite else "TIC" if self.uncertainty.method == "hac" else "AIC"
        return name if self.mixture is None else f"{name} (priors)"

    def at_point(self, point: int) -> "Estimate":
        """With the parameters at one point of the mixture."""
        assert self.mixture is not None
        theta = self.optimum.theta.copy()
        theta[: self.space.coefficients] = self.mixture.beta[point]
        for name, values in self.mixture.spatial.items():
            theta[self.space.index(name)] = values[point]
        return replace(self, optimum=replace(self.optimum, theta=theta), mixture=None)


class Prediction(NamedTuple):
    probability: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Wanted(NamedTuple):
    """What to predict. A level of 0 asks for the probability alone."""

    level: float = 0.95
    marginal: bool = False
    exceed: float | None = None  # adds "exceedance": the chance that a site's probability is above this
    median: bool = False  # adds "median"


# Those of a `Prediction`, and any others that were `Wanted`.
Columns = dict[str, np.ndarray]


class Drawn(NamedTuple):
    """A piece of the joint draws of new sites' probabilities. The pieces cover each site in each draw once."""

    rows: np.ndarray
    numbers: np.ndarray  # of the draws
    chances: np.ndarray  # (rows, draws)
    coefficients: np.ndarray | None = None  # (coefficients and then penalised effects, draws) behind them, if known
