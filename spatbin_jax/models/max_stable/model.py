"""`MaxStable`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spatbin_jax.geometry.pairs import Pairs
from spatbin_jax.inference.estimate import Estimate, Prediction, Wanted
from spatbin_jax.inference.fit_data import LaidOut
from spatbin_jax.inference.regression import Pointwise
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.max_stable.assumptions import Assumptions, MaxStableChoices
from spatbin_jax.models.max_stable.dependence import pair_dependence
from spatbin_jax.models.max_stable.effects import CHAINS, FEW_CHAINS
from spatbin_jax.models.max_stable.fitting import fit_max_stable
from spatbin_jax.models.max_stable.own_likelihood import own_likelihood
from spatbin_jax.models.max_stable.prediction import MaxStablePredictor
from spatbin_jax.models.max_stable.simulation import draw_responses
from spatbin_jax.models.protocol import Margin, Model, Predictor
from spatbin_jax.numerics.extremes import gev_probability


@dataclass(frozen=True)
class MaxStable(Assumptions, Model):
    """A GEV link, with dependence that lasts however rare the events are.

    `knots` is a count a side, or an array of coordinates; by default they follow the sites. Each site keeps its
    `nearest` knots. `shape` is a number (0 is the complementary log-log link) or "estimate". `max_distance`,
    `neighbors` and `pair_weights` choose the pairs of the pairwise method, as for `CrossRatio`.
    """

    name: ClassVar[str] = "max-stable"
    title: ClassVar[str] = "Max-stable model"
    methods: ClassVar[tuple[str, ...]] = ("pairwise", "exact", "mcmc")
    on_lattice: ClassVar[bool] = False

    def estimate(self, sites: Sites, settings: Settings) -> Estimate:
        return fit_max_stable(self, sites, settings)

    def likelihood(self, estimate: Estimate, sites: Sites, settings: Settings) -> LaidOut:
        return own_likelihood(self, estimate, sites)

    def simulate(
        self,
        params: Mapping[str, Any],
        choices: MaxStableChoices | None,
        sites: Sites,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        return draw_responses(self, params, choices, sites, count, rng)

    def predict(self, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool) -> Prediction:
        return Prediction(**MaxStablePredictor(self, estimate, sites, FEW_CHAINS).columns(new, Wanted(level, marginal)))

    def predictor(self, estimate: Estimate, sites: Sites) -> Predictor:
        return MaxStablePredictor(self, estimate, sites, CHAINS)

    def margin(self, params: Mapping[str, Any], choices: MaxStableChoices | None, sites: Sites) -> Margin:
        shape = self.with_shape(params).get("shape", 0.0)
        return Pointwise(lambda predictor: gev_probability(predictor, shape, np), sites.trials)

    def extremal_dependence(self, estimate: Estimate, sites: Sites, pairs: Pairs) -> dict[str, np.ndarray]:
        return pair_dependence(
            self.with_shape(estimate.params), self.knot_data(sites, self.knot_positions(sites, estimate.choices)), pairs
        )
