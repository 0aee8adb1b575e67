"""`SpatialLogit`: estimation, simulation and prediction."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import special

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.distances import separate_scales
from spatbin_jax.geometry.knots import knot_option
from spatbin_jax.inference.estimate import Estimate, Prediction
from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.regression import Pointwise, independence_fit
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites, site_scales
from spatbin_jax.latent.blocks import check_block_options
from spatbin_jax.latent.data import by_location
from spatbin_jax.latent.estimation import (
    arranged,
    at_best_scale,
    check_knots,
    describe_field,
    prepared,
    profile_smoothness,
    tolerance_of,
    uncertainty_of,
)
from spatbin_jax.latent.field import Field
from spatbin_jax.latent.mcmc import sample_latent
from spatbin_jax.latent.prediction import predict_latent
from spatbin_jax.models.logit.ep import LOGIT_EP
from spatbin_jax.models.logit.likelihood import EM_RESIDUAL, LAPLACE
from spatbin_jax.models.logit.search import (
    BREAKDOWN,
    FEW_TRIALS,
    MOST_LOCAL_VARIANCE,
    Breakdown,
    moderate_variance,
    search,
)
from spatbin_jax.models.protocol import Margin
from spatbin_jax.options import POSITIVE, Domain, check_choice, check_flag

_LAPLACE_LOCATIONS, _EP_LOCATIONS = 2000, 1200
# Beside this, the logistic noise is a few hundredths of the whole.
_ENDLESS_VARIANCE = 100
_NO_LIMIT = (
    "Expectation propagation finds no limit to the variance, as if the responses had no noise. "
    "Use SpatialProbit, which allows for that, or hold the variance with `fixed`."
)


@dataclass(frozen=True)
class SpatialLogit:
    """Logistic regression with a Matérn field added to the predictor. The coefficients are conditional on the field.

    `smoothness` is a number, "estimate" or "profile". `accelerate=False` makes method "em" the plain iteration.
    `knots` carry the field for "mcmc": a count a side, or an array of coordinates.
    `block_size` and `block_neighbors` (32 each) are the locations in a block of "blocks", and those it is given.
    `block_method` is "laplace" or "ep"; by default the first, and the second if that breaks down.
    """

    smoothness: float | str = 0.5
    anisotropy: bool = False
    accelerate: bool = True
    knots: Any = None
    block_size: int | None = None
    block_neighbors: int | None = None
    block_method: str | None = None

    name: ClassVar[str] = "logit"
    title: ClassVar[str] = "Spatial logit model"
    methods: ClassVar[tuple[str, ...]] = ("laplace", "ep", "em", "blocks", "mcmc")
    on_lattice: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._field.check()
        object.__setattr__(self, "knots", knot_option(self.knots))
        check_block_options(self.block_size, self.block_neighbors)
        check_flag("accelerate", self.accelerate)
        if self.block_method is not None:
            check_choice("block_method", self.block_method, ("laplace", "ep"))

    @property
    def _field(self) -> Field:
        return Field(self.smoothness, self.anisotropy)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"variance": POSITIVE, "range": POSITIVE} | self._field.domains

    def estimate(self, sites: Sites, settings: Settings) -> Estimate:
        check_knots(self.knots, settings.method)
        if self.block_method and settings.method not in ("auto", "blocks"):
            raise InputError(f"block_method is for method='blocks', not {settings.method!r}.")
        asked = settings.whole.details.get("approximation") if settings.whole else self.block_method or settings.method
        try:
            return self._estimate(sites, settings, asked if asked in ("ep", "em") else "laplace")
        except Breakdown:
            found, note = self._estimate(sites, settings, "ep"), "So the fit is by expectation propagation."
        if found.optimum.problem == _NO_LIMIT and not (by_em := self._estimate(sites, settings, "em")).optimum.problem:
            found, note = by_em, f"So the fit is by EM, whose variance is too low here. {_NO_LIMIT}"
        return replace(found, notes=(f"{BREAKDOWN} {note}", *found.notes))

    def _estimate(self, sites: Sites, settings: Settings, approximation: str) -> Estimate:
        by_ep = approximation == "ep"
        if self.smoothness == "profile" and settings.method != "mcmc" and "smoothness" not in settings.fixed:
            return profile_smoothness(lambda held: self._estimate(sites, held, approximation), settings)
        scales, ranges, plain = site_scales(sites), separate_scales(sites.coords), independence_fit(sites)
        variance = Parameter("variance", 1.0, 1e-4, 1e3, log=True)
        space = settings.space(sites.X.shape[1], (variance, *self._field.parameters(sites, scales, ranges)))
        if settings.method == "mcmc":
            space = at_best_scale(by_location(sites, self._field.stated), LOGIT_EP, space, plain.beta, settings, ranges)
            return sample_latent(LAPLACE, self._field, sites, self.knots, space, self.domains, plain.beta, settings)
        data, engine = by_location(sites, self._field.stated), LOGIT_EP if by_ep else LAPLACE
        method = self._method(len(data.coords), settings, approximation)
        settings.require_hessian(method)
        problem, threads = arranged(data, engine, method, self.block_size, self.block_neighbors, settings.precision)
        sparse = np.median(np.bincount(data.which, data.times)) < FEW_TRIALS

        def false_maximum(params: Mapping[str, Any]) -> bool:
            shared = self._field.correlation_at(params, np.array([[scales.spacing], [0.0]]))[0]
            return bool(sparse and params["variance"] * (1 - shared) > MOST_LOCAL_VARIANCE)

        with threads:
            objective, space, start = prepared(problem, engine, space, plain.beta, settings)
            start = settings.best_scale(
                objective, moderate_variance(space) if sparse and not by_ep else space, start, ranges
            )
            trace: dict[str, Any] = {}
            if by_ep:
                optimum = settings.maximise(objective, space, start, tolerance=tolerance_of(method))
                if "variance" not in settings.fixed and space.values(optimum.theta)["variance"] > _ENDLESS_VARIANCE:
                    optimum = replace(optimum, problem=_NO_LIMIT)
            else:
                residual, tolerance = partial(problem.objective, EM_RESIDUAL, space), tolerance_of(method)
                # A profile must keep to one objective.
                insist = "laplace" in (settings.method, self.block_method) or (
                    settings.near is not None and bool(settings.whole)
                )
                optimum, trace = search(
                    objective,
                    residual,
                    space,
                    start,
                    replace(settings, method="em" if approximation == "em" else method),
                    tolerance,
                    self.accelerate,
                    false_maximum,
                    insist,
                )
            uncertainty = uncertainty_of(problem, objective, optimum, space, settings)
        gain = None if settings.fixed.keys() & {"variance", "range"} else optimum.value - plain.loglik
        notes, details = describe_field(self._field, space, optimum, gain)
        kind = "log-likelihood, by " + ("expectation propagation" if by_ep else "Laplace's approximation")
        kind += " in conditional blocks" * (method == "blocks") + ", at EM's fixed point" * bool(trace)
        notes += [problem.note] if problem.note else []
        if sparse and approximation == "laplace":
            notes.append(
                "With so few trials a location, Laplace's approximation tends to understate the variance and overstate "
                f"the range. {'block_method' if method == 'blocks' else 'method'}='ep' is slower, and does not."
            )
        details |= trace | {"approximation": approximation}
        return Estimate(method, kind, False, space, optimum, uncertainty, tuple(notes), details)

    def _method(self, locations: int, settings: Settings, approximation: str) -> str:
        if settings.method != "auto":
            return settings.method
        many = (
            locations > (_EP_LOCATIONS if approximation == "ep" else _LAPLACE_LOCATIONS)
            or self.block_size
            or self.block_neighbors
            or self.block_method
        )
        if settings.whole.method == "blocks" if settings.whole else many:
            return "blocks"
        return approximation

    def simulate(
        self, params: Mapping[str, Any], details: Mapping[str, Any], sites: Sites, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        field = np.sqrt(params["variance"]) * self._field.draw(params, sites.coords, count, rng)
        return rng.binomial(sites.trials.astype(int), special.expit(sites.predictor(params["beta"]) + field))

    def margin(self, params: Mapping[str, Any], details: Mapping[str, Any], sites: Sites) -> Margin:
        return Pointwise(lambda predictor: LAPLACE.probability(params, predictor, params["variance"]), sites.trials)

    def predict(self, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool) -> Prediction:
        engine = LOGIT_EP if estimate.details.get("approximation") == "ep" else LAPLACE
        return predict_latent(engine, self._field, estimate, sites, new, level, marginal)
