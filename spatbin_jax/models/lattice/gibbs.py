"""A chequerboard Gibbs sampler for binary Markov random fields."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.errors import ConvergenceWarning, warn
from spatbin_jax.geometry.lattice import Cells
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.devices import bucket

# Standard errors come from simulated scores for up to this many cells.
SIMULATED_UP_TO = 10_000

_ROUND, _MOST_SWEEPS = 10, 1000


class Graph(NamedTuple):
    neighbours: np.ndarray  # (cells, moves); an absent neighbour's index is the number of cells
    colours: tuple[np.ndarray, ...]  # the cells to update, in groups with no two neighbours
    parity: np.ndarray


def graph(cells: Cells, moves: tuple[tuple[int, int], ...], free: Any = True) -> Graph:
    x, y = (cells.positions % 2).T
    colour = (x + y) % 2 if len(moves) == 4 else x + 2 * y
    groups = (np.flatnonzero((colour == one) & free).astype(np.int32) for one in range(4))
    return Graph(cells.neighbours(moves).astype(np.int32), tuple(group for group in groups if len(group)), (x + y) % 2)


class Law(NamedTuple):
    """logit P(yᵢ = 1 | the rest) = baseᵢ + Σ coupling × the neighbours' responses."""

    base: Any  # (cells,), or (cells, chains)
    coupling: Any  # (moves,)


def neighbour_values(values: Any, neighbours: Any, xp: Any = jnp) -> Any:
    """(cells, moves, ...) values, zero for absent neighbours."""
    return xp.concatenate([values, xp.zeros_like(values[:1])])[neighbours]


def run(law: Law, graph: Graph, state: Any, key: Any, sweeps: int, coupled: bool = False) -> tuple[Array, Array]:
    """Advance (cells, chains) responses; and give each cell's mean conditional probability on the way.

    Coupled chains share their random numbers.
    """
    # Groups are padded to one size, so that similar data share compiled code. Updates past the last cell are dropped.
    size = max(bucket(max(map(len, graph.colours))), 32)
    groups = tuple(np.r_[one, len(state) + 1 + np.arange(size - len(one))].astype(np.int32) for one in graph.colours)
    return _run(law, graph._replace(colours=groups), state, key, sweeps, coupled)


@partial(jax.jit, static_argnums=5)
def _run(law: Law, graph: Graph, state: Array, key: Array, sweeps: int, coupled: bool) -> tuple[Array, Array]:
    base, dtype = law.base.reshape(len(state), -1), law.base.dtype

    def logit(state: Array, cells: Any) -> Array:
        near = graph.neighbours[cells].T
        return base[cells] + sum(weight * state[one] for weight, one in zip(law.coupling, near, strict=True))

    def sweep(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, total = carry
        uniform = jax.random.uniform(
            jax.random.fold_in(key, index), (len(base), 1 if coupled else state.shape[1]), jnp.float32
        )
        for cells in graph.colours:
            chance = jax.nn.sigmoid(logit(state, cells))
            state = state.at[cells].set((uniform[cells] < chance).astype(state.dtype), unique_indices=True, mode="drop")
            total = total.at[cells].add(chance.mean(axis=1), unique_indices=True, mode="drop")
        return state, total

    padded = jnp.pad(state.astype(jnp.int8), ((0, 1), (0, 0)))
    padded, total = lax.fori_loop(0, sweeps, sweep, (padded, jnp.zeros(len(base), dtype)))
    return padded[:-1], total / sweeps


def new_key(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)


def sweeps_to_forget(law: Law, graph: Graph, known: np.ndarray, rng: np.random.Generator) -> int | None:
    """Twice the sweeps after which coupled chains from opposite extremes agree; None if they never do."""
    extreme = graph.parity if np.sum(law.coupling) < 0 else np.zeros_like(graph.parity)
    state = np.column_stack([known, known]).astype(np.int8)
    for cells in graph.colours:
        state[cells] = np.column_stack([extreme[cells], 1 - extreme[cells]])
    typical = law._replace(base=law.base.reshape(len(known), -1).mean(axis=1))
    for sweeps in range(_ROUND, _MOST_SWEEPS + 1, _ROUND):
        progress.report(f"Gibbs sampler: sweep {sweeps}")
        state = np.asarray(run(typical, graph, state, new_key(rng), _ROUND, coupled=True)[0])
        if np.sum(state[:, 0] != state[:, 1]) <= sum(map(len, graph.colours)) // 1000:
            return max(2 * sweeps, 50)
    return None


def burn_in(law: Law, graph: Graph, known: np.ndarray, rng: np.random.Generator) -> int:
    sweeps = sweeps_to_forget(law, graph, known, rng)
    if sweeps is None:
        warn(
            f"The association is so strong that the Gibbs sampler remembers its start after {_MOST_SWEEPS:,} sweeps, "
            "so its draws are not from the model. SpatialLogit describes large patches better.",
            ConvergenceWarning,
        )
    return sweeps or _MOST_SWEEPS


def sample(law: Law, graph: Graph, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, cells) independent draws, each from a chain of its own."""
    size = len(graph.parity)
    sweeps, start = burn_in(law, graph, np.zeros(size), rng), rng.integers(2, size=(size, count), dtype=np.int8)
    return np.asarray(run(law, graph, start, new_key(rng), sweeps)[0]).T.astype(int)
