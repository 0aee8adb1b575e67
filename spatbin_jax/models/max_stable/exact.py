"""The exact likelihood of few events, by inclusion and exclusion.

Events that share no knot are independent given the absences, so the sum runs over each linked group's subsets
alone: its cost and its cancellation depend on the largest group, not on the number of events.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import coo_array

from spatbin_jax.errors import InputError, Message
from spatbin_jax.models.max_stable.data import NOTHING, KnotData, Params, log_absences, log_loadings

OTHER_METHODS = Message("Use method='pairwise' or method='mcmc'.")

_MOST_LINKED, _MOST_TERMS = 14, 4_000_000

# The largest rounding error in the log-likelihood that is returned as a number.
WORST_ROUNDING = 1e-4


class ExactData(NamedTuple):
    sites: KnotData
    used: Any  # (knots,)
    knots: Any  # (groups, group's knots)
    slots: Any  # (events in a group, groups, group's knots): places in the flattened loadings, or -1
    signs: Any  # (subsets, groups): zero for a subset that holds padding


def max_stable_exact_data(data: KnotData) -> ExactData:
    """The `data` of `max_stable_exact`, from `max_stable_data`. Refuses if too many events are linked."""
    from scipy.sparse.csgraph import connected_components

    events, (index, _), kept = np.flatnonzero(data.y), data.near, data.near.index.shape[1]
    rows, count = np.repeat(np.arange(len(events)), kept), int(index.max()) + 1
    links = coo_array(
        (np.ones(len(rows)), (rows, len(events) + index[events].ravel())), shape=2 * (len(events) + count,)
    )
    labels = connected_components(links, directed=False)[1][: len(events)]
    groups = [events[labels == label] for label in np.unique(labels)]
    own = [np.unique(index[group]) for group in groups]
    depth, width = max(map(len, groups), default=0), max(map(len, own), default=0)
    if depth > _MOST_LINKED or 2**depth * width * len(groups) > _MOST_TERMS:
        raise InputError(
            Message(
                "The exact likelihood sums over every subset of the events that are linked through knots, and {:,} of "
                "these {:,} are, which is too many. {}",
                depth,
                len(events),
                OTHER_METHODS,
            )
        )
    knots, slots = np.zeros((len(groups), width), np.int32), np.full((depth, len(groups), width), -1, np.int32)
    signs = np.ones((1, len(groups)), data.X.dtype)
    for number, (group, held) in enumerate(zip(groups, own, strict=True)):
        knots[number, : len(held)] = held
        for place, event in enumerate(group):
            slots[place, number, np.searchsorted(held, index[event])] = event * kept + np.arange(kept)
    for place in range(depth):
        signs = np.concatenate([signs, -signs * np.array([place < len(group) for group in groups])])
    return jax.device_put(ExactData(data, np.isin(np.arange(count), index), knots, slots, signs))


@jax.jit
def value_and_rounding(params: Params, data: ExactData) -> tuple[Array, Array]:
    """The log-likelihood, and a bound on its rounding error."""
    (loadings, impossible), alpha = log_loadings(params, data.sites), params["alpha"]
    absences = log_absences(loadings, data.sites, len(data.used))
    added = jnp.full((1, *data.knots.shape), 2 * NOTHING, loadings.dtype)
    for slots in data.slots:
        event = jnp.where(slots < 0, 2 * NOTHING, loadings.ravel()[slots])
        added = jnp.concatenate([added, jnp.logaddexp(added, event)])
    # A subset of the events, taken as absences too, raises each knot's share of the exponent by this much.
    before = absences[data.knots]
    rise = -jnp.exp(alpha * jnp.logaddexp(before, added)) * jnp.expm1(-alpha * jax.nn.softplus(added - before))
    terms = data.signs * jnp.expm1(-rise.sum(axis=-1))
    chance = terms.sum(axis=0)
    rounding = 16 * jnp.finfo(chance.dtype).eps * jnp.abs(terms).sum(axis=0) / jnp.maximum(chance, 0)
    return jnp.log(chance).sum() - jnp.exp(alpha * absences).sum() + impossible, jnp.where(
        impossible < 0, 0, rounding.sum()
    )


@jax.jit
def max_stable_exact(params: Params, data: ExactData) -> Array:
    """The log-likelihood; NaN where cancellation could put it out by 1e-4. `params` as for `max_stable_pairwise`."""
    value, rounding = value_and_rounding(params, data)
    return value * jnp.where(rounding < WORST_ROUNDING, 1, jnp.nan)
