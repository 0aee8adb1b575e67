"""Normal probabilities, as pure differentiable functions."""

from spatbin_jax.mvn.genz import log_prob
from spatbin_jax.numerics.bivariate import bivariate_cdf, bivariate_log_cdf

__all__ = ["bivariate_cdf", "bivariate_log_cdf", "log_prob"]
