"""The covariance of an estimate, including where a parameter lies on a limit or the data leave it flat."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space

LEAST_DF = 4.0


@dataclass(frozen=True)
class Uncertainty:
    """On the working scales."""

    covariance: np.ndarray
    centre: np.ndarray  # of the intervals: the estimate, less its bias where that was estimated
    undetermined: np.ndarray  # which parameters the data say nothing about
    method: str
    description: str
    df: float = np.inf
    effective_parameters: float = np.nan
    intervals: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # found otherwise, in natural units
    # (directions, terms, terms): how the coefficients' covariance changes for one standard error of the spatial
    # parameters, along each of their uncorrelated directions.
    sensitivity: np.ndarray | None = None
    recentring: np.ndarray | None = None  # the change in it on moving the spatial parameters to their `centre`
    draws: np.ndarray | None = None  # (chains, draws, parameters) from a posterior, whose quantiles are the intervals

    def errors_of(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scale of the t interval for each of contrasts @ beta, and its degrees of freedom by Satterthwaite."""

        def along(matrix: np.ndarray) -> np.ndarray:
            return np.einsum("ij,ij->i", contrasts @ matrix, contrasts)

        n_coefficients = contrasts.shape[1]
        variance, df = along(self.covariance[:n_coefficients, :n_coefficients]), np.full(len(contrasts), self.df)
        if self.sensitivity is not None:
            doubt = sum((along(change) / np.maximum(variance, 1e-300)) ** 2 for change in self.sensitivity)
            df = np.maximum(2 / np.maximum(doubt, 1e-6), LEAST_DF)
        if self.recentring is not None:
            variance = variance * np.exp(np.clip(along(self.recentring) / np.maximum(variance, 1e-300), 0, 1))
        return np.sqrt(variance), df

    def averaged_covariance(self, n_coefficients: int) -> np.ndarray:
        """The coefficients' covariance, grown to that of the t distributions of `errors_of`.

        A normal of that variance has very nearly the same 95% interval.
        """
        covariance = self.covariance[:n_coefficients, :n_coefficients]
        if self.sensitivity is None or self.recentring is None or not np.all(np.isfinite(covariance)):
            return covariance
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(values.clip(0))
        whitener = np.linalg.pinv(root)
        values, vectors = np.linalg.eigh(whitener @ self.recentring @ whitener.T)
        recentred = root @ (vectors * np.exp(values.clip(0, 1) / 2) @ vectors.T)
        changes = whitener @ self.sensitivity @ whitener.T
        doubts, vectors = np.linalg.eigh(np.sum(changes @ changes, axis=0))
        root = recentred @ vectors / np.sqrt(1 - doubts.clip(0, 2 / LEAST_DF))
        return root @ root.T


def _to_set_aside(direction: np.ndarray, bounded: np.ndarray, on_limit: np.ndarray) -> int:
    """Which parameter to call undetermined, when the likelihood is flat along this direction.

    It is the one that moves most along it. A spatial parameter counts about ten times as much as a coefficient, and
    one that is on a limit ten times more, so that the coefficients keep their standard errors if they can.
    """
    preference = 1 + 10 * bounded + 100 * on_limit
    return int(np.argmax(np.abs(direction) * preference))


def inverse_information(optimum: Optimum, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """H⁻¹, with zeros for fixed parameters, and which parameters are undetermined.

    An undetermined parameter gets its whole search interval as its standard error.
    """
    lower, upper = space.bounds
    box, width = Box(lower, upper), upper - lower
    touching = box.touching(optimum.theta)
    information = np.where(np.outer(box.free, box.free), optimum.information, 0)
    if not np.all(np.isfinite(information)):
        return np.diag(np.where(box.free, width**2, 0)), box.free
    # On a limit the likelihood falls linearly; this curvature puts the 95% limit where it has fallen by 1.92.
    information += np.diag(np.where(touching, optimum.gradient / 0.98, 0) ** 2)
    diagonal = np.diag(information)
    alone = 1 / np.maximum(diagonal, 1e-300)
    joint, inverse = box.free.copy(), np.zeros_like(information)
    while joint.any():
        block = np.ix_(joint, joint)
        scale = np.outer(*2 * [np.sqrt(np.maximum(np.abs(diagonal[joint]), 1e-150))])
        values, vectors = np.linalg.eigh(information[block] / scale)
        if values[0] > 1e-12:
            inverse[block] = (vectors / values) @ vectors.T / scale
            break
        flattest = _to_set_aside(vectors[:, 0], bounded=box.bounded[joint], on_limit=touching[joint])
        joint[np.flatnonzero(joint)[flattest]] = False
    variance = np.where(joint, np.diag(inverse), np.where(touching, alone, np.inf))
    undetermined = box.free & (variance >= width**2)
    if (flat := joint & undetermined & box.bounded).any():
        # Along a flat ridge the coefficients can follow such a parameter only as far as its limits.
        wanted = np.where(box.bounded, np.minimum(variance, width**2), np.nan)
        limited = information + np.diag(np.where(flat, 1 / np.where(flat, width, 1) ** 2, 0))
        inverse[block] = np.linalg.inv(limited[block] / scale) / scale
        # Scaling a row and its column keeps the matrix positive definite.
        stretch = np.where(joint & box.bounded, np.sqrt(wanted / np.where(joint, np.diag(inverse), 1)), 1)
        inverse *= np.outer(stretch, stretch)
    aside = np.where(box.free & ~joint, np.minimum(variance, width**2), 0)
    return inverse + np.diag(aside), undetermined


def from_curvature(optimum: Optimum, space: Space, description: str = "inverse Hessian") -> Uncertainty:
    covariance, undetermined = inverse_information(optimum, space)
    return Uncertainty(covariance, optimum.theta, undetermined, "hessian", description, np.inf, space.free.sum())
