"""The logit likelihood by expectation propagation, which has neither Laplace's bias nor its false maximum."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.latent.ep import cold, condition, evidence
from spatbin_jax.models.logit.likelihood import LAPLACE
from spatbin_jax.models.probit.ep import probit_link

# A logistic variable is a normal one whose scale is twice a Kolmogorov variable. This is the trapezoidal rule
# in that scale's logarithm.
_VARIANCES, _ORDERS = np.exp(np.linspace(-0.8, 4.0, 13))[:, None], np.arange(1, 41)
_WEIGHTS = (_VARIANCES * np.exp(-_VARIANCES * _ORDERS**2 / 2)) @ (-((-1.0) ** _ORDERS) * _ORDERS**2)


def logit_link(mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    values, slopes, curvatures = probit_link(mean, variance + _VARIANCES.astype(mean.dtype))
    values += np.log(_WEIGHTS / _WEIGHTS.sum())[:, None].astype(mean.dtype)
    total = jax.nn.logsumexp(values, axis=0)
    shares = jnp.exp(values - total)
    slope = jnp.sum(shares * slopes, axis=0)
    return total, slope, jnp.sum(shares * (curvatures - (slopes - slope) ** 2), axis=0)


LOGIT_EP = replace(LAPLACE, cold=cold, evidence=partial(evidence, logit_link), condition=partial(condition, logit_link))
