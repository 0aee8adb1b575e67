"""One process of a shared fit. Arguments: devices, processes, this one's number, port, and whether to die midway."""

import json
import os
import sys

import jax
import numpy as np

import spatbin_jax as sb
from spatbin_jax.inference import block_sums, pair_sums
from spatbin_jax.inference.mcmc import run_nuts
from spatbin_jax.runtime.devices import _connect, computing

devices, processes, number, port, dies = map(int, sys.argv[1:])
jax.config.update("jax_num_cpu_devices", devices)
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        processes,
        number,
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=20,
        shutdown_timeout_seconds=20,
    )
pair_sums._SHARD_FROM, shares = 0, []


def watched(spread):
    def spread_and_count(mesh, table):
        # Processes must have met before their work begins, since the first exchange does not wait long.
        assert processes == 1 or _connect.cache_info().currsize
        if dies and number == 0:
            os._exit(9)
        array = spread(mesh, table)
        if array.size:
            shares.append(sum(shard.data.size for shard in array.addressable_shards) / array.size)
        return array

    return spread_and_count


pair_sums.spread_over, block_sums.spread_over = watched(pair_sums.spread_over), watched(block_sums.spread_over)
rng, found = np.random.default_rng(0), []
x, y = rng.uniform(size=(2, 300))
table = {"x": x, "y": y, "n": np.full(300, 2), "z": rng.binomial(2, 0.5 + 0.35 * np.sin(9 * x) * np.cos(7 * y))}
for model, errors in ((sb.CrossRatio(0.1), "naive"), (sb.SpatialLogit(block_size=16, block_neighbors=16), "auto")):
    fit = sb.fit("z ~ 1", table, coords=("x", "y"), trials="n", model=model, std_errors=errors)
    found += [fit.loglik, *fit.params, *fit.bse, *fit.spatial.estimate]
    if dies:
        os._exit(9)
share, others = max(shares), []
if devices == 1:
    # Replicates, quasi-random points and chains. Other tests run these on several devices of one process.
    pair_sums._SHARD_FROM, few = np.inf, {name: column[:24] for name, column in table.items()}
    for options in (
        {"model": sb.CrossRatio(0.4), "replicates": 20},
        {"method": "genz", "points": 3000, "fixed": {"range": 0.2, "nugget": 0.5}},
    ):
        fit = sb.fit("z ~ 1", few, coords=("x", "y"), trials="n", **options)
        others += [fit.loglik, *fit.params, *fit.bse]
    with computing():
        others += run_nuts(lambda at: -at @ at / 2, np.zeros(2), 3, 20, 20, 0).positions.mean(axis=1).ravel().tolist()
print(json.dumps({"found": found, "others": others, "share": share}))
