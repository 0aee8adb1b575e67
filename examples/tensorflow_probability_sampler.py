"""Our likelihood under TensorFlow Probability's sampler: the latent logit, on SIMULATED villages.

It needs `pip install tfp-nightly`; release 0.25.0 does not import with current JAX.
"""

import jax
import jax.numpy as jnp
import numpy as np
from tensorflow_probability.substrates import jax as tfp

import spatbin_jax as sb

jax.config.update("jax_enable_x64", True)
coords = np.random.default_rng(0).uniform(size=(30, 2))
villages = {"x": coords[:, 0], "y": coords[:, 1], "tested": np.full(30, 20)}
truth = {"params": [-1], "spatial": {"variance": 1, "range": 0.2}}
positive = sb.simulate("~ 1", villages, coords=("x", "y"), trials="tested", model=sb.SpatialLogit(), **truth)[0]
data = sb.likelihoods.latent_data(positive, np.ones((30, 1)), coords, trials=villages["tested"])


def log_posterior(theta: jax.Array) -> jax.Array:
    """The field is integrated out, so the sampler moves three numbers only."""
    params = {"beta": theta[:1], "variance": jnp.exp(theta[1]), "range": jnp.exp(theta[2])}
    return sb.likelihoods.logit_laplace(params, data) - jnp.sum((theta - jnp.array([0, 0, -1.5])) ** 2) / 2


kernel = tfp.mcmc.HamiltonianMonteCarlo(log_posterior, step_size=np.float64(0.15), num_leapfrog_steps=6)
start = jnp.array([0, 0, -1.5])
draws = tfp.mcmc.sample_chain(600, start, kernel=kernel, num_burnin_steps=100, trace_fn=None, seed=jax.random.key(0))
for name, values in zip(("intercept", "variance", "range"), (draws[:, 0], *np.exp(draws[:, 1:]).T), strict=True):
    print(f"{name:10} 5%, 50%, 95%:", np.quantile(values, [0.05, 0.5, 0.95]).round(2))
