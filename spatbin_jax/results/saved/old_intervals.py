"""The coefficients' intervals of a logit that was saved in format 2 with a vague variance.

Such a file holds their covariance given the variance. Its intervals were stretched as far as the coefficients would
grow or shrink over the variance's own interval, and they still are.
"""

import numpy as np

from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.regression import critical_value
from spatbin_jax.results.checks.prior_faults import logit_scale


def stretch(estimate: Estimate, level: float) -> np.ndarray:
    """The least and the greatest factor on the ends of an interval; ones for any other fit."""
    if not estimate.details.get("vague_scale"):
        return np.ones(2)
    uncertainty, place = estimate.uncertainty, estimate.space.index("variance")
    margin = critical_value(level, uncertainty.df) * np.sqrt(uncertainty.covariance[place, place])
    limits = (limit[place] for limit in estimate.space.bounds)
    ends = np.clip(uncertainty.centre[place] + np.array([-margin, margin]), *limits)
    lower, upper = logit_scale(np.exp(ends)) / logit_scale(estimate.params["variance"])
    return np.array([min(lower, 1), max(upper, 1)])
