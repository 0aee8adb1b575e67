"""`SpatialLogit`: estimation, simulation and prediction."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from spatbin_jax.inference.compiling import blas_threads_for
from spatbin_jax.inference.objective import DifferencedObjective
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.uncertainty import from_curvature
from spatbin_jax.models.base import Estimate, Prediction, Settings, Sites
from spatbin_jax.models.latent.adjustment import adjusted
from spatbin_jax.models.latent.data import by_location
from spatbin_jax.models.latent.estimation import dense_objective, describe_field, profile_smoothness, refuse_past_memory
from spatbin_jax.models.latent.field import Field
from spatbin_jax.models.latent.prediction import predict_latent
from spatbin_jax.models.logit.em import solve_em
from spatbin_jax.models.logit.likelihood import LAPLACE
from spatbin_jax.models.options import POSITIVE, Domain, check_flag
from spatbin_jax.models.pairing import site_scales
from spatbin_jax.models.regression import independence_fit


@dataclass(frozen=True)
class SpatialLogit:
    """Logistic regression with a Matérn field added to the predictor. The coefficients are conditional on the field.

    `smoothness` is a number, "estimate" or "profile". `accelerate=False` makes method "em" the plain iteration.
    """

    smoothness: float | str = 0.5
    anisotropy: bool = False
    accelerate: bool = True

    name: ClassVar[str] = "logit"
    title: ClassVar[str] = "Spatial logit model"
    methods: ClassVar[tuple[str, ...]] = ("laplace", "em")

    def __post_init__(self) -> None:
        self._field.check()
        check_flag("accelerate", self.accelerate)

    @property
    def _field(self) -> Field:
        return Field(self.smoothness, self.anisotropy)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"variance": POSITIVE, "range": POSITIVE} | self._field.domains

    def estimate(self, sites: Sites, settings: Settings) -> Estimate:
        if self.smoothness == "profile" and "smoothness" not in settings.fixed:
            return profile_smoothness(lambda held: self.estimate(sites, held), settings)
        method = "laplace" if settings.method == "auto" else settings.method
        settings.require_hessian(method)
        scales, data = site_scales(sites), by_location(sites, self._field.stated)
        refuse_past_memory(method, len(data.coords), 10, "model=sb.SpatialProbit() with method='pairwise'")
        variance = Parameter("variance", 1.0, 1e-4, 1e3, log=True)
        space = settings.space(sites.X.shape[1], (variance, *self._field.parameters(sites, scales)))
        plain = independence_fit(sites)
        with blas_threads_for(len(data.coords)):
            objective, space, start = dense_objective(LAPLACE, data, space, plain.beta, settings)
            optimum, trace = self._solve(objective, space, start, method, settings)
            uncertainty = from_curvature(optimum, space, "inverse Hessian of the marginal likelihood")
            if settings.near is None:
                uncertainty = adjusted(uncertainty, LAPLACE, objective.data, objective.warm, space, optimum)
        gain = None if settings.fixed.keys() & {"variance", "range"} else optimum.value - plain.loglik
        notes, details = describe_field(self._field, space, optimum, gain)
        kind = "log-likelihood, by Laplace's approximation" + (", at EM's fixed point" if method == "em" else "")
        return Estimate(method, kind, False, space, optimum, uncertainty, tuple(notes), details | trace)

    def simulate(
        self, params: Mapping[str, Any], details: Mapping[str, Any], sites: Sites, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        field = np.sqrt(params["variance"]) * self._field.draw(params, sites.coords, count, rng)
        return rng.binomial(sites.trials.astype(int), special.expit(sites.predictor(params["beta"]) + field))

    def predict(self, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool) -> Prediction:
        return predict_latent(LAPLACE, self._field, estimate, sites, new, level, marginal)

    def _solve(
        self, objective: DifferencedObjective, space: Space, start: np.ndarray, method: str, settings: Settings
    ) -> tuple[Optimum, dict[str, Any]]:
        if method == "laplace":
            return settings.maximise(objective, space, start), {}
        if self.accelerate:
            # EM's residual has no height to climb, so the likelihood brings it near from any start.
            near = settings.maximise(objective, space, start, tolerance=0.5)
        else:
            value, gradient = objective(start)
            near = Optimum(start, value, gradient, objective.information(start, gradient, space.free), 0, None)
        return solve_em(objective, space, near, self.accelerate, settings.max_steps)
