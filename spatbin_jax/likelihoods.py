"""Each model's log-likelihood as a pure function `f(params, data)`, and the helpers that build `data`.

`params` is a dict with the coefficients as `beta` and the spatial parameters under their names in
`Fit.spatial`. The functions work under `jit`, `grad`, `hessian` and `vmap`, in the dtype of their data.
"""

from spatbin_jax.geometry.distances import positions, spatial_order
from spatbin_jax.geometry.pairs import Pairs, find_pairs
from spatbin_jax.models.cross_ratio.likelihood import cross_ratio, cross_ratio_by_site, cross_ratio_data

__all__ = [
    "Pairs",
    "cross_ratio",
    "cross_ratio_by_site",
    "cross_ratio_data",
    "find_pairs",
    "positions",
    "spatial_order",
]
