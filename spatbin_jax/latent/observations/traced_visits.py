"""Repeat visits in JAX, for the pure likelihood. `Visits` does the same in NumPy, with a design that may be sparse."""

from typing import Any, NamedTuple

import jax
from jax import Array

from spatbin_jax.numerics.logistic import log_sigmoid, sigmoid


class TracedVisits(NamedTuple):
    """Each array has a row for each visit. Results by site are padded with zeros to the same length."""

    y: Any
    trials: Any
    X: Any
    offset: Any
    site: Any

    def by_site(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.site, len(self.site))

    def log_histories(self, coefficients: Array) -> Array:
        """The log-chance of each site's history if it is occupied, without the binomial coefficients."""
        predictor = self.X @ coefficients + self.offset
        return self.by_site(self.y * log_sigmoid(predictor) + (self.trials - self.y) * log_sigmoid(-predictor))

    def gradients(self, coefficients: Array) -> Array:
        """(sites, coefficients): those of `log_histories`."""
        residuals = self.y - self.trials * sigmoid(self.X @ coefficients + self.offset)
        return self.by_site(residuals[:, None] * self.X)

    def information(self, coefficients: Array, occupied: Array) -> Array:
        """What the visits would say of the coefficients, if each site were occupied with this weight."""
        chance = sigmoid(self.X @ coefficients + self.offset)
        return (self.X.T * (occupied[self.site] * self.trials * chance * (1 - chance))) @ self.X
