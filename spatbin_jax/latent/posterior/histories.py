"""What sites' histories of visits say, beyond their normal factors in the latent effect."""

from dataclasses import replace
from typing import Any

import numpy as np

from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.choices import RowFactors
from spatbin_jax.latent.layout.data import by_unit, sums_by_unit
from spatbin_jax.latent.observations.visits import Visits
from spatbin_jax.latent.posterior.conditioning import Conditioner, Effect


class Histories:
    def __init__(
        self,
        visits: Visits,
        conditioner: Conditioner,
        sites: Sites,
        design: Any,
        coefficients: np.ndarray,
        factors: RowFactors,
    ) -> None:
        self.visits, self._conditioner, self._coefficients = visits, conditioner, coefficients
        first = visits.first
        predictor = design[first] @ coefficients + sites.offset[first]
        data = replace(by_unit(sites, conditioner.engine.covariance.inputs, factors.cells), X=None)
        self._data = data.with_predictor(np.column_stack([predictor, visits.log_histories(coefficients)]))
        self._factors = np.array([factors.precision[first], factors.shift[first]])
        self._effect = conditioner.at_home(*(np.bincount(data.which, one) for one in self._factors))

    def by_coefficients(self, labels: np.ndarray) -> Any:
        """(labels, coefficients), for each row's label: how the shift falls as detection's coefficients rise.

        The easier a species is to find, the more a site where it was never seen says against the field there.
        """
        cross = self._conditioner.coupling(self._data, self._factors, self._effect).cross
        return sums_by_unit(labels[self.visits.first], cross, self.visits.gradients(self._coefficients))

    def occupied(self, variance: np.ndarray) -> np.ndarray:
        """Each site's chance of it, given all the visits, if its whole predictor has this variance."""
        # Sites that share a latent value differ in that variance, so each is taken as a unit of its own.
        own = Effect(*(one[self._data.which] for one in self._effect))._replace(variance=variance)
        alone = replace(self._data, which=np.arange(len(variance)))
        return self._conditioner.coupling(alone, self._factors, own).present
