"""The occupancy likelihood as a pure function for users' own JAX code."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from spatbin_jax.errors import InputError
from spatbin_jax.inference.arrays import checked_sites, regression_arrays
from spatbin_jax.inference.fit_data import LaidOut, Regression
from spatbin_jax.inference.pure import pure, shape_names
from spatbin_jax.inference.structure import DETECTION_OFFSET, SITE, Detection, Structure
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.fitting.own_likelihood import of_blocks
from spatbin_jax.latent.layout.blocks import check_block_options, default_neighbours, in_blocks, unpadded
from spatbin_jax.latent.layout.data import by_unit
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.observations.links import LOGIT
from spatbin_jax.latent.regression import LatentRegression


class OccupancyData(NamedTuple):
    visits: Regression  # its design has the columns of occupancy, and then those of detection
    laid_out: LaidOut


def occupancy_data(
    y: Any,
    X: Any,
    detection: Any,
    coords: Any,
    *,
    site: Any = None,
    trials: Any = None,
    offset: Any = None,
    smoothness: float = 0.5,
    block_size: int | None = None,
    block_neighbors: int | None = None,
) -> OccupancyData:
    """The `data` of `occupancy`. Each array has a row for each visit; `X` and `detection` are the two designs.

    `site` labels each visit's site, which by default is its location. With a size of blocks, it works in blocks.
    """
    check_block_options(block_size, block_neighbors)
    sites = checked_sites(y, X, coords, trials, offset)
    detection = regression_arrays(sites.y, detection, None, sites.trials)[1].astype(sites.X.dtype)
    if site is not None and np.shape(site) != sites.y.shape:
        raise InputError("site must hold one label for each visit.")
    labels = sites.coords if site is None else np.unique(np.asarray(site), return_inverse=True)[1]
    _, first, which = np.unique(labels, axis=0, return_index=True, return_inverse=True)
    which, of_site = which.ravel(), np.column_stack([sites.X, sites.offset, sites.coords])
    if np.any(of_site != of_site[first][which]):
        raise InputError("X, offset and coords must be the same on every visit to a site.")
    both = np.hstack([sites.X, detection])
    structure = Structure(detection=Detection(sites.X.shape[1], both.shape[1]))
    model = LatentRegression.of(LOGIT, Field(smoothness), structure, "iid")
    sites = replace(sites, X=both, inputs={SITE: which, DETECTION_OFFSET: np.zeros_like(sites.offset)})
    data = by_unit(sites, ())
    blocks = unpadded(data)
    if block_size or block_neighbors:
        blocks = in_blocks(data, block_size, block_neighbors or default_neighbours("ep", data, plain=False))
    visits = Regression(sites.y, sites.trials.astype(both.dtype), both, sites.offset)
    return jax.device_put(OccupancyData(visits, of_blocks(model, "ep", blocks, sites)))


@partial(pure, names=lambda params, _: ("beta", "detection", "variance", "range", *shape_names(params)))
def occupancy(params: Params, data: OccupancyData) -> Array:
    """The occupancy model's log-likelihood by expectation propagation; NaN if that does not settle.

    `params` has `beta`, `detection`, `variance` and `range`.
    """
    return data.laid_out.function(params, data.visits, data.laid_out.layout)
