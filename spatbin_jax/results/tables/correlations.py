"""The correlations between responses that a fit implies."""

import pandas as pd

from spatbin_jax.errors import InputError
from spatbin_jax.models import SpatialProbit
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing


def binary_correlations(fit: FitRecord) -> pd.DataFrame:
    """A row for each pair of sites, nearest first, for a `SpatialProbit` fit.

    `first` and `second` are the rows' labels; `latent` and `correlation` are of the latent values and of the
    responses; `lower_bound` and `upper_bound` are the Fréchet-Hoeffding limits for the pair's probabilities.
    Past 1,000 sites, the pairs are each site with its nearest, and all pairs of 500 spread over the region.
    """
    if not isinstance(fit.model, SpatialProbit):
        raise InputError(f"Binary correlations are reported for SpatialProbit, not {type(fit.model).__name__}.")
    with computing():
        found = fit.model.binary_correlations(fit.estimate.params, fit.arrangement.sites)
    labels = {end: fit.index[fit.arrangement.order[found[end]]] for end in ("first", "second")}
    return pd.DataFrame(found | labels).sort_values("distance", ignore_index=True)
