"""The one plain case that stays in conditional blocks: a large survey of a field that is far finer than its region.

There the blocks are right, and the tree's long cuts would make it about ten times as slow.
"""

import numpy as np

from spatbin_jax.geometry.distances import patches_covered
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.latent.fitting.layouts import Layouts
from spatbin_jax.latent.layout.units import Params

# Up to this many locations, any tree takes only seconds.
_FEWEST_LOCATIONS = 15_000
# Squares of one practical range a side. Where the sites fill this many, the region is some twenty ranges wide.
_FEWEST_PATCHES = 450
# The factor by which the pilot may overstate a range.
_PILOT_LEEWAY = 2.0


def has_many_patches(layouts: Layouts, params: Params) -> bool:
    data = layouts.data
    if data.units <= _FEWEST_LOCATIONS:
        return False
    return patches_covered(data.inputs["position"], layouts.model.field.reach(params)) > _FEWEST_PATCHES


def may_be_short_range(layouts: Layouts, pilot: Params) -> bool:
    return has_many_patches(layouts, {**pilot, "range": pilot["range"] / _PILOT_LEEWAY})


def is_short_range(layouts: Layouts, estimate: Estimate) -> bool:
    """Whether it still is with the range two standard errors above its estimate."""
    place = estimate.space.index("range")
    error = np.sqrt(estimate.uncertainty.covariance[place, place])
    longest = estimate.params | {"range": estimate.params["range"] * np.exp(2 * error)}
    return not estimate.optimum.failure and has_many_patches(layouts, longest)
