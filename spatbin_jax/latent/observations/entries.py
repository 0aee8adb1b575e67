"""From rows to entries: each row's successes and its failures; or for visits, each site's whole history."""

from typing import Any, NamedTuple

import numpy as np

from spatbin_jax.inference.regression import outcomes
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import EFFECTIVE_WEIGHT, SENSITIVITY, SITE, SPECIFICITY
from spatbin_jax.latent.observations.kinds import NEVER


class Entries(NamedTuple):
    row: np.ndarray  # for a site, that of its first visit
    sign: np.ndarray
    times: np.ndarray
    constant: float  # the logarithm of the binomial coefficients
    chances: np.ndarray | None  # (entries, 2): the fields of `Imperfect`. For visits, the first awaits the coefficients


def is_imperfect(sites: Sites) -> bool:
    return SITE in sites.inputs or SENSITIVITY in sites.inputs


def weighted_trials(sites: Sites) -> np.ndarray:
    return sites.trials * sites.inputs.get(EFFECTIVE_WEIGHT, 1.0)


def site_numbers(sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Each site's first visit, and each visit's site."""
    _, first, which = np.unique(sites.inputs[SITE], return_index=True, return_inverse=True)
    return first, which


def chances_of_test(sign: Any, sensitivity: Any, specificity: Any, xp: Any = np) -> Any:
    """(..., 2): the logarithms of a result's chance, if the truth is yes and if it is no."""
    of_yes = xp.stack([sensitivity, 1 - specificity], axis=-1)
    chances = xp.where(sign[..., None] > 0, of_yes, 1 - of_yes)
    return xp.where(chances > 0, xp.log(xp.where(chances > 0, chances, 1)), NEVER)


def chance_of_positive(sites: Sites, true_chance: np.ndarray) -> np.ndarray:
    """That of a yes on each row's test, which is the true chance unless the test errs. Rows are on the last axis."""
    if SENSITIVITY not in sites.inputs:
        return true_chance
    return sites.inputs[SENSITIVITY] * true_chance + (1 - sites.inputs[SPECIFICITY]) * (1 - true_chance)


def entries_of_rows(sites: Sites) -> Entries:
    row, sign, times, constant = outcomes(sites.y, sites.trials)
    if SITE in sites.inputs:
        first, which = site_numbers(sites)
        seen = np.bincount(which, sites.y) > 0
        chances = np.column_stack([np.zeros(len(first)), np.where(seen, NEVER, 0)])
        return Entries(first, 2.0 * seen - 1, np.ones(len(first)), constant, chances)
    if EFFECTIVE_WEIGHT in sites.inputs:
        times = times * sites.inputs[EFFECTIVE_WEIGHT][row]
    if SENSITIVITY in sites.inputs:
        chances = chances_of_test(sign, sites.inputs[SENSITIVITY][row], sites.inputs[SPECIFICITY][row])
        return Entries(row, sign, times, constant, chances)
    return Entries(row, sign, times, constant, None)
