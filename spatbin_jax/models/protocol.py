"""What a model must provide."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from spatbin_jax.errors import InputError
from spatbin_jax.inference.estimate import Columns, Drawn, Estimate, Prediction, Wanted
from spatbin_jax.inference.fit_data import LaidOut
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import Observing, Structure
from spatbin_jax.options import Domain


class Margin(Protocol):
    """The mean probability of yes over the sites, given no responses, as a function of their linear predictors."""

    def average(self, predictor: np.ndarray) -> float: ...

    def slopes(self, predictor: np.ndarray) -> np.ndarray:
        """The gradient of `average`."""


class Predictor(Protocol):
    """A fit that is ready for new sites. It keeps whatever work does not depend on them."""

    def columns(self, new: Sites, wanted: Wanted) -> Columns: ...

    def draws(self, new: Sites, count: int, rng: np.random.Generator, paired: bool) -> Iterator[Drawn]:
        """Joint draws of the new sites' probabilities, given the responses.

        `paired` allows the draws to come in mirrored pairs, which halves the work and gives quantiles as precisely.
        """


class Model(ABC):
    """A frozen dataclass that states assumptions and holds no data.

    `choices` below are those of an `Estimate`, in the model's own type, or None where there is no fit.
    """

    name: ClassVar[str]  # as in --model
    title: ClassVar[str]
    methods: ClassVar[tuple[str, ...]]
    on_lattice: ClassVar[bool]  # whether it has sites only at a lattice's cells

    @property
    @abstractmethod
    def domains(self) -> Mapping[str, Domain]:
        """The values that each spatial parameter may take."""

    @abstractmethod
    def estimate(self, sites: Sites, settings: Settings) -> Estimate: ...

    @abstractmethod
    def simulate(
        self, params: Mapping[str, Any], choices: Any, sites: Sites, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """(count, rows) successes."""

    @abstractmethod
    def predict(self, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool) -> Prediction:
        """A level of 0 asks for the probability alone."""

    @abstractmethod
    def margin(self, params: Mapping[str, Any], choices: Any, sites: Sites) -> Margin: ...

    @abstractmethod
    def likelihood(self, estimate: Estimate, sites: Sites, settings: Settings) -> LaidOut:
        """The likelihood that `estimate` maximised, laid out again."""

    def priors(self, estimate: Estimate, sites: Sites, settings: Settings) -> Space:
        """The parameters of that likelihood, with any priors that were added to it."""
        return estimate.space

    def predictor(self, estimate: Estimate, sites: Sites) -> Predictor:
        """A model in which a site has a probability of its own, behind its responses, overrides this."""
        return _WithoutLatentProbability(self, estimate, sites)

    @property
    def observing(self) -> Observing:
        return Observing()

    @property
    def scale(self) -> str:
        """The name of the scale on which its terms add up."""
        return self.name

    def observed_chance(self, estimate: Estimate, new: Sites, probability: np.ndarray) -> np.ndarray:
        """That of a yes on each row, where `predict` gave this probability for the true state."""
        return probability

    def takes_priors(self, method: str) -> bool:
        return method == "mcmc"

    def with_structure(self, structure: Structure) -> "Model":
        """This model, for a study with these groups, smooths, times and varying coefficients."""
        if structure:
            raise InputError(
                f"{type(self).__name__} takes no groups, smooths, times or varying coefficients. "
                "SpatialProbit and SpatialLogit do."
            )
        return self

    def given(self, estimate: Estimate, sites: Sites, rows: np.ndarray) -> Estimate:
        """The estimate as `predict` needs it, when it is to be given only these rows of the fitted sites."""
        # MCMC's draws of the latent variables have seen every response, so the point estimate stands in for them.
        return replace(estimate, latent_draws=None, mixture=None)

    def trial_spread(self, estimate: Estimate, sites: Sites, new: Sites) -> np.ndarray | None:
        """The standard deviation, on the probit scale, of the probability that a new site's trials share.

        None says that the intervals of `predict` already give it.
        """
        return None

    def unused_options(self, estimate: Estimate) -> list[str]:
        """Those of the model's own options that were set, and that this estimate's method has no use for."""
        return []


@dataclass(frozen=True)
class _WithoutLatentProbability:
    model: Model
    estimate: Estimate
    sites: Sites

    def _refusal(self, what: str) -> InputError:
        return InputError(
            f"{type(self.model).__name__} ties a response to its neighbours' responses, with no latent probability "
            f"behind them. So it has no {what}. Use SpatialProbit, SpatialLogit or MaxStable."
        )

    def columns(self, new: Sites, wanted: Wanted) -> Columns:
        if wanted.exceed is not None or wanted.median:
            raise self._refusal("median probability" if wanted.median else "exceedance")
        return self.model.predict(self.estimate, self.sites, new, wanted.level, wanted.marginal)._asdict()

    def draws(self, new: Sites, count: int, rng: np.random.Generator, paired: bool) -> Iterator[Drawn]:
        raise self._refusal("joint draws or totals by area")
