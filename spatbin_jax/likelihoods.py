"""Each model's log-likelihood as a pure function `f(params, data)`, and the helpers that build `data`.

`params` is a dict with the coefficients as `beta` and the spatial parameters under their names in
`Fit.spatial`. The functions work under `jit`, `grad`, `hessian` and `vmap`, in the dtype of their data.
"""

from spatbin_jax.geometry.distances import spatial_order
from spatbin_jax.geometry.pairs import Pairs, find_pairs
from spatbin_jax.geometry.surfaces import positions
from spatbin_jax.latent.approximations.genz import probit_genz
from spatbin_jax.latent.likelihoods import (
    blocks_data,
    latent_data,
    logit_blocks,
    logit_ep,
    logit_laplace,
    probit_blocks,
    probit_ep,
    probit_genz_data,
)
from spatbin_jax.models.autologistic.likelihood import autologistic, autologistic_by_site, autologistic_data
from spatbin_jax.models.cross_ratio.likelihood import cross_ratio, cross_ratio_by_site, cross_ratio_data
from spatbin_jax.models.max_stable.data import max_stable_conditional, max_stable_data
from spatbin_jax.models.max_stable.exact import max_stable_exact, max_stable_exact_data
from spatbin_jax.models.max_stable.pairwise import (
    max_stable_pairwise,
    max_stable_pairwise_by_site,
    max_stable_pairwise_data,
)
from spatbin_jax.models.occupancy.likelihood import occupancy, occupancy_data
from spatbin_jax.models.probit.pairwise import probit_pairwise, probit_pairwise_by_site, probit_pairwise_data
from spatbin_jax.models.two_scale.grid import two_scale_grid, two_scale_grid_by_site
from spatbin_jax.models.two_scale.model import two_scale_grid_data
from spatbin_jax.numerics.extremes import gev_probability, log_positive_stable
from spatbin_jax.numerics.matern import matern

__all__ = [
    "Pairs",
    "autologistic",
    "autologistic_by_site",
    "autologistic_data",
    "blocks_data",
    "cross_ratio",
    "cross_ratio_by_site",
    "cross_ratio_data",
    "find_pairs",
    "gev_probability",
    "latent_data",
    "log_positive_stable",
    "logit_blocks",
    "logit_ep",
    "logit_laplace",
    "matern",
    "max_stable_conditional",
    "max_stable_data",
    "max_stable_exact",
    "max_stable_exact_data",
    "max_stable_pairwise",
    "max_stable_pairwise_by_site",
    "max_stable_pairwise_data",
    "occupancy",
    "occupancy_data",
    "positions",
    "probit_blocks",
    "probit_ep",
    "probit_genz",
    "probit_genz_data",
    "probit_pairwise",
    "probit_pairwise_by_site",
    "probit_pairwise_data",
    "spatial_order",
    "two_scale_grid",
    "two_scale_grid_by_site",
    "two_scale_grid_data",
]
