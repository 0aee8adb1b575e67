"""The ways to lay the data out for a likelihood: as one dense problem, or in conditional blocks."""

from abc import ABC, abstractmethod
from typing import Any

import jax

from spatbin_jax.inference.objective import DifferencedObjective
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.uncertainty import Uncertainty, from_curvature
from spatbin_jax.latent.adjustment import adjusted
from spatbin_jax.latent.data import Responses
from spatbin_jax.latent.engine import Engine
from spatbin_jax.runtime.memory import refuse_past_memory


class Layout(ABC):
    size: int  # of its matrices
    tolerance: float  # the squared distance from the maximum, in standard errors, at which a search may stop
    notes: tuple[str, ...] = ()

    @abstractmethod
    def objective(self, engine: Engine, space: Space) -> DifferencedObjective: ...

    @abstractmethod
    def uncertainty(self, engine: Engine, objective: Any, optimum: Optimum, space: Space) -> Uncertainty: ...


class Dense(Layout):
    tolerance = 1e-8

    def __init__(self, data: Responses, method: str, padded: bool) -> None:
        refuse_past_memory(method, data.units, 12, "method='blocks'")
        self.size, self._host = data.units, data.bucketed() if padded else data
        self.data = jax.device_put(self._host)

    def objective(self, engine: Engine, space: Space) -> DifferencedObjective:
        cold = engine.approximation.cold(self._host)
        return DifferencedObjective(space.flatten(engine), self.data, cold, space.bounds)

    def uncertainty(self, engine: Engine, objective: Any, optimum: Optimum, space: Space) -> Uncertainty:
        found = from_curvature(optimum, space, "inverse Hessian of the marginal likelihood")
        return adjusted(found, engine, self.data, objective.warm, space, optimum)
