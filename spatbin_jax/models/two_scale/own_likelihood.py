"""The Background's likelihood plus the Grid's pseudolikelihood, as one pure function."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.inference.fit_data import LaidOut, Regression
from spatbin_jax.models.two_scale.grid import GridData, grid_data, two_scale_grid
from spatbin_jax.models.two_scale.layout import Layout, share_among
from spatbin_jax.models.two_scale.parts import background_params


class _Parts(NamedTuple):
    background: LaidOut
    off_grid: Any  # the sites of each part
    on_grid: Any
    near: Any  # the Background around each Grid site
    neighbours: Any  # on the Grid


def _both(params: Mapping[str, Any], rows: Regression, parts: _Parts) -> Array:
    off_grid = jax.tree.map(lambda values: values[parts.off_grid], rows)
    background = parts.background.function(background_params(params), off_grid, parts.background.layout)
    grid = GridData(rows.y[parts.on_grid].astype(jnp.int32), share_among(rows.y, parts.near, jnp), parts.neighbours)
    return background + two_scale_grid(params, grid)


def with_grid(background: LaidOut, layout: Layout, y: np.ndarray) -> LaidOut:
    positions = layout.lattice.cells.positions
    on_grid = layout.on_grid(positions)
    parts = _Parts(
        background=background,
        off_grid=np.flatnonzero(~on_grid),
        on_grid=np.flatnonzero(on_grid),
        near=layout.background_near(positions[on_grid]),
        neighbours=grid_data(layout, y)[0].neighbours,
    )
    return LaidOut(_both, parts)
