"""NumPyro's NUTS on a flat vector, with the chains shared among the devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import host_jit
from spatbin_jax.runtime.devices import map_over, some_devices, to_host

# Iterations between returns to the host, which reports progress and can be interrupted.
_STRETCH = 50


class Chains(NamedTuple):
    positions: np.ndarray  # (chains, draws, dimensions)
    divergent: np.ndarray  # (chains, draws)
    steps: np.ndarray


def run_nuts(
    log_density: Callable[[Array], Array], centre: Any, chains: int, warmup: int, draws: int, seed: int
) -> Chains:
    """Chains start scattered about `centre`, or nearer to it if the density is zero there."""
    from numpyro.infer.hmc import hmc

    begin, advance = hmc(lambda position: -log_density(position), algo="NUTS")

    def first_state(scatter: Array, key: Array) -> Any:
        def outside(share: Array) -> Array:
            return ~jnp.isfinite(log_density(centre + share * scatter)) & (share > 1e-3)

        start = centre + scatter * lax.while_loop(outside, lambda share: share / 2, jnp.ones(()))
        return begin(start, warmup, step_size=0.05, target_accept_prob=0.85, max_tree_depth=(7, 9), rng_key=key)

    def stretch(state: Any) -> Any:
        def one(state: Any, _: None) -> Any:
            state = advance(state)
            return state, (state.z, state.diverging, state.num_steps)

        return lax.scan(one, state, length=_STRETCH)

    mesh = some_devices(chains)
    width = mesh.size if mesh else 1

    def over_chains(function: Callable[..., Any]) -> Callable[..., Any]:
        # On a CPU core chains take turns, since side by side each would wait for the longest trajectory.
        return host_jit(lambda *inputs: map_over(mesh, lambda _, one: function(*one), (), inputs))

    progress.report("Compiling")
    # Devices that would be left short repeat a chain.
    dealt = np.arange(-(-chains // width) * width) % chains
    scatter = np.random.default_rng(seed).uniform(-0.5, 0.5, (chains, len(centre)))
    keys = np.random.SeedSequence(seed).generate_state(2 * chains).reshape(-1, 2)
    states, stretches, kept = over_chains(first_state)(scatter[dealt], keys[dealt]), over_chains(stretch), []
    for done in range(0, warmup + draws, _STRETCH):
        states, found = stretches(states)
        kept.append(to_host(found))
        progress.report(f"{'Warming up' if done < warmup else 'Sampling'}: {done + _STRETCH} of {warmup + draws}")
    return Chains(*(np.concatenate(part, axis=1)[:chains, warmup : warmup + draws] for part in zip(*kept, strict=True)))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy import stats

    flat = draws.reshape(-1, draws.shape[2])
    return stats.norm.ppf((stats.rankdata(flat, axis=0) - 0.375) / (len(flat) + 0.25)).reshape(draws.shape)


def diagnostics(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split R-hat and effective size of (chains, draws, quantities), on normal scores so that tails do not decide.

    R-hat is the larger of that of the draws, which compares the chains' centres, and that of their distances from
    the median, which compares their widths.
    """
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    scores, folded = _normal_scores(draws), _normal_scores(np.abs(draws - np.median(draws, axis=(0, 1))))
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat = np.fmax(split_gelman_rubin(scores), split_gelman_rubin(folded))
        return r_hat, np.asarray(effective_sample_size(scores))
