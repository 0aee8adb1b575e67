"""The regression part that the models share: starting values and intervals for the mean."""

from collections.abc import Callable

import numpy as np
from scipy import special

from spatbin_jax.models.base import Estimate, Prediction, Sites


def independence_logit(sites: Sites) -> np.ndarray:
    """Coefficients of the ordinary logistic regression, by Newton's method with step halving."""

    def deviance(predictor: np.ndarray) -> float:
        return float(sites.trials @ np.logaddexp(0, predictor) - sites.y @ predictor)

    # Starting where the coefficients cancel the offset keeps a large one from saturating every probability.
    beta = -np.linalg.solve(sites.X.T @ sites.X, sites.X.T @ sites.offset)
    predictor = sites.predictor(beta)
    current = deviance(predictor)
    for _ in range(30):
        mean = special.expit(predictor)
        score = sites.X.T @ (sites.y - sites.trials * mean)
        weight = sites.trials * np.maximum(mean * (1 - mean), 1e-10)
        step = np.linalg.solve((sites.X.T * weight) @ sites.X, score)
        if score @ step < 1e-6:
            break
        while (trial := deviance(predictor := sites.predictor(beta + step))) > current and np.any(
            beta + step != beta
        ):
            step /= 2
        beta, current = beta + step, trial
    return beta


def critical_value(level: float, df: float) -> float:
    tail = (1 + level) / 2
    return float(special.ndtri(tail) if np.isinf(df) else special.stdtrit(df, tail))


def linear_error(estimate: Estimate, X: np.ndarray) -> np.ndarray:
    """The standard error of X @ beta."""
    terms = X.shape[1]
    return np.sqrt(np.einsum("ij,ij->i", X @ estimate.uncertainty.covariance[:terms, :terms], X))


def marginal_prediction(
    estimate: Estimate, new: Sites, level: float, inverse_link: Callable[[np.ndarray], np.ndarray]
) -> Prediction:
    """For models whose coefficients give the marginal probability directly."""
    predictor = new.predictor(estimate.params["beta"])
    margin = critical_value(level, estimate.uncertainty.df) * linear_error(estimate, new.X)
    return Prediction(*(inverse_link(predictor + side) for side in (0, -margin, margin)))
