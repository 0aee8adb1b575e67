"""`SpatialLogit`: estimation, simulation and prediction."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from spatbin_jax.geometry.knots import knot_option
from spatbin_jax.inference.compiling import blas_threads_for
from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.uncertainty import from_curvature
from spatbin_jax.models.base import Estimate, Prediction, Settings, Sites
from spatbin_jax.models.latent.adjustment import adjusted
from spatbin_jax.models.latent.data import by_location
from spatbin_jax.models.latent.estimation import (
    check_knots,
    dense_objective,
    describe_field,
    profile_smoothness,
    refuse_past_memory,
)
from spatbin_jax.models.latent.field import Field
from spatbin_jax.models.latent.mcmc import sample_latent
from spatbin_jax.models.latent.prediction import predict_latent
from spatbin_jax.models.logit.likelihood import LAPLACE
from spatbin_jax.models.logit.search import search
from spatbin_jax.models.options import POSITIVE, Domain, check_flag
from spatbin_jax.models.pairing import site_scales
from spatbin_jax.models.regression import independence_fit


@dataclass(frozen=True)
class SpatialLogit:
    """Logistic regression with a Matérn field added to the predictor. The coefficients are conditional on the field.

    `smoothness` is a number, "estimate" or "profile". `accelerate=False` makes method "em" the plain iteration.
    `knots` carry the field for "mcmc": a count a side, or an array of coordinates.
    """

    smoothness: float | str = 0.5
    anisotropy: bool = False
    accelerate: bool = True
    knots: Any = None

    name: ClassVar[str] = "logit"
    title: ClassVar[str] = "Spatial logit model"
    methods: ClassVar[tuple[str, ...]] = ("laplace", "em", "mcmc")

    def __post_init__(self) -> None:
        self._field.check()
        object.__setattr__(self, "knots", knot_option(self.knots))
        check_flag("accelerate", self.accelerate)

    @property
    def _field(self) -> Field:
        return Field(self.smoothness, self.anisotropy)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"variance": POSITIVE, "range": POSITIVE} | self._field.domains

    def estimate(self, sites: Sites, settings: Settings) -> Estimate:
        check_knots(self.knots, settings.method)
        if self.smoothness == "profile" and settings.method != "mcmc" and "smoothness" not in settings.fixed:
            return profile_smoothness(lambda held: self.estimate(sites, held), settings)
        scales, plain = site_scales(sites), independence_fit(sites)
        variance = Parameter("variance", 1.0, 1e-4, 1e3, log=True)
        space = settings.space(sites.X.shape[1], (variance, *self._field.parameters(sites, scales)))
        if settings.method == "mcmc":
            return sample_latent(LAPLACE, self._field, sites, self.knots, space, self.domains, plain.beta, settings)
        settings.require_hessian("em" if settings.method == "em" else "laplace")
        data = by_location(sites, self._field.stated)
        refuse_past_memory("laplace", len(data.coords), 10, "model=sb.SpatialProbit() with method='pairwise'")

        def local_variance(params: Mapping[str, Any]) -> float:
            gaps = np.array([[scales.spacing], [0.0]])
            return float(params["variance"] * (1 - self._field.correlation_at(params, gaps)[0]))

        with blas_threads_for(len(data.coords)):
            objective, space, start = dense_objective(LAPLACE, data, space, plain.beta, settings)
            method, optimum, said, trace = search(objective, space, start, settings, self.accelerate, local_variance)
            uncertainty = from_curvature(optimum, space, "inverse Hessian of the marginal likelihood")
            if settings.near is None:
                uncertainty = adjusted(uncertainty, LAPLACE, objective.data, objective.warm, space, optimum)
        gain = None if settings.fixed.keys() & {"variance", "range"} else optimum.value - plain.loglik
        notes, details = describe_field(self._field, space, optimum, gain)
        kind = "log-likelihood, by Laplace's approximation" + (", at EM's fixed point" if method == "em" else "")
        return Estimate(method, kind, False, space, optimum, uncertainty, (*said, *notes), details | trace)

    def simulate(
        self, params: Mapping[str, Any], details: Mapping[str, Any], sites: Sites, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        field = np.sqrt(params["variance"]) * self._field.draw(params, sites.coords, count, rng)
        return rng.binomial(sites.trials.astype(int), special.expit(sites.predictor(params["beta"]) + field))

    def predict(self, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool) -> Prediction:
        return predict_latent(LAPLACE, self._field, estimate, sites, new, level, marginal)
