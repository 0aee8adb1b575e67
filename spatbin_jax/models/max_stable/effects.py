"""Draws of the knots' effects given the responses, and the probabilities that follow from them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import coo_array

from spatbin_jax.models.max_stable.data import KnotData, Params, log_absences, log_loadings
from spatbin_jax.numerics.extremes import log_positive_stable
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.devices import bucket

CHAINS = 48
_BURN, _KEPT, _THIN = 10, 20, 8  # in rounds of `_THIN` sweeps
_LARGEST = 300.0  # a cap on logarithms before they are exponentiated, against overflow


class _Colour(NamedTuple):
    """Knots of which no two act on one event, so that they can be updated together."""

    knots: Any  # padded with the number of knots
    owner: Any  # for each event, the place in `knots` of its knot of this colour; or len(knots)
    slot: Any  # and that knot's place among the event's own


def _colours(index: np.ndarray, count: int) -> _Colour:
    events, kept = index.shape
    acts = coo_array(
        (np.ones(index.size), (np.repeat(np.arange(events), kept), index.ravel())), (events, count)
    ).tocsr()
    clashes, colour, sizes = (acts.T @ acts).tocsr(), np.full(count, -1), [0]
    for knot in np.argsort(-np.diff(clashes.indptr), kind="stable"):
        taken = set(colour[clashes.indices[clashes.indptr[knot] : clashes.indptr[knot + 1]]])
        colour[knot] = min(set(range(len(sizes))) - taken, key=sizes.__getitem__, default=len(sizes))
        sizes += [0] * (colour[knot] + 1 - len(sizes))
        sizes[colour[knot]] += 1
    # Padded, so that cross-validation folds share compiled code.
    colours, width = bucket(len(sizes)), 1 << max(sizes).bit_length()
    shape = colours, bucket(events)
    found = _Colour(np.full((colours, width), count), np.full(shape, width), np.zeros(shape, int))
    for number in range(len(sizes)):
        members = np.flatnonzero(colour == number)
        event, slot = np.nonzero(colour[index] == number)
        found.knots[number, : len(members)] = members
        found.owner[number, event], found.slot[number, event] = np.searchsorted(members, index[event, slot]), slot
    return found


@partial(jax.jit, static_argnums=4)
@partial(jax.vmap, in_axes=(0, None, None, None, None, 0))
def _chain(params: Params, data: KnotData, events: Array, colours: _Colour, count: int, key: Array) -> Array:
    """Metropolis within Gibbs. Proposals come in turn from the prior, and from a random walk."""
    loadings, alpha = log_loadings(params, data)[0], params["alpha"]
    absences, index = log_absences(loadings, data, count + 1), data.near.index[events]
    on_events = jnp.exp(jnp.minimum(loadings[events], _LARGEST))

    def fresh(key: Array) -> tuple[Array, Array, Array, Array]:
        uniform = jax.random.uniform(key, (4, count + 1), minval=1e-12)
        return jnp.pi * uniform[0], jnp.log(-jnp.log(uniform[1])), 2 * uniform[2] - 1, jnp.log(uniform[3])

    def effect(angle: Array, spread: Array) -> Array:
        return jnp.minimum(log_positive_stable(alpha, angle, spread), _LARGEST)

    def sweep(state: Any, number: Array) -> tuple[Any, None]:
        angle, spread, step, threshold = fresh(jax.random.fold_in(key, number))
        walk = number % 2 == 1
        angle, spread = jnp.where(walk, state[0], angle), jnp.where(walk, state[1] + 1.5 * step, spread)
        prior = jnp.where(walk, spread - jnp.exp(spread) - state[1] + jnp.exp(state[1]), 0)
        old, new = effect(*state), effect(angle, spread)
        gain = prior - threshold + jnp.exp(old + absences) - jnp.exp(new + absences)
        old, new = jnp.exp(old), jnp.exp(new)

        def update(taken: Array, colour: _Colour) -> tuple[Array, None]:
            here = jnp.arange(index.shape[1]) == colour.slot[:, None]
            others = jnp.where(here, 0, on_events * jnp.where(taken, new, old)[index]).sum(axis=1)
            knot, loading = (jnp.take_along_axis(one, colour.slot[:, None], 1)[:, 0] for one in (index, on_events))
            before, after = (jnp.expm1(-others - loading * value[knot] - 1e-300) for value in (old, new))
            change = jnp.zeros(len(colour.knots)).at[colour.owner].add(jnp.log(after / before), mode="drop")
            return taken.at[colour.knots].set(gain[colour.knots] + change > 0), None

        taken = lax.scan(update, jnp.zeros(count + 1, bool), colours)[0]
        return (jnp.where(taken, angle, state[0]), jnp.where(taken, spread, state[1])), None

    def thinned(state: Any, numbers: Array) -> tuple[Any, Array]:
        state = lax.scan(sweep, state, numbers)[0]
        return state, effect(*state)[:count]

    return lax.scan(thinned, fresh(key)[:2], jnp.arange((_BURN + _KEPT) * _THIN).reshape(-1, _THIN))[1][_BURN:]


def draw_effects(params: Params, data: KnotData, count: int, seed: int = 0) -> np.ndarray:
    """(chains, draws, knots) log effects given the responses. Each entry of `params` has a row for each chain."""
    progress.report("Drawing the knots' effects")
    events, keys = np.flatnonzero(data.y), jax.random.split(jax.random.key(seed), len(params["alpha"]))
    colours, extra = _colours(data.near.index[events], count), bucket(len(data.y)) - len(data.y)
    # Sites added as padding count as events that belong to no group of knots, so they have no effect.
    padded = jax.tree.map(lambda one: np.concatenate([one, one[:1].repeat(extra, axis=0)]), data)
    padded = padded._replace(y=np.pad(data.y, (0, extra), constant_values=1))
    return np.asarray(_chain(params, padded, np.resize(events, colours.owner.shape[1]), colours, count, keys))


@jax.jit
def chances_given(params: Params, log_effects: Array, new: KnotData) -> Array:
    """(chains × draws, sites) probabilities, from what `draw_effects` takes and gives."""

    def one(inputs: Any) -> Array:
        loadings = jnp.exp(jnp.minimum(log_loadings(inputs[0], new)[0], _LARGEST))
        effects = jnp.exp(jnp.minimum(inputs[1], _LARGEST)).T
        return -jnp.expm1(-jnp.sum(loadings[..., None] * effects[new.near.index], axis=1)).T

    return lax.map(one, (params, log_effects)).reshape(-1, len(new.y))
