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
from spatbin_jax.runtime.compiling import quick_jit
from spatbin_jax.runtime.devices import coarse_bucket, map_over, own_devices

# For intervals and joint draws; and for residuals and cross-validation, which need little more than the mean.
CHAINS, FEW_CHAINS = 48, 12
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
    colours, width = (max(64, 1 << size.bit_length()) for size in (len(sizes), max(sizes)))
    shape = colours, max(48, coarse_bucket(events))
    found = _Colour(np.full((colours, width), count), np.full(shape, width), np.zeros(shape, int))
    for number in range(len(sizes)):
        members = np.flatnonzero(colour == number)
        event, slot = np.nonzero(colour[index] == number)
        found.knots[number, : len(members)] = members
        found.owner[number, event], found.slot[number, event] = np.searchsorted(members, index[event, slot]), slot
    return found


def _chain(params: Params, data: KnotData, events: Array, colours: _Colour, count: int, key: Array) -> Array:
    """Metropolis within Gibbs. Proposals come in turn from the prior, and from a random walk.

    A knot's state is its log effect at an exponential variable of one, and the logarithm of that variable.
    """
    loadings, alpha = log_loadings(params, data)[0], params["alpha"]
    absences, index = log_absences(loadings, data, count + 1), data.near.index[events]
    on_events = jnp.exp(jnp.minimum(loadings[events], _LARGEST))

    def effect(state: Array) -> Array:
        return jnp.minimum(state[0] - state[1] * jnp.maximum(1 - alpha, 1e-30) / alpha, _LARGEST)

    def fresh(uniform: Array) -> Array:
        return jnp.stack([log_positive_stable(alpha, jnp.pi * uniform[0], 0.0), jnp.log(-jnp.log(uniform[1]))])

    def sweep(state: Array, proposal: Array, gain: Array) -> Array:
        old, new = effect(state), effect(proposal)
        gain += jnp.exp(old + absences) - jnp.exp(new + absences)
        proposed = on_events * jnp.exp(new)[index]

        def update(number: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            (hazards, accepted), colour = now, _Colour(*(one[number] for one in colours))
            here = jnp.arange(index.shape[1]) == colour.slot[:, None]
            before, after = (
                jnp.expm1(-one.sum(axis=1) - 1e-300) for one in (hazards, jnp.where(here, proposed, hazards))
            )
            change = jnp.zeros(len(colour.knots)).at[colour.owner].add(jnp.log(after / before), mode="drop")
            taken = gain[colour.knots] + change > 0
            return jnp.where(here & jnp.append(taken, False)[colour.owner, None], proposed, hazards), accepted.at[
                colour.knots
            ].set(taken)

        start = on_events * jnp.exp(old)[index], jnp.zeros(count + 1, bool)
        return jnp.where(lax.fori_loop(0, jnp.sum(colours.knots[:, 0] < count), update, start)[1], proposal, state)

    def both_sweeps(state: Array, number: Array) -> tuple[Array, None]:
        uniform = jax.random.uniform(jax.random.fold_in(key, number), (5, count + 1), minval=1e-12)
        state = sweep(state, fresh(uniform), -jnp.log(uniform[2]))
        spread = state[1] + 3 * uniform[3] - 1.5
        prior = spread - jnp.exp(spread) - state[1] + jnp.exp(state[1])
        return sweep(state, state.at[1].set(spread), prior - jnp.log(uniform[4])), None

    def thinned(state: Array, numbers: Array) -> tuple[Array, Array]:
        state = lax.scan(both_sweeps, state, numbers)[0]
        return state, effect(state)[:count]

    start = fresh(jax.random.uniform(key, (2, count + 1), minval=1e-12))
    return lax.scan(thinned, start, jnp.arange((_BURN + _KEPT) * _THIN // 2).reshape(-1, _THIN // 2))[1][_BURN:]


@partial(quick_jit, static_argnums=(0, 1))
def _chains(mesh: Any, count: int, shared: Any, params: Params, seeds: Array) -> Array:
    def one(shared: Any, own: Any) -> Array:
        return _chain(own[0], shared[0], shared[1], shared[2], count, jax.random.wrap_key_data(own[1]))

    return map_over(mesh, one, shared, (params, seeds), lambda function, rows: jax.vmap(function)(rows))


def draw_effects(params: Params, data: KnotData, knots: int, seed: int = 0) -> np.ndarray:
    """(chains, draws, knots) log effects given the responses. Each entry of `params` has a row for each chain."""
    progress.report("Drawing the knots' effects")
    events, chains, count = np.flatnonzero(data.y), len(params["alpha"]), coarse_bucket(knots)
    seeds = np.random.SeedSequence(seed).generate_state(2 * chains).reshape(-1, 2)
    colours, extra = _colours(data.near.index[events], count), (1 << len(data.y).bit_length()) - len(data.y)
    # Sites added as padding count as events that belong to no group of knots, so they have no effect.
    padded = jax.tree.map(lambda one: np.concatenate([one, one[:1].repeat(extra, axis=0)]), data)
    padded = padded._replace(y=np.pad(data.y, (0, extra), constant_values=1))
    mesh = own_devices(max(n for n in range(1, jax.local_device_count() + 1) if chains % n == 0))
    shared = padded, np.resize(events, colours.owner.shape[1]), colours
    return np.asarray(_chains(mesh, count, shared, dict(params), seeds))[..., :knots]


@jax.jit
def chances_given(params: Params, log_effects: Array, new: KnotData) -> Array:
    """(chains × draws, sites) probabilities, from what `draw_effects` takes and gives."""

    def one(inputs: Any) -> Array:
        loadings = jnp.exp(jnp.minimum(log_loadings(inputs[0], new)[0], _LARGEST))
        effects = jnp.exp(jnp.minimum(inputs[1], _LARGEST)).T
        return -jnp.expm1(-jnp.sum(loadings[..., None] * effects[new.near.index], axis=1)).T

    return lax.map(one, (params, log_effects)).reshape(-1, len(new.y))
