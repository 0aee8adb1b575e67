import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")

SCRIPT = """
import multiprocessing, sys, jax, numpy as np, pandas as pd
settings = dict(jax.config.values)
import spatbin_jax as sb
from spatbin_jax.numerics.lapack import solve_lower
from spatbin_jax.runtime.compiling import host_jit
from spatbin_jax.runtime.devices import computing

def solve():
    return float(host_jit(solve_lower)(2 * np.eye(2), np.ones(2))[0])

def compute():
    with computing():
        return solve()

def fit():
    data = pd.DataFrame(np.random.default_rng(0).random((40, 3)), columns=["u", "v", "x"])
    sb.fit("y ~ 1", data.assign(y=data.x < 0.5), coords="u,v")

def in_child(function):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(function).get(30)
        except RuntimeError as error:
            return str(error)

assert in_child(compute) == 0.5
assert jax.config.values == settings
# This is refused if the import or the fork has started JAX.
jax.config.update("jax_num_cpu_devices", 2)
jax.numpy.ones(2).block_until_ready()
for function in (fit, compute, solve):
    assert "get_context('spawn')" in in_child(function)
assert in_child(int) == 0
assert compute() == 0.5
"""


def test_only_a_child_that_computes_after_its_parent_started_jax_is_told_to_use_spawn():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr
