"""How many devices a piece of work gets, and that none of them waits for another."""

import os
import re
import subprocess
import sys
from contextlib import nullcontext
from functools import partial

import jax
import numpy as np
import pytest
import threadpoolctl

import spatbin_jax as sb
from spatbin_jax.inference import block_sums
from spatbin_jax.latent.layout import kernels
from spatbin_jax.latent.tree import dealing
from spatbin_jax.latent.tree.algebra import leaf_up
from spatbin_jax.runtime import compiling
from spatbin_jax.runtime.devices import own_devices
from spatbin_jax.runtime.memory import refuse_past_memory
from tests.support import XY, in_conditional_blocks, survey

EXCHANGE = re.compile("all[-_]gather|all[-_]reduce|all[-_]to[-_]all|collective[-_]permute")


class Lowered(Exception):
    pass


# For a tree and for conditional blocks: the owner of the kernel that is shared among devices, its name,
# and how many of its arguments are static. The last of those is the devices.
KERNELS = {"tree": (dealing, "_in_one_batch", 3), "blocks": (kernels, "block_contributions", 2)}


def lowered_terms(monkeypatch, layout, lower, **options):
    """What `lower(function, arguments)` makes of the first call that a fit makes to factorise its leaves or blocks."""
    owner, name, static = KERNELS[layout]
    usual = getattr(owner, name)

    def stop(*arguments):
        if layout == "tree" and arguments[0] is not leaf_up:
            return usual(*arguments)
        assert arguments[static - 1].size == 2
        raise Lowered(lower(jax.jit(partial(usual.__wrapped__, *arguments[:static])), arguments[static:]))

    monkeypatch.setattr(owner, name, stop)
    with pytest.raises(Lowered) as lowered, nullcontext() if layout == "tree" else in_conditional_blocks():
        sb.fit("z ~ a", survey(200), coords=XY, method="blocks", **options)
    return str(lowered.value)


@pytest.mark.parametrize("layout", KERNELS)
def test_blocks_need_no_exchange_between_devices(monkeypatch, layout):
    compiled = lowered_terms(monkeypatch, layout, lambda terms, arguments: terms.lower(*arguments).compile().as_text())
    assert "while" in compiled and not EXCHANGE.search(compiled)


def test_each_device_gets_an_equal_share_of_a_short_batch():
    batches = block_sums.Dealer(own_devices(64), 4).batches(np.arange(12))
    assert batches.tolist() == [[0, 2, 4, 6, 1, 3, 5, 7], [8, 10, -1, -1, 9, 11, -1, -1]]


def test_a_gpu_gets_far_larger_batches(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert block_sums.Dealer.of(None, 5000, 64).width == 1024


def test_devices_follow_the_quotas_and_the_work():
    script = """
import os, jax, numpy as np
from spatbin_jax import quotas
from spatbin_jax.inference.block_sums import block_devices
from spatbin_jax.runtime.devices import computing
from spatbin_jax.inference.pair_sums import chunk_pairs

os.sched_getaffinity, quotas._control_groups, quotas.machine_memory = lambda _: range(64), lambda _: [], lambda: 1e12

def pairs(count, sites):
    ends = np.arange(count, dtype=np.int32) % sites
    return chunk_pairs(ends, ends, None, (), float).mesh

with computing():
    meshes = block_devices(1, 4960), block_devices(10, 64), block_devices(5000, 64), block_devices(100, 3000)
    meshes += pairs(199_000, 1000), pairs(450_000, 1000), pairs(3_000_000, 1000), pairs(3_000_000, 300_000)
    print(jax.device_count(), *(mesh.size if mesh else 1 for mesh in meshes))
"""
    job = {"SLURM_CPUS_PER_TASK": "24", "SLURM_MEM_PER_NODE": "6000"}
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | job, capture_output=True, text=True)
    assert list(map(int, done.stdout.split())) == [24, 1, 4, 24, 3, 1, 4, 24, 8], done.stderr


def test_a_dense_fit_past_the_memory_quota_is_warned_of_but_not_refused(monkeypatch):
    refuse_past_memory("ep", 5000, 12, "method='blocks'")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")
    with pytest.warns(RuntimeWarning, match=r"2\.4 GB, but this job or container is allowed 1\.0.*method='blocks'"):
        refuse_past_memory("ep", 5000, 12, "method='blocks'")


@pytest.mark.parametrize(("threads", "quota", "expected"), [(4, 2, 2), (1, 2, 1)])
def test_blas_threads_are_lowered_to_the_quota_and_never_raised(monkeypatch, threads, quota, expected):
    monkeypatch.setattr(compiling, "usable_cores", lambda: quota)
    monkeypatch.setattr(compiling, "_controller", threadpoolctl.ThreadpoolController)
    with threadpoolctl.threadpool_limits(threads, "blas"), compiling.blas_threads_for(5000):
        assert {one["num_threads"] for one in threadpoolctl.threadpool_info() if one["user_api"] == "blas"} == {
            expected
        }


@pytest.mark.parametrize("layout", KERNELS)
def test_float32_products_keep_their_digits_on_a_gpu(monkeypatch, layout):
    def for_cuda(terms, arguments):
        return jax.export.export(terms, platforms=["cuda"])(*arguments).mlir_module()

    with jax.default_matmul_precision("bfloat16"):
        module = lowered_terms(monkeypatch, layout, for_cuda, precision="float32")
    products = re.findall(r"stablehlo\.dot_general.*", module)
    assert products and all("precision = [HIGHEST, HIGHEST]" in product for product in products)
