"""The Grid given the Background: its law, its pseudolikelihood and their fit."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.geometry.lattice import ROOK, Cells
from spatbin_jax.inference.composite import Composite, composite_uncertainty
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.uncertainty import Uncertainty
from spatbin_jax.models.lattice.gibbs import SIMULATED_UP_TO, Law, graph, sample
from spatbin_jax.models.lattice.pseudo import log_conditionals, runaway
from spatbin_jax.models.two_scale.layout import Layout


class GridData(NamedTuple):
    y: Any
    share: Any  # V, the share of yes in the Background around each Grid cell
    neighbours: Any


def grid_law(params: Mapping[str, Any], share: Any, xp: Any = jnp) -> Law:
    """With one β a direction, the two add up to the single β of the same strength."""
    by_direction = "beta_x" in params or "beta_y" in params
    along_x, along_y = (params["beta_x"], params["beta_y"]) if by_direction else 2 * [params["beta"] / 2]
    base = params["alpha"] * (share - 0.5) - (along_x + along_y) / 2
    return Law(base, xp.asarray([along_x, along_x, along_y, along_y], base.dtype) / 2)


@jax.jit
def two_scale_grid_by_site(params: Mapping[str, Any], data: GridData) -> Array:
    """Each Grid cell's log-probability given its Grid neighbours and the Background."""
    return log_conditionals(grid_law(params, data.share), data.y, data.neighbours)


@jax.jit
def two_scale_grid(params: Mapping[str, Any], data: GridData) -> Array:
    """The Grid's log pseudolikelihood. `params` has `alpha`, and `beta` or both `beta_x` and `beta_y`."""
    return two_scale_grid_by_site(params, data).sum()


def grid_data(layout: Layout, y: np.ndarray) -> tuple[GridData, Cells]:
    on_grid = layout.on_grid(layout.lattice.cells.positions)
    positions = layout.lattice.cells.positions[on_grid]
    cells = Cells(layout.coarse(positions))
    share = layout.background_share(y, positions)
    return GridData(y[on_grid].astype(np.int32), share, cells.neighbours(ROOK).astype(np.int32)), cells


def estimate_grid(
    layout: Layout, y: np.ndarray, names: list[str], settings: Settings
) -> tuple[Space, Optimum, Uncertainty]:
    (data, cells), rng = grid_data(layout, y), np.random.default_rng(settings.seed)
    space = settings.space(0, tuple(Parameter(name, 0.0, -60.0, 60.0) for name in names))

    def simulate(params: dict[str, Any], count: int) -> Iterator[Any]:
        draws = sample(grid_law(params, data.share, np), graph(cells, ROOK), count, rng)
        return (data._replace(y=draw.astype(np.int32)) for draw in draws)

    coords = (cells.positions * layout.spacing * layout.lattice.step).astype(float)
    composite = Composite(space, two_scale_grid, two_scale_grid_by_site, data, coords, simulate)
    optimum = runaway(settings.maximise(composite.objective(), space, settings.start(space.start(np.zeros(0)))), space)
    errors = "naive" if optimum.failure else settings.errors("simulation" if len(cells) <= SIMULATED_UP_TO else "hac")
    return space, optimum, composite_uncertainty(composite, optimum, errors, settings.replicates)
