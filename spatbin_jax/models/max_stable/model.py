"""`MaxStable`: estimation, simulation and prediction."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from jax import Array
from scipy import special

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.distances import locations, scales
from spatbin_jax.geometry.knots import knot_option, nearest_knots, place_knots
from spatbin_jax.geometry.pairs import Pairs
from spatbin_jax.inference.composite import Composite, composite_uncertainty
from spatbin_jax.inference.estimate import Estimate, Prediction
from spatbin_jax.inference.objective import Objective
from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.regression import Pointwise, linear_margin, outcomes
from spatbin_jax.inference.sampling import Hierarchy, sample_posterior, stacked_params, summarise_draws
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.uncertainty import from_curvature
from spatbin_jax.models.max_stable.data import KnotData, log_weights
from spatbin_jax.models.max_stable.dependence import pair_dependence
from spatbin_jax.models.max_stable.effects import CHAINS, draw_effects, predict_from_effects
from spatbin_jax.models.max_stable.exact import (
    OTHER_METHODS,
    WORST_ROUNDING,
    max_stable_exact,
    max_stable_exact_data,
    value_and_rounding,
)
from spatbin_jax.models.max_stable.pairwise import (
    max_stable_pairwise,
    max_stable_pairwise_by_site,
    max_stable_pairwise_data,
)
from spatbin_jax.models.max_stable.posterior import default_priors, hierarchy_terms
from spatbin_jax.models.max_stable.starts import starting_coefficients, starting_points
from spatbin_jax.models.pairs.choosing import check_pair_options, choose_pairs, default_errors
from spatbin_jax.models.protocol import Margin, Model
from spatbin_jax.numerics.extremes import draw_log_positive_stable, gev_log_rate, gev_probability
from spatbin_jax.options import POSITIVE, REAL, Domain, check_choice, integer_from

_ALPHA = Domain("from 0.02 to 1", lambda value: 0.02 <= value <= 1)


@dataclass(frozen=True)
class MaxStableChoices:
    knots: np.ndarray  # in the coordinates that the user gave


@dataclass(frozen=True)
class MaxStable(Model):
    """A GEV link, with dependence that lasts however rare the events are.

    `knots` is a count a side, or an array of coordinates; by default they follow the sites. Each site keeps its
    `nearest` knots. `shape` is a number (0 is the complementary log-log link) or "estimate". `max_distance`
    and `neighbors` choose the pairs of the pairwise method, as for `CrossRatio`.
    """

    knots: Any = None
    shape: float | str = 0.0
    nearest: int = 16
    max_distance: float | None = None
    neighbors: int | None = None

    name: ClassVar[str] = "max-stable"
    title: ClassVar[str] = "Max-stable model"
    methods: ClassVar[tuple[str, ...]] = ("pairwise", "exact", "mcmc")
    on_lattice: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", knot_option(self.knots))
        integer_from(2).check("nearest", self.nearest)
        check_pair_options(self.max_distance, self.neighbors)
        if isinstance(self.shape, str):
            check_choice("If it is not a number, shape", self.shape, ("estimate",))
        else:
            REAL.check("shape", self.shape)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"alpha": _ALPHA, "bandwidth": POSITIVE} | ({"shape": REAL} if self.shape == "estimate" else {})

    def estimate(self, sites: Sites, settings: Settings) -> Estimate:
        _ = sites.scales  # which refuses a single location
        # Prediction draws the parameters from their covariance, so a fold needs a true one too.
        settings = replace(settings, refit=None) if settings.near is None else settings
        knots, constant = self._knots(sites, None), outcomes(sites.y, sites.trials).constant
        sites = sites.one_trial_each()
        data = self._data(sites, knots)
        spacing = _spacing(knots, data)
        if self.shape == "estimate" and "shape" not in settings.fixed and _saturated(sites):
            raise InputError("The link's shape is identified only by a covariate with many values. Use shape=0.")
        # Past the upper limit the weights on the kept knots are nearly equal, and hardly change.
        widest = spacing * np.sqrt(data.near.index.shape[1])
        spatial = [
            Parameter("alpha", 0.5, 0.05, 1.0),
            Parameter("bandwidth", 0.7 * spacing, spacing / 10, widest, log=True),
        ]
        shape = 0.0 if isinstance(self.shape, str) else float(self.shape)
        if self.shape == "estimate":
            spatial.append(Parameter("shape", 0.0, -1.0, 1.0))
        space = settings.space(sites.X.shape[1], tuple(spatial))
        beta = starting_coefficients(sites, settings.fixed.get("shape", settings.initial.get("shape", shape)))
        if settings.method in ("exact", "mcmc") and (self.max_distance or self.neighbors):
            raise InputError(
                f"max_distance and neighbors are for method='pairwise'; {settings.method!r} uses no pairs."
            )
        if settings.method == "mcmc":
            found = self._by_mcmc(data, len(knots), spacing, space, beta, settings)
        elif settings.method == "exact":
            found = self._exactly(data, space, beta, settings)
            found = replace(found, optimum=replace(found.optimum, value=found.optimum.value + constant))
        else:
            found = self._by_pairs(sites, knots, data, space, beta, settings)
        notes = [f"{len(knots):,} knots, {spacing:.4g} apart; each site keeps its nearest {data.near.index.shape[1]}."]
        if found.params["bandwidth"] > 0.4 * widest:
            notes.append("The bandwidth reaches past a site's kept knots. Use fewer knots, or raise `nearest`.")
        if found.params["alpha"] > 0.97:
            notes.append("No clear spatial dependence: alpha is nearly 1, so the bandwidth means little.")
        choices = MaxStableChoices(sites.geometry.map_coordinates(knots))
        # Between close knots, tail dependence goes as 2 Φ(-distance / (2 bandwidth)), which is 0.05 here.
        details = {"knots": choices.knots, "practical_range": 3.92 * found.params["bandwidth"]}
        return replace(found, notes=(*notes, *found.notes), details={**found.details, **details}, choices=choices)

    def simulate(
        self,
        params: Mapping[str, Any],
        choices: MaxStableChoices | None,
        sites: Sites,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        knots, params = self._knots(sites, choices), self._shaped(params)
        near = nearest_knots(sites.coords, knots, self.nearest)
        index, weights = near.index, log_weights(params, near, np) / params["alpha"]
        rates = gev_log_rate(sites.predictor(params["beta"]), params.get("shape", 0.0), np) / params["alpha"]
        found = []
        for size in map(len, np.array_split(np.arange(count), min(count, 1 + count * index.size // 2_000_000))):
            effects = draw_log_positive_stable(params["alpha"], (size, len(knots)), rng)
            hazard = np.exp(np.minimum(rates + special.logsumexp(effects[:, index] + weights, axis=2), 50))
            found.append(rng.binomial(sites.trials.astype(int), -np.expm1(-hazard)))
        return np.concatenate(found)

    def predict(self, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool) -> Prediction:
        space, choices, sampled = estimate.space, estimate.choices, estimate.latent_draws
        params = self._shaped(stacked_params(space, sampled.theta if sampled else self._plausible(estimate, sites)))
        if sampled:
            shapes = np.reshape(params.get("shape", 0.0), (-1, 1))
            found = summarise_draws(
                lambda rows: gev_probability(params["beta"] @ new.X[rows].T + new.offset[rows], shapes, np),
                len(new),
                level,
            )
        else:
            found = self._marginal(estimate, new, level)
        if marginal:
            return found
        knots = self._knots(sites, choices)
        data, wanted = self._data(sites.one_trial_each(), knots), self._data(new, knots)
        effects = sampled.latent[:, None] if sampled else draw_effects(params, data, len(knots))
        # Weights sum to one however far away the knots are, but out there the knots say nothing.
        reach = np.sqrt(data.near.squared[:, 0].max()) + 2 * _spacing(knots, data)
        near = wanted.near.squared[:, 0] <= reach**2
        return Prediction(*np.where(near, predict_from_effects(params, effects, wanted, level), found))

    def margin(self, params: Mapping[str, Any], choices: MaxStableChoices | None, sites: Sites) -> Margin:
        shape = self._shaped(params).get("shape", 0.0)
        return Pointwise(lambda predictor: gev_probability(predictor, shape, np), sites.trials)

    def extremal_dependence(self, estimate: Estimate, sites: Sites, pairs: Pairs) -> dict[str, np.ndarray]:
        return pair_dependence(
            self._shaped(estimate.params), self._data(sites, self._knots(sites, estimate.choices)), pairs
        )

    def _marginal(self, estimate: Estimate, new: Sites, level: float) -> Prediction:
        """By the delta method on the log rate, where an estimated shape and the coefficients offset each other."""
        shape, predictor = self._shaped(estimate.params).get("shape", 0.0), new.predictor(estimate.params["beta"])
        if self.shape != "estimate":
            margin = linear_margin(estimate, new.X, level)
            return Prediction(*(gev_probability(predictor + side * margin, shape, np) for side in (0, -1, 1)))
        rate, slopes = gev_log_rate(predictor, shape, np), np.zeros((len(new), len(estimate.optimum.theta)))
        inside = shape * predictor < 1 - 1e-3
        held = np.where(inside, predictor, 0)
        slopes[:, : new.X.shape[1]] = new.X / (1 - shape * held)[:, None]
        slopes[:, -1] = (gev_log_rate(held, shape + 1e-6, np) - gev_log_rate(held, shape - 1e-6, np)) / 2e-6
        margin = np.where(inside, np.nan_to_num(linear_margin(estimate, slopes, level), nan=np.inf), np.inf)
        ends = (np.where(inside, rate, 0) + side * margin for side in (-1, 1))
        return Prediction(*(gev_probability(one, 0.0, np) for one in (rate, *ends)))

    def _plausible(self, estimate: Estimate, sites: Sites) -> np.ndarray:
        """Antithetic draws of the parameters about their estimate, one for each chain of effects."""
        space, theta, settled = estimate.space, estimate.optimum.theta, ~estimate.uncertainty.undetermined
        values, vectors = np.linalg.eigh(np.where(np.outer(settled, settled), estimate.uncertainty.covariance, 0))
        steps = np.random.default_rng(0).normal(size=(CHAINS // 2, len(values))) @ (vectors * np.sqrt(values.clip(0))).T

        def possible(theta: np.ndarray) -> bool:
            params = self._shaped(space.values(theta))
            rate = gev_log_rate(sites.predictor(params["beta"]), params.get("shape", 0.0), np)
            return not np.any(np.where(rate > 0, sites.y < sites.trials, sites.y > 0) & np.isinf(rate))

        # A draw that puts an observed response past the link's support is drawn in.
        nearer = ((np.clip(theta + step / 2**k, *space.bounds) for k in range(10)) for step in np.r_[steps, -steps])
        return np.array([next(filter(possible, tries), theta) for tries in nearer])

    def _shaped(self, params: Mapping[str, Any]) -> Mapping[str, Any]:
        """`params` with a stated shape among them."""
        return params if self.shape in (0, "estimate") else {**params, "shape": self.shape + 0 * params["alpha"]}

    def _knots(self, sites: Sites, choices: MaxStableChoices | None) -> np.ndarray:
        if choices:
            return sites.geometry.positions(choices.knots)
        # By location, so that counts and their 0/1 rows get the same knots.
        places = sites.coords[locations(sites.coords)[0]]
        return place_knots(
            places, sites.geometry, self.knots, int(max(min(len(places) / 2.5, 900), len(places) / 20, 9))
        )

    def _data(self, sites: Sites, knots: np.ndarray) -> KnotData:
        return KnotData(
            sites.y.astype(np.int32), sites.X, sites.offset, nearest_knots(sites.coords, knots, self.nearest)
        )

    def _with_shape(self, loglik: Any) -> Any:
        return loglik if self.shape in (0, "estimate") else _StatedShape(loglik, float(self.shape))

    def _by_pairs(
        self, sites: Sites, knots: np.ndarray, data: KnotData, space: Space, beta: np.ndarray, settings: Settings
    ) -> Estimate:
        pairs, notes, details = choose_pairs(sites, self.max_distance, self.neighbors, budget=1_000_000)
        paired, rng = max_stable_pairwise_data(data, pairs), np.random.default_rng(settings.seed)
        paired = paired.in_precision(settings.precision)

        def simulate(params: dict[str, Any], count: int) -> Iterator[Any]:
            draws = self.simulate(params, MaxStableChoices(sites.geometry.map_coordinates(knots)), sites, count, rng)
            return map(paired.with_response, draws.astype(np.int32))

        logliks = (self._with_shape(one) for one in (max_stable_pairwise, max_stable_pairwise_by_site))
        composite = Composite(space, next(logliks), next(logliks), paired, sites.coords, simulate)
        optimum = settings.maximise_from(composite.objective(), space, starting_points(space, beta, settings))[0]
        errors = default_errors(details["pairs"] <= 300_000, "simulation", settings, notes)
        uncertainty = composite_uncertainty(composite, optimum, errors, settings.replicates)
        return Estimate("pairwise", "pairwise log-likelihood", True, space, optimum, uncertainty, tuple(notes), details)

    def _exactly(self, data: KnotData, space: Space, beta: np.ndarray, settings: Settings) -> Estimate:
        settings.require_hessian("exact")
        grouped = max_stable_exact_data(data)

        def rounding_at(theta: np.ndarray) -> float:
            return float(value_and_rounding(self._shaped(space.values(theta)), grouped)[1])

        refusal = InputError(f"The exact likelihood of these events cancels past what can be computed. {OTHER_METHODS}")
        if not (
            starts := [one for one in starting_points(space, beta, settings) if rounding_at(one) < WORST_ROUNDING / 2]
        ):
            raise refusal
        objective = Objective(space.flatten(self._with_shape(max_stable_exact)), grouped)
        found = settings.maximise_from(objective, space, starts)
        optimum = max(found, key=lambda one: round(one.value, 4))
        # Nearer the limit than this, it may be what stopped the optimiser.
        details = {"rounding_error": rounding_at(optimum.theta)}
        if not details["rounding_error"] < WORST_ROUNDING / 30:
            raise refusal
        return Estimate("exact", "log-likelihood", False, space, optimum, from_curvature(optimum, space), (), details)

    def _by_mcmc(
        self, data: KnotData, knots: int, spacing: float, space: Space, beta: np.ndarray, settings: Settings
    ) -> Estimate:
        terms = hierarchy_terms(data, knots)
        hierarchy = Hierarchy(
            space,
            self.domains,
            default_priors(spacing),
            beta,
            np.zeros(2 * knots),
            lambda params, latent: terms(self._shaped(params), latent),
        )
        return sample_posterior(hierarchy, settings, "the knots' effects")


@dataclass(frozen=True)
class _StatedShape:
    loglik: Any
    shape: float

    def __call__(self, params: Mapping[str, Any], data: Any) -> Array:
        return self.loglik({**params, "shape": self.shape}, data)


def _saturated(sites: Sites) -> bool:
    """Whether every distinct design row has a coefficient of its own, so that all links fit alike."""
    return len(np.unique(np.round(np.c_[sites.X, sites.offset], 9), axis=0)) <= sites.X.shape[1]


def _spacing(knots: np.ndarray, data: KnotData) -> float:
    """Between knots; along the wider direction, if they are much closer one way than the other."""
    return max(scales(knots).spacing, 2 * float(np.sqrt(np.median(data.near.squared[:, 0]))))
