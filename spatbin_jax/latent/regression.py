"""What a latent model assumes: a link, a Matérn field, and any other terms of the covariance."""

from dataclasses import dataclass

import numpy as np

from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.engine import Engine
from spatbin_jax.latent.field import Field
from spatbin_jax.latent.links import Link
from spatbin_jax.latent.methods import METHODS
from spatbin_jax.latent.terms import Term
from spatbin_jax.latent.units import Params, inputs_of


@dataclass(frozen=True)
class LatentRegression:
    link: Link
    field: Field
    terms: tuple[Term, ...] = ()

    @property
    def covariance(self) -> Term:
        return sum(self.terms, start=self.field) if self.terms else self.field

    def engine(self, method: str) -> Engine:
        return Engine(self.link, self.covariance, METHODS[method].approximation)

    def space(self, sites: Sites, settings: Settings, reach: float | None = None) -> Space:
        """`reach` is a guess at the field's practical range."""
        others = (one for term in self.terms for one in term.parameters(sites))
        return settings.space(sites.X.shape[1], (*self.field.parameters(sites, reach), *others))

    def simulate(self, params: Params, sites: Sites, count: int, rng: np.random.Generator) -> np.ndarray:
        effect = self.covariance.draw(params, inputs_of(sites, self.covariance.inputs), count, rng)
        chance = self.link.probability(params, sites.predictor(params["beta"]) + effect, 0)
        return rng.binomial(sites.trials.astype(int), chance)

    def marginal(self, params: Params, sites: Sites, predictor: np.ndarray) -> np.ndarray:
        """Each site's probability given no responses, at other values of its linear predictor."""
        variance = self.covariance.diagonal(params, inputs_of(sites, self.covariance.inputs))
        return self.link.probability(params, predictor, variance)
