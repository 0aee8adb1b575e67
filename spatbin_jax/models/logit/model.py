"""`SpatialLogit`: estimation, simulation and prediction."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import special

from spatbin_jax.geometry.knots import knot_option
from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.models.base import Estimate, Margin, Prediction, Settings, Sites
from spatbin_jax.models.latent.blocks import check_block_options
from spatbin_jax.models.latent.data import by_location
from spatbin_jax.models.latent.estimation import (
    arranged,
    check_knots,
    describe_field,
    prepared,
    profile_smoothness,
    tolerance_of,
    uncertainty_of,
)
from spatbin_jax.models.latent.field import Field
from spatbin_jax.models.latent.mcmc import sample_latent
from spatbin_jax.models.latent.prediction import predict_latent
from spatbin_jax.models.logit.likelihood import EM_RESIDUAL, LAPLACE
from spatbin_jax.models.logit.search import FEW_TRIALS, MOST_LOCAL_VARIANCE, search
from spatbin_jax.models.options import POSITIVE, Domain, check_flag
from spatbin_jax.models.pairing import site_scales
from spatbin_jax.models.regression import Pointwise, independence_fit

_DENSE_LOCATIONS = 2000


@dataclass(frozen=True)
class SpatialLogit:
    """Logistic regression with a Matérn field added to the predictor. The coefficients are conditional on the field.

    `smoothness` is a number, "estimate" or "profile". `accelerate=False` makes method "em" the plain iteration.
    `knots` carry the field for "mcmc": a count a side, or an array of coordinates.
    `block_size` and `block_neighbors` (32 each) are the locations in a block of "blocks", and those it is given.
    """

    smoothness: float | str = 0.5
    anisotropy: bool = False
    accelerate: bool = True
    knots: Any = None
    block_size: int | None = None
    block_neighbors: int | None = None

    name: ClassVar[str] = "logit"
    title: ClassVar[str] = "Spatial logit model"
    methods: ClassVar[tuple[str, ...]] = ("laplace", "em", "blocks", "mcmc")
    on_lattice: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._field.check()
        object.__setattr__(self, "knots", knot_option(self.knots))
        check_block_options(self.block_size, self.block_neighbors)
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
        data, method = by_location(sites, self._field.stated), settings.method
        if method == "auto":
            many = len(data.coords) > _DENSE_LOCATIONS or self.block_size or self.block_neighbors
            method = "blocks" if (settings.whole.method == "blocks" if settings.whole else many) else "laplace"
        settings.require_hessian(method)
        problem, threads = arranged(data, LAPLACE, method, self.block_size, self.block_neighbors, settings.precision)
        sparse = np.median(np.bincount(data.which, data.times)) < FEW_TRIALS

        def false_maximum(params: Mapping[str, Any]) -> bool:
            shared = self._field.correlation_at(params, np.array([[scales.spacing], [0.0]]))[0]
            return bool(sparse and params["variance"] * (1 - shared) > MOST_LOCAL_VARIANCE)

        with threads:
            objective, space, start = prepared(problem, LAPLACE, space, plain.beta, settings)
            residual = partial(problem.objective, EM_RESIDUAL, space)
            optimum, said, trace = search(
                objective, residual, space, start, settings, tolerance_of(method), self.accelerate, false_maximum
            )
            uncertainty = uncertainty_of(problem, objective, optimum, space, settings)
        gain = None if settings.fixed.keys() & {"variance", "range"} else optimum.value - plain.loglik
        notes, details = describe_field(self._field, space, optimum, gain)
        kind = "log-likelihood, by Laplace's approximation" + (" in conditional blocks" if method == "blocks" else "")
        if trace:
            kind, method = f"{kind}, at EM's fixed point", "blocks" if method == "blocks" else "em"
        notes += [problem.note] if problem.note else []
        return Estimate(method, kind, False, space, optimum, uncertainty, (*said, *notes), details | trace)

    def simulate(
        self, params: Mapping[str, Any], details: Mapping[str, Any], sites: Sites, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        field = np.sqrt(params["variance"]) * self._field.draw(params, sites.coords, count, rng)
        return rng.binomial(sites.trials.astype(int), special.expit(sites.predictor(params["beta"]) + field))

    def margin(self, params: Mapping[str, Any], details: Mapping[str, Any], sites: Sites) -> Margin:
        return Pointwise(lambda predictor: LAPLACE.probability(params, predictor, params["variance"]), sites.trials)

    def predict(self, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool) -> Prediction:
        return predict_latent(LAPLACE, self._field, estimate, sites, new, level, marginal)
