"""`CrossRatio`: estimation, simulation and prediction."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.distances import Scales, distance_profile
from spatbin_jax.geometry.pairs import Pairs
from spatbin_jax.inference.composite import Composite, composite_uncertainty
from spatbin_jax.inference.estimate import Estimate, Prediction
from spatbin_jax.inference.fit_data import LaidOut
from spatbin_jax.inference.lorelogram import NEGLIGIBLE_RATIO
from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.regression import Pointwise, independence_fit, marginal_prediction
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.cross_ratio import far_pairs
from spatbin_jax.models.cross_ratio.influence import PairSample
from spatbin_jax.models.cross_ratio.likelihood import (
    DECAYS,
    cross_ratio,
    cross_ratio_by_site,
    cross_ratio_data,
    log_cross_ratio,
)
from spatbin_jax.models.cross_ratio.prediction import given_neighbours, shared_spread
from spatbin_jax.models.cross_ratio.simulation import draw_responses
from spatbin_jax.models.pairs.choosing import PairRule, check_pair_options, choose_pairs, quick_to_bootstrap
from spatbin_jax.models.pairs.data import pairwise_likelihood
from spatbin_jax.models.protocol import Margin, Model
from spatbin_jax.options import POSITIVE, REAL, Domain, check_choice
from spatbin_jax.wording import measure


@dataclass(frozen=True)
class CrossRatioChoices:
    floor: float  # shorter distances count as this one


@dataclass(frozen=True)
class CrossRatio(Model):
    """Marginal logits, and log cross-ratios `alpha / d` or `alpha * exp(-d / range)` at distance d.

    Pairs are those within `max_distance`, or each site's nearest `neighbors`, or those that meet both
    rules. With neither, a cut-off is chosen from the lorelogram. Under inverse decay, shorter distances
    than `min_distance` count as that; by default half the spacing, and only if sites repeat.
    `pair_weights` is "taper", "inverse", a function of distance, or (distance, weight) rows to interpolate.
    """

    max_distance: float | None = None
    neighbors: int | None = None
    decay: str = "inverse"
    min_distance: float | None = None
    pair_weights: Any = None

    name: ClassVar[str] = "cross-ratio"
    title: ClassVar[str] = "Cross-ratio model"
    methods: ClassVar[tuple[str, ...]] = ("pairwise",)
    on_lattice: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_pair_options(self)
        check_choice("decay", self.decay, DECAYS)
        if self.min_distance is not None:
            POSITIVE.check("min_distance", self.min_distance)
            if self.decay != "inverse":
                raise InputError("min_distance is for inverse decay; exponential decay needs no floor.")

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"alpha": REAL} if self.decay == "inverse" else {"alpha": REAL, "range": POSITIVE}

    def estimate(self, sites: Sites, settings: Settings) -> Estimate:
        sites = sites.one_trial_each()
        scales = sites.scales
        pairs, weights, notes, details = choose_pairs(sites, PairRule.of(self))
        floor = 0.0
        if self.decay == "inverse":
            floor = self.min_distance or _floor(pairs.distance, scales)
            floored = int(np.count_nonzero(pairs.distance < floor))
            np.maximum(pairs.distance, floor, out=pairs.distance)
            details |= {"min_distance": floor, "floored_pairs": floored}
            if floored:
                notes.append(
                    f"Pairs at repeated or close sites, taken to be {measure(floor, sites.unit)} apart: {floored:,}."
                )
        ranges = sites.separate_scales if self.decay == "exponential" else []
        space = settings.space(sites.X.shape[1], self._parameters(pairs.distance, scales, ranges))
        data = cross_ratio_data(sites.y, sites.X, pairs, decay=self.decay, weights=weights, offset=sites.offset)
        data = data.in_precision(settings.precision)
        unbounded = None if "alpha" in settings.fixed else _missing_cell(sites.y, pairs)
        sample = PairSample.of(pairs, weights)
        del pairs, weights
        rng, repairs, log_ratio = np.random.default_rng(settings.seed), [0.0], partial(self._log_ratio, floor)

        def simulate(params: dict[str, Any], count: int) -> Iterator[Any]:
            drawn = draw_responses(sites, params["beta"], partial(log_ratio, params), floor, count, rng)
            repairs.append(drawn.repair)
            return map(data.with_response, drawn.responses)

        distance, neighbours = distance_profile(sites.coords)

        def inflation(params: dict[str, Any]) -> float:
            # At even odds, a pair's correlation is tanh(log cross-ratio / 4).
            return 1 + max(float(neighbours @ np.tanh(log_ratio(params, distance) / 4)), 0)

        composite = Composite(space, cross_ratio, cross_ratio_by_site, data, sites.coords, simulate, inflation)
        objective, start = composite.objective(), settings.start(space.start(independence_fit(sites).beta))
        optimum = settings.maximise(objective, space, settings.best_scale(objective, space, start, ranges))
        optimum = replace(optimum, failure=unbounded or optimum.failure)
        method = settings.errors("bootstrap" if quick_to_bootstrap(len(sites), details["pairs"]) else far_pairs.METHOD)
        far = partial(far_pairs.far_pairs_uncertainty, composite, optimum, sites, sample, log_ratio)
        uncertainty = composite_uncertainty(composite, optimum, method, settings.replicates, {far_pairs.METHOD: far})

        params = space.values(optimum.theta)
        reach = self._reach(params, floor)
        if self.decay == "inverse" and "alpha" not in settings.fixed:
            deciding = sample.deciding_alpha(special.expit(sites.predictor(params["beta"])), params["alpha"])
            details["deciding_pairs"], details["deciding_distance"] = deciding
        details |= {"independence_distance": reach, "copula_repair": repairs[-1]}
        if self.decay == "exponential":
            details["practical_range"] = params["range"] * float(np.log(20))
        notes.insert(0, _describe_reach(reach, params["alpha"], sites.unit))
        if repairs[-1]:
            notes.append(
                "No Gaussian copula has exactly these pair tables. For simulation its correlations were "
                f"moved by up to {repairs[-1]:.2g}."
            )
        kind = "conditional pairwise log-likelihood"
        return Estimate(
            "pairwise", kind, True, space, optimum, uncertainty, tuple(notes), details, CrossRatioChoices(floor)
        )

    def likelihood(self, estimate: Estimate, sites: Sites, settings: Settings) -> LaidOut:
        single = sites.one_trial_each()
        pairs, weights, *_ = choose_pairs(single, PairRule.of(self))
        pairs = pairs._replace(distance=np.maximum(pairs.distance, estimate.choices.floor))
        data = cross_ratio_data(single.y, single.X, pairs, decay=self.decay, weights=weights, offset=single.offset)
        return pairwise_likelihood(cross_ratio, data, sites)

    def simulate(
        self,
        params: Mapping[str, Any],
        choices: CrossRatioChoices | None,
        sites: Sites,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        single = sites.one_trial_each()
        floor = (choices and choices.floor) or self.min_distance or 0.0
        if self.decay == "inverse" and not floor:
            floor = _floor(KDTree(single.coords).query(single.coords, k=2)[0][:, 1], sites.scales)
        drawn = draw_responses(single, params["beta"], partial(self._log_ratio, floor, params), floor, count, rng)
        return sites.sum_trials(drawn.responses)

    def predict(self, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool) -> Prediction:
        unconditional = marginal_prediction(estimate, new, level, special.expit)
        if marginal:
            return unconditional
        beta, log_ratio = estimate.params["beta"], partial(self._log_ratio, estimate.choices.floor, estimate.params)
        return given_neighbours(unconditional, new.coords, sites.one_trial_each(), beta, log_ratio)

    def margin(self, params: Mapping[str, Any], choices: CrossRatioChoices | None, sites: Sites) -> Margin:
        return Pointwise(special.expit, sites.trials)

    def trial_spread(self, estimate: Estimate, sites: Sites, new: Sites) -> np.ndarray:
        """The standard deviation, on the probit scale, of the probability that a new site's trials share."""
        chance = special.expit(new.predictor(estimate.params["beta"]))
        log_ratio = partial(self._log_ratio, estimate.choices.floor, estimate.params)
        return shared_spread(chance, new.coords, sites.one_trial_each(), estimate.params["beta"], log_ratio)

    def _log_ratio(self, floor: float, params: Mapping[str, Any], distance: np.ndarray) -> np.ndarray:
        return log_cross_ratio(params, np.maximum(distance, floor), self.decay, np)

    def _parameters(self, distance: np.ndarray, scales: Scales, ranges: list[float]) -> tuple[Parameter, ...]:
        if self.decay == "inverse":
            limit = 50 * float(distance.max())
            return (Parameter("alpha", 0.0, -limit, limit),)
        # A range far below the spacing trades off against alpha without limit.
        shortest, start = min([scales.spacing, *ranges]) / 2, max(float(distance.mean()), scales.spacing)
        return Parameter("alpha", 1.0, -50.0, 50.0), Parameter("range", start, shortest, scales.diameter, log=True)

    def _reach(self, params: Mapping[str, Any], floor: float) -> float:
        """The distance beyond which the cross-ratio is negligible."""
        multiple = abs(params["alpha"]) / np.log(NEGLIGIBLE_RATIO)
        if self.decay == "inverse":
            return float(multiple) if multiple > floor else 0.0
        return float(params["range"] * np.log(max(multiple, 1)))


