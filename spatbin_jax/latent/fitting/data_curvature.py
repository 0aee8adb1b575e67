"""H, the data's curvature in the penalised coefficients, as the spatial parameters move from where it was measured.

The field weakens what the data say of those coefficients. If H did not follow it, the field's variance would come out
too low, as maximum likelihood's does beside restricted likelihood's. Measuring H takes a pass over the blocks, so near
the anchor it is only rescaled, and a quadratic makes up what rescaling misses of -log|H + S| / 2.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatbin_jax.latent.fitting.inverses import inverted

# In each parameter's unit: the steps for first and for second derivatives, and how far those are trusted.
SHORT, _LONG, _TRUSTED = 0.05, 0.12, 0.5


class DataCurvature(NamedTuple):
    measured: np.ndarray
    anchor: np.ndarray  # the spatial parameters at which it was measured
    units: np.ndarray  # a sizeable move in each, away from its nearer limit
    rates: np.ndarray  # (coefficients, spatial): the derivatives of the logarithm of H's diagonal
    slope: np.ndarray  # of the quadratic
    bend: np.ndarray  # its Hessian
    influence: np.ndarray  # how much each parameter changes log|H + S| by, at most, over its unit

    @classmethod
    def held(cls, measured: np.ndarray, anchor: np.ndarray, units: np.ndarray) -> "DataCurvature":
        """One that does not follow the parameters."""
        count = len(anchor)
        zeros = [np.zeros(shape) for shape in ((len(measured), count), count, (count, count), count)]
        return cls(measured, anchor, units, *zeros)

    def at(self, spatial: np.ndarray) -> np.ndarray:
        scale = np.exp(self.rates @ (spatial - self.anchor) / 2)
        return self.measured * np.outer(scale, scale)

    def is_trusted_at(self, spatial: np.ndarray) -> bool:
        return bool(np.all(np.abs((spatial - self.anchor) / self.units) < _TRUSTED))

    def remainder(self, spatial: np.ndarray) -> tuple[float, np.ndarray]:
        """The quadratic and its gradient. It falls away beyond where it is trusted, so that a climb stops there."""
        move = spatial - self.anchor
        beyond = np.maximum(np.abs(move / self.units) - _TRUSTED, 0)
        value = self.slope @ move + move @ self.bend @ move / 2 - self.influence @ beyond**3
        return value, self.slope + self.bend @ move - 3 * self.influence * beyond**2 * np.sign(move) / np.abs(
            self.units
        )

    def bent(
        self, places: list[int], precision: np.ndarray, measure: Callable[[np.ndarray], np.ndarray]
    ) -> "DataCurvature":
        """With the quadratic's Hessian in the parameters at `places`. `measure` gives H after a move in them."""
        bend, steps = np.zeros_like(self.bend), np.diag(self.units)
        rescaled = self._replace(measured=measure(0 * self.anchor))

        def missed(move: np.ndarray) -> float:
            guessed, true = (inverted(one + precision)[1] for one in (rescaled.at(self.anchor + move), measure(move)))
            return guessed - true

        far = {place: missed(_LONG * steps[place]) for place in places}
        for place in places:
            bend[place, place] = 2 * (far[place] / _LONG - missed(SHORT * steps[place]) / SHORT) / (_LONG - SHORT)
        for one, other in itertools.combinations(places, 2):
            both = missed(_LONG * (steps[one] + steps[other]))
            bend[one, other] = bend[other, one] = (both - far[one] - far[other]) / _LONG**2
        return self._replace(bend=bend / np.outer(self.units, self.units)) if np.all(np.isfinite(bend)) else self
