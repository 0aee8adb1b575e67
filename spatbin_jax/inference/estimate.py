"""What a model gives back: its estimate, and its predictions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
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

    @property
    def params(self) -> dict[str, Any]:
        return self.space.values(self.optimum.theta)

    @property
    def criterion_name(self) -> str:
        """AIC counts the parameters. Takeuchi's criterion and the composite one take their penalty from a sandwich."""
        if self.composite:
            return "Composite IC"
        return "TIC" if self.uncertainty.method == "hac" else "AIC"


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
