"""The mean probability of yes, in which each cell's predictor acts on all the others."""

from dataclasses import replace

import jax
import numpy as np
from scipy import special

from spatbin_jax.models.autologistic.likelihood import AutologisticData, law
from spatbin_jax.models.lattice.gibbs import Graph, Law, burn_in, neighbour_values, new_key, run

_SWEEPS, _SHIFT = 200, 0.05


class SampledMargin:
    """By Gibbs sampling, with the same random numbers each time so that the noise cancels in differences."""

    def __init__(self, association: float, data: AutologisticData, graph: Graph) -> None:
        self.association, self.data, self.graph = association, data, graph

    def average(self, predictor: np.ndarray) -> float:
        return float(self._chances(self._law(predictor)).mean())

    def slopes(self, predictor: np.ndarray) -> np.ndarray:
        # The slope of the total in one cell's predictor equals the slope of that cell's probability when every
        # predictor shifts: both are the covariance of the cell with the total. So one shift gives all slopes.
        centre = self._law(predictor)
        up, down = (self._chances(centre._replace(base=centre.base + side)) for side in (_SHIFT, -_SHIFT))
        slopes = (up - down) / (2 * _SHIFT * len(predictor))
        if self.data.centering == "half":
            return slopes
        mean = special.expit(predictor)
        return slopes - self.association * mean * (1 - mean) * neighbour_values(slopes, self.graph.neighbours, np).sum(
            1
        )

    def _law(self, predictor: np.ndarray) -> Law:
        params = {"beta": np.zeros(0), "association": self.association}
        return jax.device_get(law(params, replace(self.data, offset=predictor)))

    def _chances(self, law: Law) -> np.ndarray:
        rng, cells = np.random.default_rng(0), len(law.base)
        state = rng.integers(2, size=(cells, int(np.clip(30_000 // cells, 1, 256))), dtype=np.int8)
        keys = new_key(rng), new_key(rng)
        settled = run(law, self.graph, state, keys[0], burn_in(law, self.graph, np.zeros(cells), rng))[0]
        return np.asarray(run(law, self.graph, settled, keys[1], _SWEEPS)[1])
