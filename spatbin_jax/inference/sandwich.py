"""The sandwich covariance H⁻¹ J H⁻¹, where H is minus the Hessian and J the variance of the score."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.uncertainty import Uncertainty


class Sandwich(NamedTuple):
    covariance: Any
    penalty: Any  # tr(J H⁻¹), which takes the place of the number of parameters in an information criterion


def sandwich(inverse_hessian: Any, variability: Any) -> Sandwich:
    """From H⁻¹ and J, in NumPy or in JAX."""
    return Sandwich(inverse_hessian @ variability @ inverse_hessian, (variability @ inverse_hessian).trace())


def with_sandwich(
    naive: Uncertainty, space: Space, variability: np.ndarray, df: float, description: str
) -> Uncertainty:
    """A fit's uncertainty by the sandwich, from `naive`, which is that by the inverse Hessian."""
    covariance, penalty = sandwich(naive.covariance, np.where(np.outer(space.free, space.free), variability, 0))
    covariance = keep_undetermined_wide(covariance, naive)
    return replace(naive, covariance=covariance, description=description, df=df, effective_parameters=float(penalty))


def keep_undetermined_wide(covariance: np.ndarray, naive: Uncertainty) -> np.ndarray:
    """Where the likelihood is flat in a parameter its scores hardly vary, which must not pass for precision."""
    covariance, flat = covariance.copy(), naive.undetermined
    covariance[flat, flat] = np.maximum(covariance[flat, flat], naive.covariance[flat, flat])
    return covariance
