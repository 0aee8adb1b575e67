"""The regression part that the models share: starting values and intervals for the mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from spatbin_jax.inference.estimate import Estimate, Prediction
from spatbin_jax.inference.sites import Sites


def _logit_terms(signed: np.ndarray) -> tuple[np.ndarray, ...]:
    miss = special.expit(-signed)
    return -np.logaddexp(0, -signed), miss, miss * (1 - miss)


def _probit_terms(signed: np.ndarray) -> tuple[np.ndarray, ...]:
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-signed / np.sqrt(2))
    return special.log_ndtr(signed), hazard, hazard * (signed + hazard)


class Outcomes(NamedTuple):
    """Each row's successes and its failures, as separate entries, leaving out those with a count of zero."""

    row: np.ndarray
    sign: np.ndarray
    times: np.ndarray
    constant: float  # the logarithm of the binomial coefficients


def outcomes(y: np.ndarray, trials: np.ndarray) -> Outcomes:
    counts = np.column_stack([trials - y, y])
    row, side = np.nonzero(counts)
    mixed = (y != 0) & (y != trials)
    y, trials = y[mixed], trials[mixed]
    constant = np.sum(special.gammaln(trials + 1) - special.gammaln(y + 1) - special.gammaln(trials - y + 1))
    return Outcomes(row, 2.0 * side - 1, counts[row, side], float(constant))


class Independence(NamedTuple):
    beta: np.ndarray
    loglik: float


def _cross_products(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Xᵀ diag(weights) X, in chunks that fit the cache, and in the symmetric form that BLAS does in half the time."""
    total, roots, step = np.zeros((X.shape[1], X.shape[1])), np.sqrt(weights), 2048
    for start in range(0, len(X), step):
        part = X[start : start + step] * roots[start : start + step, None]
        total += part.T @ part
    return total


def independence_fit(sites: Sites, link: str = "logit", penalised: int = 0) -> Independence:
    """The ordinary logit or probit regression, by Newton's method with step halving.

    The last `penalised` coefficients get standard normal priors.
    """
    ridge = 1.0 * (np.arange(sites.X.shape[1]) >= sites.X.shape[1] - penalised)
    terms = {"logit": _logit_terms, "probit": _probit_terms}[link]
    row, sign, times, constant = outcomes(sites.y, sites.trials)
    X, offset = (
        (sites.X, sites.offset) if np.array_equal(row, np.arange(len(sites))) else (sites.X[row], sites.offset[row])
    )
    # Starting where the coefficients cancel the offset keeps a large one from saturating every probability.
    beta = -np.linalg.solve(X.T @ X + np.diag(ridge), X.T @ offset) if offset.any() else np.zeros(X.shape[1])
    logs, slopes, curvatures = terms(sign * (X @ beta + offset))
    for _ in range(30):
        score, current = X.T @ (sign * times * slopes) - ridge * beta, times @ logs - ridge @ beta**2 / 2
        step = np.linalg.solve(_cross_products(X, times * np.maximum(curvatures, 1e-10)) + np.diag(ridge), score)
        if score @ step < 1e-6:
            break
        for _ in range(60):
            logs, slopes, curvatures = terms(sign * (X @ (beta + step) + offset))
            if times @ logs - ridge @ (beta + step) ** 2 / 2 >= current:
                break
            step /= 2
        beta = beta + step
    return Independence(beta, float(times @ logs) + constant)


def critical_value(level: float, df: Any) -> Any:
    return special.stdtrit(df, (1 + level) / 2)


def linear_margin(estimate: Estimate, X: np.ndarray, level: float) -> np.ndarray:
    """Half the width of the interval for X @ beta."""
    error, df = estimate.uncertainty.errors_of(X)
    return critical_value(level, df) * error


def marginal_prediction(
    estimate: Estimate, new: Sites, level: float, inverse_link: Callable[[np.ndarray], np.ndarray]
) -> Prediction:
    """For models whose coefficients give the marginal probability directly."""
    predictor = new.predictor(estimate.params["beta"])
    margin = linear_margin(estimate, new.X, level)
    return Prediction(*(inverse_link(predictor + side) for side in (0, -margin, margin)))


class Pointwise(NamedTuple):
    """The `Margin` of a model in which a site's marginal probability rests on its own predictor alone."""

    # Of the predictor. That of a latent model also takes a variance by which the predictor is uncertain.
    probability: Callable[..., np.ndarray]
    weights: np.ndarray

    def average(self, predictor: np.ndarray) -> float:
        return float(np.average(self.probability(predictor), weights=self.weights))

    def slopes(self, predictor: np.ndarray) -> np.ndarray:
        change = self.probability(predictor + 1e-4) - self.probability(predictor - 1e-4)
        return change / 2e-4 * (self.weights / self.weights.sum())