def _floor(distance: np.ndarray, scales: Scales) -> float:
    """The floor under distances: half the spacing if any sites nearly coincide, and otherwise too low to matter."""
    shortest = float(distance.min())
    return scales.spacing / 2 if shortest < scales.spacing / 1000 else min(shortest, scales.spacing / 2)


def _missing_cell(y: np.ndarray, pairs: Pairs) -> str | None:
    """If the pairs' pooled 2×2 table has an empty cell, alpha has no finite estimate, and this says why."""
    ones = y.astype(np.int8)
    counts = np.bincount(ones[pairs.first] + ones[pairs.second], minlength=3)
    if counts.all():
        return None
    kind = ("two noes", "a yes and a no", "two yeses")[np.argmin(counts)]
    return f"No pair holds {kind}, so alpha has no finite estimate. Raise max_distance, or hold alpha with `fixed`."


def _describe_reach(reach: float, alpha: float, unit: str) -> str:
    if not reach:
        return f"The cross-ratio is within a factor of {NEGLIGIBLE_RATIO} of independence at every distance."
    change = "falls to " if alpha > 0 else "is below one, so that near sites tend to differ, and rises to 1/"
    return f"The cross-ratio {change}{NEGLIGIBLE_RATIO} at a distance of {measure(reach, unit)}."
