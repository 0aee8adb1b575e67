"""What passes between a model and the rest of the package."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from spatbin_jax.errors import InputError
from spatbin_jax.inference.objective import Objective
from spatbin_jax.inference.optimize import MAX_STEPS, Optimum, maximise
from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.uncertainty import Uncertainty
from spatbin_jax.models.options import Domain


@dataclass(frozen=True)
class Sites:
    """One row a site. Several rows may share a location."""

    y: np.ndarray  # successes; zeros at sites that are to be predicted or simulated
    trials: np.ndarray
    X: np.ndarray  # (rows, terms)
    offset: np.ndarray
    coords: np.ndarray  # Cartesian: (rows, 2), or (rows, 3) on the globe

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> "Sites":
        return Sites(*(getattr(self, column.name)[rows] for column in fields(self)))

    def predictor(self, beta: np.ndarray) -> np.ndarray:
        return self.X @ beta + self.offset

    def one_trial_each(self) -> "Sites":
        """The same data with a 0/1 row for each trial."""
        if np.all(self.trials == 1):
            return self
        counts = self.trials.astype(int)
        rows = np.repeat(np.arange(len(self)), counts)
        place = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        y = (place >= (self.trials - self.y)[rows]).astype(float)
        return Sites(y, np.ones(len(rows)), self.X[rows], self.offset[rows], self.coords[rows])

    def sum_trials(self, outcomes: np.ndarray) -> np.ndarray:
        """Successes in each row, from (sets, trials) outcomes for the rows of `one_trial_each`."""
        running = np.cumsum(np.pad(outcomes, ((0, 0), (1, 0))), axis=1)
        return np.diff(running[:, np.r_[0, np.cumsum(self.trials.astype(int))]], axis=1)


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
    priors: Mapping[str, Any] = field(default_factory=dict)
    basis: np.ndarray | None = None  # gives the user's coefficients, which a prior is about
    # Set when only the height of a nearby maximum is wanted, as in a profile: the vector to start from.
    near: np.ndarray | None = None
    precision: str = "float64"
    # Set for a fold or a point of a profile: the fit whose choices it keeps.
    whole: "Estimate | None" = None

    @property
    def rough(self) -> bool:
        """Whether the standard errors will go unused."""
        return self.near is not None or self.whole is not None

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
        return maximise(objective, np.clip(start, *space.bounds), space.bounds, **options)

    def maximise_from(self, objective: Objective, space: Space, starts: list[np.ndarray]) -> list[Optimum]:
        """A maximum from each start, the best first. The first start wins ties."""
        found = [self.maximise(objective, space, start) for start in starts]
        return sorted(found, key=lambda one: (one.problem is not None, -round(one.value, 4)))

    def best_scale(self, objective: Objective, space: Space, start: np.ndarray, ranges: list[float]) -> np.ndarray:
        """Where to start, when each of `ranges` may lie below a peak of its own: the top of the highest, roughly."""
        if not ranges or self.near is not None or "range" in {**self.fixed, **self.initial}:
            return start
        chosen = np.arange(len(start)) == space.index("range")
        starts = [np.clip(np.where(chosen, np.log(one), start), *space.bounds) for one in ranges]
        possible = [one for one in (start, *starts) if np.isfinite(objective(one)[0])]
        peaks = [maximise(objective, one, space.bounds, tolerance=0.1, max_steps=50) for one in possible]
        return max(peaks, key=lambda one: one.value).theta if peaks else start

    def start(self, default: np.ndarray) -> np.ndarray:
        return default if self.near is None else self.near

    def errors(self, default: str) -> str:
        """How to find the standard errors of a composite likelihood."""
        if self.rough:
            return "naive"
        return default if self.std_errors == "auto" else self.std_errors

    def require_hessian(self, method: str) -> None:
        if self.std_errors not in ("auto", "hessian"):
            raise InputError(f"Method {method!r} takes its standard errors from the Hessian. Leave std_errors out.")


@dataclass(frozen=True)
class Estimate:
    method: str
    kind: str  # what the objective is, in words
    composite: bool
    space: Space
    optimum: Optimum
    uncertainty: Uncertainty
    notes: tuple[str, ...] = ()  # sentences for the summary
    details: Mapping[str, Any] = field(default_factory=dict)  # the figures behind them, and choices made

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
