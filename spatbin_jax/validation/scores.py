"""How good predicted probabilities are. Each trial counts once, so counts score as their 0/1 rows would."""

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.inference.regression import independence_fit
from spatbin_jax.inference.sites import Sites


def losses(y: np.ndarray, trials: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """Minus each row's log-probability; infinite where something called impossible happened."""
    return -special.xlogy(y, probability) - special.xlog1py(trials - y, -probability)


def auc(y: np.ndarray, trials: np.ndarray, probability: np.ndarray) -> float:
    """The chance that a yes has a higher probability than a no, with ties counting half."""
    rank = np.unique(probability, return_inverse=True)[1]
    yes, no = np.bincount(rank, y), np.bincount(rank, trials - y)
    return float(yes @ (np.cumsum(no) - no / 2) / (yes.sum() * no.sum()))


def calibration_line(y: np.ndarray, trials: np.ndarray, probability: np.ndarray) -> tuple[float, float]:
    """The shift of the logits that would fit best, and the slope of the responses on them: ideally 0 and 1."""
    uncertain = (probability > 0) & (probability < 1)
    y, trials, logit = y[uncertain], trials[uncertain], special.logit(probability[uncertain])
    if not 0 < y.sum() < trials.sum():
        return np.nan, np.nan
    ones, nowhere = np.ones((len(y), 1)), np.zeros((len(y), 2))
    shift = independence_fit(Sites(y, trials, ones, logit, nowhere)).beta[0]
    if np.ptp(logit) < 1e-6:
        return float(shift), np.nan
    design = np.column_stack([ones, (logit - logit.mean()) / logit.std()])
    return float(shift), float(independence_fit(Sites(y, trials, design, 0 * logit, nowhere)).beta[1] / logit.std())


def scores(y: np.ndarray, trials: np.ndarray, probability: np.ndarray) -> dict[str, float]:
    shift, slope = calibration_line(y, trials, probability)
    return {
        "log_loss": float(losses(y, trials, probability).sum() / trials.sum()),
        "brier": float((y @ (1 - probability) ** 2 + (trials - y) @ probability**2) / trials.sum()),
        "auc": auc(y, trials, probability),
        "calibration_intercept": shift,
        "calibration_slope": slope,
    }


def reliability(y: np.ndarray, trials: np.ndarray, probability: np.ndarray) -> pd.DataFrame:
    """Predicted and observed shares in up to ten bins of like size, with Wilson's 95% interval for the observed."""
    shares = np.linspace(0, 1, int(np.clip(trials.sum() // 30, 3, 10)) + 1)[1:-1]
    edges = np.quantile(probability, shares, weights=trials, method="inverted_cdf")
    which = np.unique(np.searchsorted(edges, probability), return_inverse=True)[1]
    n, z = np.bincount(which, trials), special.ndtri(0.975)
    predicted, observed = np.bincount(which, trials * probability) / n, np.bincount(which, y) / n
    middle, half = n * observed + z * z / 2, z * np.sqrt(n * observed * (1 - observed) + z * z / 4)
    lower, upper = ((middle + side) / (n + z * z) for side in (-half, half))
    return pd.DataFrame({"predicted": predicted, "observed": observed, "lower": lower, "upper": upper, "trials": n})
