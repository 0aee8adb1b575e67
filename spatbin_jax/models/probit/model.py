"""`SpatialProbit`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.geometry.knots import knot_option
from spatbin_jax.geometry.pairs import PairFinder
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.fit_data import LaidOut
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.choices import LatentOptions
from spatbin_jax.latent.covariance.field import Field, grid_option
from spatbin_jax.latent.fitting.refusals import check_options
from spatbin_jax.latent.observations.links import PROBIT
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.models.latent_base.model import TestedModel
from spatbin_jax.models.pairs.choosing import PairRule, check_pair_options
from spatbin_jax.models.probit.by_pairs import fit_by_pairs, likelihood_by_pairs
from spatbin_jax.models.probit.correlations import describe_correlations, implied_correlations
from spatbin_jax.options import check_flag


@dataclass(frozen=True)
class SpatialProbit(TestedModel):
    """A response is yes where its linear predictor, a Matérn field and independent noise sum to more than zero.

    Field and noise have a variance of one together, of which `nugget` is the noise's share, so the
    coefficients are marginal. `smoothness` is a number, "estimate", or "profile", which tries the values in
    `smoothness_grid`. `max_distance`, `neighbors` and `pair_weights`
    choose the pairs of the pairwise method, as for `CrossRatio`. `knots` carry the field
    for "mcmc": a count a side, or an array of coordinates.
    `block_size` is the locations in a block of "blocks", and `block_neighbors` the knots or neighbours it is given.
    `merge` puts sites that the data cannot tell apart into one cell; by default, unless you set the blocks' sizes.
    `temporal` is how the fields of different times are related, if `fit` is given `time`: "iid" or "ar1".
    `field=False` leaves out the lasting field. `coords` is then needed only for times, varying coefficients and maps.
    `sensitivity` and `specificity` are a test's known chances of a right result, if the truth is yes and if it is no:
    numbers, or columns. Results are then about the true state.
    """

    smoothness: float | str = 0.5
    nugget: bool = True
    anisotropy: bool = False
    max_distance: float | None = None
    neighbors: int | None = None
    knots: Any = None
    block_size: int | None = None
    block_neighbors: int | None = None
    merge: bool | None = None
    pair_weights: Any = None
    smoothness_grid: Any = None

    name: ClassVar[str] = "probit"
    title: ClassVar[str] = "Spatial probit model"
    methods: ClassVar[tuple[str, ...]] = ("genz", "ep", "blocks", "pairwise", "mcmc")
    on_lattice: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "knots", knot_option(self.knots))
        object.__setattr__(self, "smoothness_grid", grid_option(self.smoothness_grid))
        check_flag("nugget", self.nugget)
        check_pair_options(self)
        self.check()

    @property
    def regression(self) -> LatentRegression:
        field = Field(self.smoothness, self.anisotropy, "nugget" if self.nugget else "one", self.smoothness_grid)
        return self.regression_of(PROBIT, field)

    @property
    def options(self) -> LatentOptions:
        return LatentOptions(
            knots=self.knots, block_size=self.block_size, block_neighbors=self.block_neighbors, merge=self.merge
        )

    def takes_priors(self, method: str) -> bool:
        return not self._by_pairs(method)

    def estimate(self, sites: Sites, settings: Settings) -> Estimate:
        by_pairs = self._by_pairs(settings.method)
        if not self.nugget or settings.fixed.get("nugget") == 0:
            _refuse_repeats(sites)
            if settings.method == "mcmc":
                raise InputError(
                    Message("MCMC needs a nugget, or the likelihood is a step in the field. Use method='genz'.")
                )
        if by_pairs:
            check_options(self.options, "pairwise")
            found = fit_by_pairs(self.regression, sites, settings, PairRule.of(self))
        else:
            found = super().estimate(sites, settings)
        if settings.refit or settings.method == "mcmc" or self.structure or not self.field:
            return found
        note, details = describe_correlations(self.binary_correlations(found.params, sites), sites)
        return replace(found, notes=(*found.notes, note), details={**found.details, **details})

    def likelihood(self, estimate: Estimate, sites: Sites, settings: Settings) -> LaidOut:
        if estimate.method == "pairwise":
            return likelihood_by_pairs(self.regression, sites, PairRule.of(self))
        return super().likelihood(estimate, sites, settings)

    def binary_correlations(self, params: Mapping[str, Any], sites: Sites) -> dict[str, np.ndarray]:
        if self.regression.terms or not self.field:
            raise InputError(
                "Binary correlations are for a probit with one field, and no groups, times or other fields."
            )
        return implied_correlations(self.regression.field, params, sites)

    def _by_pairs(self, method: str) -> bool:
        if method not in ("auto", "pairwise"):
            PairRule.of(self).refuse_for(method)
        return PairRule.of(self).is_given or method == "pairwise"


def _refuse_repeats(sites: Sites) -> None:
    if sites.trials.max() > 1 or len(PairFinder(sites.coords).sample(sites.scales.spacing * 1e-6, 1000).first):
        raise InputError(
            "Some sites are repeated, or have several trials. With no nugget they share one latent value, "
            "and the covariance is singular. Use SpatialProbit(nugget=True), and do not fix the nugget at 0."
        )
