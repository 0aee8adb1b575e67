"""What a model must provide."""

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

import numpy as np

from spatbin_jax.inference.estimate import Estimate, Prediction
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.options import Domain


class Margin(Protocol):
    """The mean probability of yes over the sites, given no responses, as a function of their linear predictors."""

    def average(self, predictor: np.ndarray) -> float: ...

    def slopes(self, predictor: np.ndarray) -> np.ndarray:
        """The gradient of `average`."""


class Model(Protocol):
    """A frozen dataclass that states assumptions and holds no data."""

    name: ClassVar[str]  # as in --model
    title: ClassVar[str]
    methods: ClassVar[tuple[str, ...]]
    on_lattice: ClassVar[bool]  # whether it has sites only at a lattice's cells

    @property
    def domains(self) -> Mapping[str, Domain]:
        """The values that each spatial parameter may take."""

    def estimate(self, sites: Sites, settings: Settings) -> Estimate: ...

    def simulate(
        self,
        params: Mapping[str, Any],
        details: Mapping[str, Any],
        sites: Sites,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """(count, rows) successes. `details` are a fit's, or empty where there is no fit."""

    def predict(self, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool) -> Prediction:
        """A level of 0 asks for the probability alone."""

    def margin(self, params: Mapping[str, Any], details: Mapping[str, Any], sites: Sites) -> Margin: ...
