"""All that a fit consists of. The other modules here are functions of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data import Design, Source
from spatbin_jax.data.design.arrangement import Arrangement
from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.settings import Settings
from spatbin_jax.models.protocol import Model


@dataclass(frozen=True, repr=False, eq=False)
class FitRecord:
    """The model, the data that it was fitted to, and what was found. Its properties only look things up."""

    model: Model
    design: Design
    arrangement: Arrangement
    estimate: Estimate
    settings: Settings
    index: pd.Index  # the labels of the rows that were used
    source: Source

    @property
    def outcome(self) -> str:
        """What the predictions are the probability of, which with repeat visits is not the response."""
        response = str(self.design.response)
        return response if self.design.structure.detection is None else f"occupancy ({response})"

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate, without any priors. The summary says of which kind it is."""
        return self.estimate.optimum.value

    @property
    def criterion(self) -> float:
        """AIC; or with sandwich errors, -2 loglik + 2 tr(J H⁻¹). The summary names which. Lower is better.

        Under priors it is the same formula at the posterior's mode, so compare it only among fits that have them.
        """
        return float(2 * self.estimate.uncertainty.effective_parameters - 2 * self.loglik)

    @property
    def converged(self) -> bool:
        return self.estimate.optimum.failure is None

    @property
    def method(self) -> str:
        return self.estimate.method

    @property
    def std_errors(self) -> str:
        """How the standard errors were found."""
        return self.estimate.uncertainty.method

    @property
    def nobs(self) -> int:
        return len(self.index)

    @property
    def dropped(self) -> int:
        """The number of the table's rows that were left out for missing values."""
        return int(np.sum(~self.source.kept))

    @property
    def details(self) -> dict[str, Any]:
        """The model's own figures, and what the fit chose: its cut-off, for example."""
        return dict(self.estimate.details)


def require_places(fit: FitRecord, purpose: str) -> None:
    if not fit.design.located:
        raise InputError(Message("This fit was given no `coords`, so it has no {}.", purpose))
