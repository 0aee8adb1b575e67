"""The Background: a latent logit with an exponential field."""

from dataclasses import dataclass

from spatbin_jax.latent.choices import LatentOptions
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.observations.links import LOGIT
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.models.latent_base.model import LatentModel


@dataclass(frozen=True)
class Background(LatentModel):
    asked: LatentOptions

    @property
    def regression(self) -> LatentRegression:
        return LatentRegression(LOGIT, Field())

    @property
    def options(self) -> LatentOptions:
        return self.asked
