"""Repeat visits: the chance of each site's history if it is occupied, as a function of the coefficients."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse, special

from spatbin_jax.inference.regression import Independence, independence_fit
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import DETECTION, DETECTION_OFFSET
from spatbin_jax.latent.covariance.groups import Group
from spatbin_jax.latent.layout.data import sums_by_unit
from spatbin_jax.latent.observations.entries import site_numbers


def dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


class Visits:
    """Its `coefficients` are all the model's, followed by the effects of the penalised groups and then its own."""

    def __init__(self, sites: Sites, others: Sequence[Group], own: Sequence[Group]) -> None:
        self.y, self.trials, self.offset = sites.y, sites.trials, sites.inputs[DETECTION_OFFSET]
        self.first, self.site = site_numbers(sites)
        self.design: Any = sites.inputs[DETECTION]
        if others or own:
            gap = sparse.csr_array((len(sites), sum(one.size for one in others)))
            self.design = sparse.hstack([self.design, gap, *(one.design(sites.inputs) for one in own)], format="csr")

    def predictor(self, coefficients: np.ndarray) -> np.ndarray:
        """The log odds of detection on each visit. `coefficients` may have a column for each of several draws."""
        return ((self.design @ coefficients).T + self.offset).T

    def log_histories(self, coefficients: np.ndarray) -> np.ndarray:
        """By site, without the binomial coefficients."""
        predictor = self.predictor(coefficients).T
        each = self.y * predictor - self.trials * np.logaddexp(0, predictor)
        return sums_by_unit(self.site, np.ones(len(self.y)), each.T)

    def gradients(self, coefficients: np.ndarray) -> Any:
        """(sites, coefficients): those of `log_histories`."""
        found = sums_by_unit(self.site, self.y - self.trials * special.expit(self.predictor(coefficients)), self.design)
        return found.tocsr() if sparse.issparse(found) else found

    def roots(self, coefficients: np.ndarray) -> Any:
        """(visits, coefficients). Summed over a site's visits, each row's outer product is minus its Hessian."""
        chance = special.expit(self.predictor(coefficients))
        return sparse.diags_array(np.sqrt(self.trials * chance * (1 - chance))) @ self.design

    def information(self, coefficients: np.ndarray, occupied: np.ndarray) -> np.ndarray:
        """What the visits would say of the coefficients, if each site were occupied with this weight."""
        roots = self.roots(coefficients)
        return dense(roots.T @ (sparse.diags_array(occupied[self.site]) @ roots))


def naive_fit(sites: Sites) -> Independence:
    """A start: a site is taken to be empty if the species was never seen there. Every coefficient has a light ridge."""
    first, which = site_numbers(sites)
    seen = np.bincount(which, sites.y) > 0
    visits = seen[which]
    both = replace(
        sites,
        y=np.r_[seen, sites.y[visits]],
        trials=np.r_[np.ones(len(first)), sites.trials[visits]],
        X=np.vstack([sites.X[first], sites.inputs[DETECTION][visits]]),
        offset=np.r_[sites.offset[first], sites.inputs[DETECTION_OFFSET][visits]],
    )
    return independence_fit(both, penalised=sites.X.shape[1])
