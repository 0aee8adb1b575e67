"""`SpatialProbit`: estimation, simulation and prediction."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.distances import Scales, distance_profile, locations, separate_scales
from spatbin_jax.geometry.knots import knot_option
from spatbin_jax.geometry.pairs import PairFinder
from spatbin_jax.inference.composite import Composite, composite_uncertainty
from spatbin_jax.inference.estimate import Estimate, Prediction
from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.regression import Pointwise, independence_fit
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites, site_scales
from spatbin_jax.latent.blocks import check_block_options
from spatbin_jax.latent.data import by_location
from spatbin_jax.latent.ep import nugget_of
from spatbin_jax.latent.estimation import (
    arranged,
    at_best_scale,
    check_knots,
    describe_field,
    prepared,
    profile_smoothness,
    refuse_past_memory,
    tolerance_of,
    uncertainty_of,
)
from spatbin_jax.latent.field import Field, aimed
from spatbin_jax.latent.genz import NEGLIGIBLE, maximise_genz
from spatbin_jax.latent.mcmc import sample_latent
from spatbin_jax.latent.prediction import predict_latent
from spatbin_jax.models.pairs.choosing import check_pair_options, choose_pairs, default_errors, quick_to_bootstrap
from spatbin_jax.models.probit.correlations import describe_correlations, implied_correlations
from spatbin_jax.models.probit.ep import EP
from spatbin_jax.models.probit.pairwise import probit_pairwise, probit_pairwise_by_site, probit_pairwise_data
from spatbin_jax.models.protocol import Margin
from spatbin_jax.options import POSITIVE, Domain, check_flag

_GENZ_TRIALS, _EP_LOCATIONS = 500, 1200
_SHARE = Domain("from 0 to 1", lambda value: 0 <= value <= 1)


@dataclass(frozen=True)
class SpatialProbit:
    """A response is yes where its linear predictor, a Matérn field and independent noise sum to more than zero.

    Field and noise have a variance of one together, of which `nugget` is the noise's share, so the
    coefficients are marginal. `smoothness` is a number, "estimate" or "profile". `max_distance` and
    `neighbors` choose the pairs of the pairwise method, as for `CrossRatio`. `knots` carry the field
    for "mcmc": a count a side, or an array of coordinates.
    `block_size` and `block_neighbors` (32 each) are the locations in a block of "blocks", and those it is given.
    """

    smoothness: float | str = 0.5
    nugget: bool = True
    anisotropy: bool = False
    max_distance: float | None = None
    neighbors: int | None = None
    knots: Any = None
    block_size: int | None = None
    block_neighbors: int | None = None

    name: ClassVar[str] = "probit"
    title: ClassVar[str] = "Spatial probit model"
    methods: ClassVar[tuple[str, ...]] = ("genz", "ep", "blocks", "pairwise", "mcmc")
    on_lattice: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._field.check()
        object.__setattr__(self, "knots", knot_option(self.knots))
        check_block_options(self.block_size, self.block_neighbors)
        check_flag("nugget", self.nugget)
        check_pair_options(self.max_distance, self.neighbors)

    @property
    def _field(self) -> Field:
        return Field(self.smoothness, self.anisotropy)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"range": POSITIVE} | ({"nugget": _SHARE} if self.nugget else {}) | self._field.domains

    def estimate(self, sites: Sites, settings: Settings) -> Estimate:
        method, scales = self._method(sites, settings), site_scales(sites)
        check_knots(self.knots, method)
        if self.smoothness == "profile" and method != "mcmc" and "smoothness" not in settings.fixed:
            if method == "pairwise":
                raise InputError("smoothness='profile' needs a full likelihood. With pairs, use 'estimate'.")
            return profile_smoothness(lambda held: self.estimate(sites, held), settings)
        if not self.nugget or settings.fixed.get("nugget") == 0:
            _refuse_repeats(sites, scales)
        ranges = separate_scales(sites.coords)
        scale, *shape = self._field.parameters(sites, scales, ranges)
        # The least nugget keeps the covariance invertible however smooth the field and close the sites.
        share = [Parameter("nugget", 0.4, 1e-6, 1.0)] if self.nugget else []
        space = settings.space(sites.X.shape[1], (scale, *share, *shape))
        if method == "mcmc":
            if not self.nugget or settings.fixed.get("nugget") == 0:
                raise InputError("MCMC needs a nugget, or the likelihood is a step in the field. Use method='genz'.")
            beta = independence_fit(sites, "probit").beta
            space = at_best_scale(by_location(sites, self._field.stated), EP, space, beta, settings, ranges)
            return sample_latent(EP, self._field, sites, self.knots, space, self.domains, beta, settings)
        fit = self._by_pairs if method == "pairwise" else self._by_likelihood
        found = fit(sites, space, ranges, replace(settings, method=method))
        if settings.rough:
            return found
        note, details = describe_correlations(self.binary_correlations(found.params, sites), len(sites))
        return replace(found, notes=(*found.notes, note), details={**found.details, **details})

    def simulate(
        self, params: Mapping[str, Any], details: Mapping[str, Any], sites: Sites, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        field = np.sqrt(EP.variance(params)) * self._field.draw(params, sites.coords, count, rng)
        return rng.binomial(
            sites.trials.astype(int), EP.probability(params, sites.predictor(params["beta"]) + field, 0)
        )

    def predict(self, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool) -> Prediction:
        nugget, blur = nugget_of(estimate.params), None
        if nugget > 0:
            # An estimate of nearly zero would make the link a step, and every interval [0, 1].
            index = estimate.space.index("nugget")
            blur = max(min(np.sqrt(estimate.uncertainty.covariance[index, index]), 0.5) - nugget, 0)
        return predict_latent(EP, self._field, estimate, sites, new, level, marginal, blur)

    def margin(self, params: Mapping[str, Any], details: Mapping[str, Any], sites: Sites) -> Margin:
        return Pointwise(special.ndtr, sites.trials)

    def binary_correlations(self, params: Mapping[str, Any], sites: Sites) -> dict[str, np.ndarray]:
        return implied_correlations(self._field, params, sites)

    def _method(self, sites: Sites, settings: Settings) -> str:
        asked = settings.whole.method if settings.whole else settings.method
        if self.max_distance is not None or self.neighbors is not None:
            if asked not in ("auto", "pairwise"):
                raise InputError(f"max_distance and neighbors are for method='pairwise'; {asked!r} uses no pairs.")
            return "pairwise"
        if asked != "auto":
            return asked
        if self.block_size or self.block_neighbors:
            return "blocks"
        if sites.trials.sum() <= _GENZ_TRIALS:
            return "genz"
        return "ep" if len(locations(sites.coords)[0]) <= _EP_LOCATIONS else "blocks"

    def _by_likelihood(self, sites: Sites, space: Space, ranges: list[float], settings: Settings) -> Estimate:
        method, data = settings.method, by_location(sites, self._field.stated)
        settings.require_hessian(method)
        if method == "genz":
            refuse_past_memory(method, int(sites.trials.sum()), 30, "method='ep' or method='blocks'")
        plain, (problem, threads) = (
            independence_fit(sites, "probit"),
            arranged(data, EP, method, self.block_size, self.block_neighbors, settings.precision),
        )
        kind = "log-likelihood, by expectation propagation" + (" in conditional blocks" if method == "blocks" else "")
        sampling: dict[str, Any] = {}
        with threads:
            objective, space, start = prepared(problem, EP, space, plain.beta, settings)
            start = settings.best_scale(objective, space, start, ranges)
            optimum = settings.maximise(
                objective, space, start, tolerance=1e-3 if method == "genz" else tolerance_of(method)
            )
            if method == "genz":
                optimum, sampling = maximise_genz(sites, self._field.stated, space, optimum, settings)
                kind = (
                    f"log-likelihood; Monte Carlo error {sampling['loglik_error']:.2g} at {sampling['points']:,} points"
                )
            uncertainty = uncertainty_of(problem, objective, optimum, space, settings)
        gain = None if settings.fixed.keys() & {"range", "nugget"} else optimum.value - plain.loglik
        notes, details = describe_field(self._field, space, optimum, gain)
        if sampling.get("estimate_error", 0) > 2.5 * NEGLIGIBLE:
            notes.append(
                f"Monte Carlo error moves the estimates by about {sampling['estimate_error']:.2f} standard errors. "
                "Raise `points`."
            )
        notes += [problem.note] if problem.note else []
        return Estimate(method, kind, False, space, optimum, uncertainty, tuple(notes), details | sampling)

    def _by_pairs(self, sites: Sites, space: Space, ranges: list[float], settings: Settings) -> Estimate:
        sites = sites.one_trial_each()
        pairs, notes, details = choose_pairs(sites, self.max_distance, self.neighbors)
        data = probit_pairwise_data(
            sites.y, sites.X, sites.coords, pairs, offset=sites.offset, smoothness=self._field.stated or 0.5
        ).in_precision(settings.precision)
        del pairs
        rng, (distance, neighbours) = np.random.default_rng(settings.seed), distance_profile(sites.coords)

        def simulate(params: dict[str, Any], count: int) -> Iterator[Any]:
            return map(data.with_response, self.simulate(params, {}, sites, count, rng).astype(np.int32))

        def inflation(params: dict[str, Any]) -> float:
            # At even odds, the responses' correlation is (2/π) arcsin of the latent one.
            round_field = {name: value for name, value in params.items() if name not in ("angle", "ratio")}
            latent = (1 - nugget_of(params)) * self._field.correlation_at(round_field, distance[None])
            return 1 + float(neighbours @ np.arcsin(latent)) * 2 / np.pi

        problem = Composite(space, probit_pairwise, probit_pairwise_by_site, data, sites.coords, simulate, inflation)
        objective, start = problem.objective(), settings.start(space.start(independence_fit(sites, "probit").beta))
        space, start = aimed(space, start, lambda theta: objective(theta)[0])
        optimum = settings.maximise(objective, space, settings.best_scale(objective, space, start, ranges))
        errors = default_errors(quick_to_bootstrap(len(sites), details["pairs"]), "bootstrap", settings, notes)
        uncertainty = composite_uncertainty(replace(problem, space=space), optimum, errors, settings.replicates)
        params = space.values(optimum.theta)
        described, figures = describe_field(self._field, space, optimum, None)
        if inflation(params) < 1.2:
            described.insert(0, "No clear spatial dependence: it raises the variance of a mean by less than a fifth.")
        kind = "pairwise log-likelihood"
        return Estimate("pairwise", kind, True, space, optimum, uncertainty, (*described, *notes), details | figures)


def _refuse_repeats(sites: Sites, scales: Scales) -> None:
    if sites.trials.max() > 1 or len(PairFinder(sites.coords).sample(scales.spacing * 1e-6, 1000).first):
        raise InputError(
            "Some sites are repeated, or have several trials. With no nugget they share one latent value, "
            "and the covariance is singular. Use SpatialProbit(nugget=True), and do not fix the nugget at 0."
        )
