"""A score test for an effect that all the rows of one time share, and that the model lacks."""

import numpy as np
from scipy import sparse, special

from spatbin_jax.latent.layout.data import sums_by_unit
from spatbin_jax.latent.observations.visits import dense
from spatbin_jax.latent.posterior.effects import Posterior

# If the model's own terms leave less than this share of what the data could say of such effects, it has them already.
_LEAST_LEFT = 0.02


def _coefficients_covariance(given: Posterior) -> np.ndarray:
    """With the penalised groups' effects."""
    count = given.estimate.space.coefficients
    own = given.estimate.uncertainty.covariance[:count, :count]
    if (effects := given.penalised_effects) is None:
        return own
    following = np.vstack([np.eye(count), effects.slope])
    found = following @ own @ following.T
    found[count:, count:] += effects.covariance
    return found


def shared_p_value(given: Posterior, when: np.ndarray) -> float | None:
    """`when` numbers each row's time from zero. None if the model leaves no room for such effects."""
    (precision, shift, by_design), unit, weights = given.sums, given.unit_of_row, given.row_precision
    by_time = sparse.csr_array((weights, (unit, when)))
    taken_up = given.conditioner.at_home(precision, shift, by_time)
    scores = np.bincount(when, given.row_shift - weights * taken_up.mean[unit])
    # The scores' covariance: that of the rows alone, less what the latent effect and then the coefficients absorb.
    whole = np.bincount(when, weights)
    with_coefficients = dense(sums_by_unit(when, weights, given.design)) - taken_up.sensitivity.T @ by_design
    if given.histories is not None:
        with_coefficients += dense(given.histories.by_coefficients(when))
    left = np.diag(whole) - by_time.T @ taken_up.sensitivity
    left -= with_coefficients @ _coefficients_covariance(given) @ with_coefficients.T
    values, vectors = np.linalg.eigh((left + left.T) / 2)
    if not (kept := values > max(_LEAST_LEFT * values[-1], 1e-4 * whole.mean())).any():
        return None
    values, scores = values[kept], scores @ vectors[:, kept]
    # The sum of their squares is a mixture of chi-squares. One with the same first three moments gives its tail.
    df = np.sum(values**2) ** 3 / np.sum(values**3) ** 2
    return float(special.chdtrc(df, max(df + (scores @ scores - values.sum()) * np.sqrt(df / np.sum(values**2)), 0)))
