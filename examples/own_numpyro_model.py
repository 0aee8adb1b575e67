"""Our likelihood inside your own NumPyro model: a max-stable fit to SIMULATED sites, with a positive slope."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import spatbin_jax as sb

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
sites = {"x": rng.uniform(size=120), "y": rng.uniform(size=120), "damp": rng.normal(size=120)}
knots = np.indices((4, 4)).reshape(2, -1).T / 3
truth = {"params": [-2, 0.6], "spatial": {"alpha": 0.5, "bandwidth": 0.2}}
present = sb.simulate("~ damp", sites, coords=("x", "y"), model=sb.MaxStable(knots, nearest=6), **truth)[0]

X, coords = np.column_stack([np.ones(120), sites["damp"]]), np.column_stack([sites["x"], sites["y"]])
data = sb.likelihoods.max_stable_data(present, X, coords, knots, nearest=6)


def model() -> None:
    beta = jax.numpy.stack(
        [numpyro.sample("intercept", dist.Normal(-2, 1)), numpyro.sample("slope", dist.HalfNormal(1))]
    )
    alpha = numpyro.sample("alpha", dist.Uniform(0.3, 1))
    with numpyro.plate("knots", len(knots)):
        angle = numpyro.sample("angle", dist.Uniform(0, np.pi))
        exponential = numpyro.sample("exponential", dist.Exponential())
    effects = sb.likelihoods.log_positive_stable(alpha, angle, jax.numpy.log(exponential))
    params = {"beta": beta, "alpha": alpha, "bandwidth": 0.2, "log_effects": effects}
    numpyro.factor("responses", sb.likelihoods.max_stable_conditional(params, data))


mcmc = MCMC(NUTS(model, target_accept_prob=0.95), num_warmup=300, num_samples=500, progress_bar=False)
mcmc.run(jax.random.key(0))
for name in ("intercept", "slope", "alpha"):
    print(f"{name:10} 5%, 50%, 95%:", np.quantile(mcmc.get_samples()[name], [0.05, 0.5, 0.95]).round(2))
