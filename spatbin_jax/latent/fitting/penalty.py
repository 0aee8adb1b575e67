"""The normal prior of the penalised coefficients u, and what integrating them out adds to a log-likelihood.

With H the data's curvature in u, and S the prior's precision, that is -uᵀSu/2 + (log|S| - log|H + S|)/2.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from spatbin_jax.inference.parameters import Space
from spatbin_jax.latent.covariance.groups import Group
from spatbin_jax.latent.covariance.terms import share_of_total
from spatbin_jax.latent.fitting.data_curvature import DataCurvature
from spatbin_jax.latent.fitting.inverses import inverted
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.regression import LatentRegression

_STEP = 1e-5


class _Run(NamedTuple):
    """Coefficients that come in independent sets of one small covariance."""

    places: np.ndarray  # (sets, size)
    covariance: Callable[[Params], np.ndarray]


class Penalty(NamedTuple):
    """At one value of the spatial parameters."""

    precision: np.ndarray  # S
    covariance: np.ndarray  # (H + S)⁻¹
    log_volume: float  # (log|S| - log|H + S|) / 2

    @property
    def informed(self) -> np.ndarray:
        """Each coefficient's effective degrees of freedom."""
        return 1 - np.einsum("ij,ij->i", self.covariance, self.precision)


def _of_smooth(name: str, params: Params) -> np.ndarray:
    return np.array([[params[name]]])


def _of_group(group: Group, averaged: tuple[str, ...], params: Params) -> np.ndarray:
    return group.level_covariance(params) * share_of_total(params, averaged)


class Penaliser:
    """The smooths' coefficients come first, and then each penalised group's, level by level."""

    def __init__(self, model: LatentRegression, space: Space) -> None:
        shapes = [(one.stop - one.start, 1) for one in model.smooths]
        shapes += [(one.sets, one.size // one.sets) for one in model.effect_groups]
        covariances: list[Callable[[Params], np.ndarray]] = [
            partial(_of_smooth, one.parameter) for one in model.smooths
        ]
        covariances += [partial(_of_group, one, model.link.averaged) for one in model.effect_groups]
        self.space, self.size, self.runs = space, 0, []
        self._last: tuple[np.ndarray, tuple[np.ndarray, float]] | None = None
        for shape, covariance in zip(shapes, covariances, strict=True):
            self.runs.append(_Run(self.size + np.arange(shape[0] * shape[1]).reshape(shape), covariance))
            self.size += shape[0] * shape[1]
        own = {one.parameter for one in model.smooths}.union(*(one.domains for one in model.effect_groups))
        own |= set(model.link.averaged) if model.penalised_groups else set()
        self.moving = [place for place, one in enumerate(space.spatial) if one.name in own and not one.fixed]

    def _covariances(self, spatial: np.ndarray) -> list[np.ndarray]:
        params = {one.name: one.natural(value) for one, value in zip(self.space.spatial, spatial, strict=True)}
        return [run.covariance(params) for run in self.runs]

    def precision(self, spatial: np.ndarray) -> tuple[np.ndarray, float]:
        """S, and its log-determinant."""
        precision, log_determinant = np.zeros((self.size, self.size)), 0.0
        for run, covariance in zip(self.runs, self._covariances(spatial), strict=True):
            precision[run.places[:, :, None], run.places[:, None]] = np.linalg.inv(covariance)
            log_determinant -= len(run.places) * np.linalg.slogdet(covariance)[1]
        return precision, log_determinant

    def at(self, spatial: np.ndarray, curvature: DataCurvature) -> Penalty:
        precision, log_determinant = self.precision(spatial)
        matrix = curvature.at(spatial) + precision
        # A search asks for one point's value, gradient and curvature in turn.
        if self._last is None or not np.array_equal(self._last[0], matrix):
            self._last = matrix, inverted(matrix)
        inverse, half_log_det = self._last[1]
        log_volume = log_determinant / 2 - half_log_det + curvature.remainder(spatial)[0]
        return Penalty(precision, inverse, log_volume)

    def gradient(self, spatial: np.ndarray, u: np.ndarray, penalty: Penalty, curvature: DataCurvature) -> np.ndarray:
        """Of all that the prior adds, in the spatial parameters."""
        slopes = []
        for run, covariance in zip(self.runs, self._covariances(spatial), strict=True):
            sets, inverse = u[run.places], np.linalg.inv(covariance)
            moment = sets.T @ sets + penalty.covariance[run.places[:, :, None], run.places[:, None]].sum(axis=0)
            slopes.append(inverse @ (moment - len(sets) * covariance) @ inverse / 2)
        found = np.zeros(len(spatial))
        for place in self.moving:
            step = _STEP * (np.arange(len(spatial)) == place)
            changes = zip(slopes, self._covariances(spatial + step), self._covariances(spatial - step), strict=True)
            found[place] = sum(np.sum(slope * (above - below)) for slope, above, below in changes) / (2 * _STEP)
        return found - penalty.informed @ curvature.rates / 2 + curvature.remainder(spatial)[1]

    def information(self, spatial: np.ndarray, u: np.ndarray, curvature: DataCurvature) -> np.ndarray:
        """Minus the Hessian of all that the prior adds, in u and then the spatial parameters."""
        size, here = self.size, self.at(spatial, curvature)
        found, gradient = np.zeros((size + len(spatial),) * 2), self.gradient(spatial, u, here, curvature)
        found[:size, :size] = here.precision
        for place in sorted({*self.moving, *np.flatnonzero(curvature.rates.any(axis=0)).tolist()}):
            moved = spatial + _STEP * (np.arange(len(spatial)) == place)
            there = self.at(moved, curvature)
            found[:size, size + place] = found[size + place, :size] = (there.precision - here.precision) @ u / _STEP
            found[size:, size + place] = (gradient - self.gradient(moved, u, there, curvature)) / _STEP
        found[size:, size:] = (found[size:, size:] + found[size:, size:].T) / 2
        return found
