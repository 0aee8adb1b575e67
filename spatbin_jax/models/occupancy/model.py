"""`Occupancy`."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import Observing
from spatbin_jax.latent.choices import LatentOptions
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.observations.links import LOGIT
from spatbin_jax.latent.posterior.occupancy import detection_chances
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.models.latent_base.model import StudyModel


@dataclass(frozen=True)
class Occupancy(StudyModel):
    """A site is occupied with a chance that follows the spatial logit. A visit to it may miss the species.

    Each row is one visit, or with `trials` several alike. The fit's formula is about occupancy.
    `detection` is the formula of the log odds of finding a species that is there, such as "~ day + (1 | observer)".
    `site` is the column that names each visit's site. By default a site is a location. Each time has its own sites.
    `field=False` leaves out the lasting field. `coords` is then needed only for times, varying coefficients and maps.
    The other options are those of `SpatialLogit`.
    """

    detection: str = "~ 1"
    site: str | None = None
    smoothness: float | str = 0.5
    anisotropy: bool = False
    block_size: int | None = None
    block_neighbors: int | None = None
    merge: bool | None = None

    name: ClassVar[str] = "occupancy"
    title: ClassVar[str] = "Occupancy model"
    methods: ClassVar[tuple[str, ...]] = ("ep", "blocks")
    on_lattice: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if not isinstance(self.detection, str) or self.detection.rpartition("~")[0].strip():
            message = "`detection` must be a formula with nothing before its ~, such as '~ day', not {!r}."
            raise InputError(Message(message, self.detection))
        if self.site is not None and not isinstance(self.site, str):
            raise InputError(Message("`site` must be the name of a column. Add the labels to the data, and name them."))
        self.check()

    @property
    def regression(self) -> LatentRegression:
        return self.regression_of(LOGIT, Field(self.smoothness, self.anisotropy))

    @property
    def options(self) -> LatentOptions:
        return LatentOptions(block_size=self.block_size, block_neighbors=self.block_neighbors, merge=self.merge)

    @property
    def observing(self) -> Observing:
        detection = self.detection if "~" in self.detection else f"~ {self.detection}"
        return Observing(needs_coords=self.field, detection=detection, site=self.site)

    def observed_chance(self, estimate: Estimate, new: Sites, probability: np.ndarray) -> np.ndarray:
        return probability * detection_chances(self.regression, estimate, new)
