"""How to fit, as opposed to what."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spatbin_jax.errors import InputError
from spatbin_jax.inference.log_prior import plus_log_prior
from spatbin_jax.inference.objective import Objective
from spatbin_jax.inference.optimize import MAX_STEPS, Optimum, maximise
from spatbin_jax.inference.parameters import Parameter, Space


@dataclass(frozen=True)
class Refit:
    """Marks a fit that is made again, for a fold or a point of a profile. Its standard errors will go unused."""

    choices: Any  # of the parent fit, to be kept
    near: np.ndarray | None = None  # where only the height of a nearby maximum is wanted, the vector to start from
    parent: Mapping[str, Any] = field(default_factory=dict)  # its parameters, for a model that has several peaks to try


@dataclass(frozen=True)
class Settings:
    """How to fit, as opposed to what."""

    method: str = "auto"
    fixed: Mapping[str, float] = field(default_factory=dict)
    seed: int = 0
    std_errors: str = "auto"
    replicates: int | None = None
    optimizer: Any = None
    max_steps: int = MAX_STEPS
    points: int | None = None
    initial: Mapping[str, float] = field(default_factory=dict)
    chains: int = 4
    warmup: int = 300
    draws: int = 750
    use_priors: bool = False
    priors: Mapping[str, Any] = field(default_factory=dict)  # those that replace the defaults
    basis: np.ndarray | None = None  # gives the user's coefficients, which a prior is about
    precision: str = "float64"
    device: str = ""  # what the fit ran on, in words, if that is known
    refit: Refit | None = None

    @property
    def kept_choices(self) -> Any:
        return self.refit and self.refit.choices

    @property
    def near(self) -> np.ndarray | None:
        return self.refit.near if self.refit else None

    def space(self, coefficients: int, spatial: tuple[Parameter, ...]) -> Space:
        """The parameters, with the user's fixed and starting values."""

        def adjusted(one: Parameter) -> Parameter:
            if one.name in self.fixed:
                value = float(self.fixed[one.name])
                return replace(one, start=value, lower=value, upper=value)
            return replace(one, start=float(self.initial.get(one.name, one.start)))

        return Space(coefficients, tuple(map(adjusted, spatial)))

    def maximise(self, objective: Objective, space: Space, start: np.ndarray, **options: Any) -> Optimum:
        if self.near is not None:
            options["tolerance"] = 1e-3
        options |= {"optimizer": self.optimizer, "max_steps": self.max_steps}
        return maximise(plus_log_prior(objective, space), np.clip(start, *space.bounds), space.bounds, **options)

    def maximise_from(self, objective: Objective, space: Space, starts: list[np.ndarray]) -> list[Optimum]:
        """A maximum from each start, the best first. The first start wins ties."""
        found = [self.maximise(objective, space, start) for start in starts]
        return sorted(found, key=lambda one: (one.failure is not None, -round(one.value, 4)))

    def best_scale(self, objective: Objective, space: Space, start: np.ndarray, ranges: list[float]) -> np.ndarray:
        """Where to start, when each of `ranges` may lie below a peak of its own: the top of the highest, roughly."""
        if not ranges or self.near is not None or "range" in {**self.fixed, **self.initial}:
            return start
        chosen = np.arange(len(start)) == space.index("range")
        starts = [np.clip(np.where(chosen, np.log(one), start), *space.bounds) for one in ranges]
        possible = [one for one in (start, *starts) if np.isfinite(objective(one)[0])]
        objective = plus_log_prior(objective, space)
        peaks = [maximise(objective, one, space.bounds, tolerance=0.1, max_steps=50) for one in possible]
        return max(peaks, key=lambda one: one.value).theta if peaks else start

    def start(self, default: np.ndarray) -> np.ndarray:
        return default if self.near is None else self.near

    def errors(self, default: str) -> str:
        """How to find the standard errors of a composite likelihood."""
        if self.refit:
            return "naive"
        return default if self.std_errors == "auto" else self.std_errors

    def require_hessian(self, method: str) -> None:
        if self.std_errors not in ("auto", "hessian"):
            raise InputError(f"Method {method!r} takes its standard errors from the Hessian. Leave std_errors out.")
