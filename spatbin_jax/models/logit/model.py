"""`SpatialLogit`."""

from dataclasses import dataclass
from typing import Any, ClassVar

from spatbin_jax.geometry.knots import knot_option
from spatbin_jax.latent.choices import LatentOptions
from spatbin_jax.latent.covariance.field import Field, grid_option
from spatbin_jax.latent.observations.links import LOGIT
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.models.latent_base.model import TestedModel


@dataclass(frozen=True)
class SpatialLogit(TestedModel):
    """Logistic regression with a Matérn field added to the predictor. The coefficients are conditional on the field.

    `smoothness` is a number, "estimate", or "profile", which tries the values in `smoothness_grid`.
    `accelerate=False` makes method "em" the plain iteration.
    `knots` carry the field for "mcmc": a count a side, or an array of coordinates.
    `block_size` is the locations in a block of "blocks", and `block_neighbors` the knots or neighbours it is given.
    `block_method` is "laplace" or "ep"; by default the first where locations have many trials, and else the second.
    `merge` puts sites that the data cannot tell apart into one cell; by default, unless you set the blocks' sizes.
    `temporal` is how the fields of different times are related, if `fit` is given `time`: "iid" or "ar1".
    `field=False` leaves out the lasting field. `coords` is then needed only for times, varying coefficients and maps.
    `sensitivity` and `specificity` are a test's known chances of a right result, if the truth is yes and if it is no:
    numbers, or columns. Results are then about the true state.
    """

    smoothness: float | str = 0.5
    anisotropy: bool = False
    accelerate: bool = True
    knots: Any = None
    block_size: int | None = None
    block_neighbors: int | None = None
    block_method: str | None = None
    merge: bool | None = None
    smoothness_grid: Any = None

    name: ClassVar[str] = "logit"
    title: ClassVar[str] = "Spatial logit model"
    methods: ClassVar[tuple[str, ...]] = ("laplace", "ep", "em", "blocks", "mcmc")
    on_lattice: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", knot_option(self.knots))
        object.__setattr__(self, "smoothness_grid", grid_option(self.smoothness_grid))
        self.check()

    @property
    def regression(self) -> LatentRegression:
        field = Field(self.smoothness, self.anisotropy, grid=self.smoothness_grid)
        return self.regression_of(LOGIT, field)

    @property
    def options(self) -> LatentOptions:
        blocks = self.block_size, self.block_neighbors, self.block_method, self.merge
        return LatentOptions(self.accelerate, self.knots, *blocks)
