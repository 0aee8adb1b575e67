"""The autologistic's log pseudolikelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.lattice import QUEEN, ROOK, find_lattice
from spatbin_jax.geometry.surfaces import Geometry
from spatbin_jax.inference.arrays import check_coords, regression_arrays
from spatbin_jax.models.lattice.gibbs import Law, neighbour_values
from spatbin_jax.models.lattice.pseudo import log_conditionals
from spatbin_jax.options import check_choice

MOVES = {4: ROOK, 8: QUEEN}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AutologisticData:
    y: Any
    X: Any
    offset: Any
    neighbours: Any  # (cells, 4 or 8); an absent neighbour's index is the number of cells
    centering: str = field(metadata={"static": True})


def check_options(centering: str, neighbors: int) -> None:
    check_choice("centering", centering, ("half", "mean"))
    if neighbors not in tuple(MOVES):
        raise InputError(f"neighbors must be 4 or 8, not {neighbors!r}.")


def autologistic_data(
    y: Any, X: Any, coords: Any, *, centering: str = "half", neighbors: int = 4, offset: Any = None
) -> AutologisticData:
    """The `data` of `autologistic`, from 0/1 responses, a design and the cells' coordinates."""
    check_options(centering, neighbors)
    y, X, offset = regression_arrays(y, X, offset)
    coords = check_coords(coords, len(y))
    near = find_lattice(coords, Geometry.of_bare(coords)).cells.neighbours(MOVES[neighbors])
    return jax.device_put(AutologisticData(y.astype(np.int32), X, offset, near.astype(np.int32), centering))


@jax.jit
def law(params: Mapping[str, Any], data: AutologisticData) -> Law:
    predictor, association = data.X @ params["beta"] + data.offset, params["association"]
    centre = jax.nn.sigmoid(predictor) if data.centering == "mean" else jnp.full_like(predictor, 0.5)
    base = predictor - association * neighbour_values(centre, data.neighbours).sum(axis=1)
    return Law(base, jnp.full(data.neighbours.shape[1], association, predictor.dtype))


@jax.jit
def autologistic_by_site(params: Mapping[str, Any], data: AutologisticData) -> Array:
    """Each cell's log-probability given its neighbours."""
    return log_conditionals(law(params, data), data.y, data.neighbours)


@jax.jit
def autologistic(params: Mapping[str, Any], data: AutologisticData) -> Array:
    """The log pseudolikelihood. `params` has `beta` and `association`."""
    return autologistic_by_site(params, data).sum()
