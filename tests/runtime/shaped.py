"""Prints some results of the program as it is shaped for the platform that is named. Compiled code depends on that."""

import json
import sys

import jax
import numpy as np

import spatbin_jax as sb
from spatbin_jax.inference.block_sums import Dealer
from spatbin_jax.inference.mcmc import run_nuts
from spatbin_jax.latent.covariance import draws
from spatbin_jax.latent.posterior import conditioning
from spatbin_jax.runtime import devices
from tests.support import XY, survey

jax.config.update("jax_num_cpu_devices", 1)
devices.platform = lambda: sys.argv[1]
conditioning._ONE_PATCH_UP_TO, draws._COARSEST = 0, 30

table = survey(250)
fit = sb.fit("z ~ a", table, coords=XY, model=sb.SpatialProbit(block_size=16, block_neighbors=16))
small = sb.fit("z ~ a", table[:30], coords=XY)
pairs = sb.fit("z ~ a", table[:60], coords=XY, model=sb.CrossRatio(neighbors=3), replicates=20)
with devices.computing():
    chains = run_nuts(lambda at: -at @ at / 2, np.zeros(2), 2, 20, 20, 0).positions
found = {
    "batch": Dealer.of(None, 16, 32).each,
    "blocks": [fit.loglik, *fit.params, *fit.bse, *fit.spatial.estimate],
    "predictions": fit.predict(table.assign(x=table.x + 0.1)).to_numpy(),
    "draws": fit.sample(table.assign(x=table.x + 0.1), 4),
    "points": small.conf_int().to_numpy(),
    "refits": pairs.conf_int().to_numpy(),
    "chains": chains,
}
print(json.dumps(found, default=np.ndarray.tolist))
