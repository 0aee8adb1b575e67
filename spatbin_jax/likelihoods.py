"""Each model's log-likelihood as a pure function `f(params, data)`, and the helpers that build `data`.

`params` is a dict with the coefficients as `beta` and the spatial parameters under their names in
`Fit.spatial`. The functions work under `jit`, `grad`, `hessian` and `vmap`, in the wider precision of `params` and
the design.
"""

from collections.abc import Mapping
from typing import Any

from spatbin_jax.geometry.distances import spatial_order
from spatbin_jax.geometry.pairs import Pairs, find_pairs
from spatbin_jax.geometry.surfaces import positions
from spatbin_jax.inference.pure import pure, shape_names
from spatbin_jax.latent.approximations import genz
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
from spatbin_jax.models.autologistic import likelihood as lattice
from spatbin_jax.models.autologistic.likelihood import autologistic_data
from spatbin_jax.models.cross_ratio import likelihood as ratios
from spatbin_jax.models.cross_ratio.likelihood import cross_ratio_data
from spatbin_jax.models.max_stable import data as knots
from spatbin_jax.models.max_stable import exact
from spatbin_jax.models.max_stable import pairwise as knot_pairs
from spatbin_jax.models.max_stable.data import max_stable_data
from spatbin_jax.models.max_stable.exact import max_stable_exact_data
from spatbin_jax.models.max_stable.pairwise import max_stable_pairwise_data
from spatbin_jax.models.occupancy.likelihood import occupancy, occupancy_data
from spatbin_jax.models.probit import pairwise as probit_pairs
from spatbin_jax.models.probit.pairwise import probit_pairwise_data
from spatbin_jax.models.two_scale import grid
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

_AUTOLOGISTIC = ("beta", "association")
_MAX_STABLE = ("beta", "alpha", "bandwidth", "shape")


def _cross_ratio_names(params: Mapping[str, Any], data: ratios.CrossRatioData) -> tuple[str, ...]:
    return ("beta", "alpha") if data.decay == "inverse" else ("beta", "alpha", "range")


def _probit_names(params: Mapping[str, Any], data: Any) -> tuple[str, ...]:
    return "beta", "range", "nugget", *shape_names(params)


def _grid_names(params: Mapping[str, Any], data: Any) -> tuple[str, ...]:
    return ("alpha", "beta_x", "beta_y") if "beta_x" in params or "beta_y" in params else ("alpha", "beta")


# Fits call these functions too, with parameters that need no checking.
autologistic = pure(lattice.autologistic, lambda *_: _AUTOLOGISTIC)
autologistic_by_site = pure(lattice.autologistic_by_site, lambda *_: _AUTOLOGISTIC)
cross_ratio = pure(ratios.cross_ratio, _cross_ratio_names)
cross_ratio_by_site = pure(ratios.cross_ratio_by_site, _cross_ratio_names)
max_stable_conditional = pure(knots.max_stable_conditional, lambda *_: (*_MAX_STABLE, "log_effects"))
max_stable_exact = pure(exact.max_stable_exact, lambda *_: _MAX_STABLE)
max_stable_pairwise = pure(knot_pairs.max_stable_pairwise, lambda *_: _MAX_STABLE)
max_stable_pairwise_by_site = pure(knot_pairs.max_stable_pairwise_by_site, lambda *_: _MAX_STABLE)
probit_genz = pure(genz.probit_genz, _probit_names)
probit_pairwise = pure(probit_pairs.probit_pairwise, _probit_names)
probit_pairwise_by_site = pure(probit_pairs.probit_pairwise_by_site, _probit_names)
two_scale_grid = pure(grid.two_scale_grid, _grid_names)
two_scale_grid_by_site = pure(grid.two_scale_grid_by_site, _grid_names)
