"""Pseudolikelihood: the product of each cell's probability given its neighbours."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array
from scipy import special

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.lattice import Cells, Lattice, find_lattice
from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.estimate import Prediction
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.uncertainty import inverse_information
from spatbin_jax.models.lattice.gibbs import Law, burn_in, graph, neighbour_values, new_key, run
from spatbin_jax.numerics.logistic import log_sigmoid


def lattice_of(sites: Sites) -> Lattice:
    if sites.trials.max() > 1:
        raise InputError("A lattice model takes one yes or no a cell. For trials, use SpatialLogit or SpatialProbit.")
    return find_lattice(sites.coords, sites.geometry)


def log_conditionals(law: Law, y: Array, neighbours: Array) -> Array:
    logit = law.base + neighbour_values(y, neighbours).astype(law.base.dtype) @ law.coupling
    return log_sigmoid((2 * y - 1) * logit)


def predict_cells(
    law_at: Callable[[np.ndarray], Law],
    theta: np.ndarray,
    covariance: np.ndarray,
    cells: Cells,
    moves: tuple[tuple[int, int], ...],
    known: np.ndarray,
    critical: float,
) -> Prediction:
    """The probability of yes in every cell, given the `known` responses of the first cells.

    A known cell gets its probability given the others. The interval is the delta method's on the logit scale.
    """
    rng, free = np.random.default_rng(0), np.arange(len(cells)) >= len(known)
    layout, start, law = graph(cells, moves, free), np.pad(known, (0, len(cells) - len(known))), law_at(theta)
    chains = law.base.shape[1] if law.base.ndim == 2 else int(np.clip(100_000 // len(cells), 2, 128))
    state = np.where(free[:, None], rng.integers(2, size=(len(cells), chains)), start[:, None]).astype(np.int8)
    sweeps, keys = burn_in(law, layout, start, rng) if free.any() else 0, (new_key(rng), new_key(rng))

    def logit_at(law: Law) -> np.ndarray:
        # The same random numbers at every parameter value make the noise cancel in differences.
        settled: Any = state[:, :1]
        average: Any = 0
        if free.any():
            settled, average = run(law, layout, run(law, layout, state, keys[0], sweeps)[0], keys[1], 200)
        near = neighbour_values(np.asarray(settled), layout.neighbours, np)
        given = special.expit(law.base.reshape(len(cells), -1) + np.einsum("imc,m->ic", near, law.coupling))
        return special.logit(np.clip(np.where(free, average, given.mean(axis=1)), 1e-15, 1 - 1e-15))

    centre, (values, vectors) = logit_at(law), np.linalg.eigh(covariance)
    shifts = (vectors * np.sqrt(np.maximum(values, 0))).T if critical > 1e-9 else ()
    variance = sum(((logit_at(law_at(theta + shift)) - logit_at(law_at(theta - shift))) / 2) ** 2 for shift in shifts)
    return Prediction(*(special.expit(centre + side * critical * np.sqrt(variance)) for side in (0, -1, 1)))


def runaway(optimum: Optimum, space: Space) -> Optimum:
    """Record a failure if the neighbours predict the responses perfectly: the optimiser then stops on a plateau."""
    flat = inverse_information(optimum, space)[1] | Box(*space.bounds).touching(optimum.theta)
    names = [one.name for one, lost in zip(space.spatial, flat[space.coefficients :], strict=True) if lost]
    if optimum.failure or not names:
        return optimum
    failure = (
        f"There is no finite estimate of {' or '.join(names)}: the neighbours predict some responses perfectly, "
        "or do not vary. Use more cells, or hold it with `fixed`."
    )
    return replace(optimum, failure=failure)
