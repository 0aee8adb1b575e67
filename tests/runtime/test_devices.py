import json
import re
import socket
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import spatbin_jax as sb
from spatbin_jax import likelihoods
from spatbin_jax.inference import refits
from spatbin_jax.latent.approximations import genz
from spatbin_jax.latent.layout import kernels
from spatbin_jax.latent.posterior import conditioning
from spatbin_jax.latent.tree import dealing
from tests.support import XY, design, in_conditional_blocks, lattice, survey


def launch(devices, processes, dying=None):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    script, started = Path(__file__).with_name("worker.py"), []
    for number in range(processes):
        arguments = map(str, (devices, processes, number, port, int(number == dying)))
        started.append(
            subprocess.Popen(
                [sys.executable, script, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
            )
        )
    try:
        return [(*process.communicate(timeout=240), process.returncode) for process in started]
    finally:
        for process in started:
            process.kill()


def results(devices, processes):
    done = launch(devices, processes)
    assert all(code == 0 for *_, code in done), done
    return [json.loads(out.splitlines()[-1]) for out, *_ in done]


@pytest.mark.slow
def test_one_device_four_devices_and_two_processes_agree():
    (alone,), (four,), two = results(1, 1), results(4, 1), results(1, 2)
    for other in (four, *two):
        np.testing.assert_allclose(other["found"], alone["found"], rtol=1e-6)
    for other in two:
        np.testing.assert_allclose(other["others"], alone["others"], rtol=1e-6)
    assert len(alone["others"]) == 12
    assert [one["share"] for one in two] == [0.5, 0.5]


@pytest.mark.slow
def test_a_lost_process_ends_the_other_with_a_clear_error():
    _, error, code = launch(1, 2, dying=1)[0]
    assert code != 0 and "lost contact with another of its processes" in error


def test_the_loss_of_process_0_ends_the_other_with_no_result():
    # Process 0 runs JAX's coordinator. JAX aborts the others when it goes, unless an exchange has failed first.
    output, error, code = launch(1, 2, dying=0)[1]
    assert code != 0 and "found" not in output
    assert re.search("JAX distributed service detected fatal errors|lost contact with another", error)


@pytest.mark.parametrize("method", ["blocks", "ep"])
def test_refits_and_folds_of_nearly_one_size_compile_nothing(method):
    table, compiled = survey(330), []

    def fit(rows):
        return sb.fit("z ~ a", rows, coords=XY, method=method).predict(table)

    def count(event, duration, **_):
        compiled.append(event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        # Earlier tests may have compiled all that a fit needs, so a new function shows that the counter works.
        jax.jit(lambda x: x + 1)(0)
        assert any(compiled)
        fit(table[:310])
        compiled.clear()
        fit(table[:310].assign(z=1 - table.z))
        fit(table[18:])
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert not any(compiled)


def hot_functions():
    table = survey(20)
    y, X, coords, knots = table.z, design(table), table[["x", "y"]].to_numpy(), 5.0 * lattice(3, 3).to_numpy() - 5
    pairs, latent = likelihoods.find_pairs(coords, neighbors=3), likelihoods.latent_data(y, X, coords)
    near = likelihoods.max_stable_data(table.index < 3, X, coords, knots, nearest=4)
    return {
        "cross_ratio": likelihoods.cross_ratio_data(y, X, pairs),
        "probit_ep": latent,
        "probit_genz": likelihoods.probit_genz_data(y, X, coords, key=jax.random.key(0)),
        "probit_pairwise": likelihoods.probit_pairwise_data(y, X, coords, pairs),
        "logit_laplace": latent,
        "logit_ep": latent,
        "probit_blocks": likelihoods.blocks_data(y, X, coords, block_size=8, block_neighbors=8),
        "logit_blocks": likelihoods.blocks_data(y, X, coords, block_size=8, block_neighbors=8),
        "autologistic": likelihoods.autologistic_data(y, X, lattice(4, 5)),
        "max_stable_conditional": near,
        "max_stable_pairwise": likelihoods.max_stable_pairwise_data(near, pairs),
        "max_stable_exact": likelihoods.max_stable_exact_data(near),
    }


def test_every_likelihood_and_gradient_lowers_for_cuda_without_callbacks(x64):
    params = dict.fromkeys(["alpha", "range", "nugget", "variance", "association", "bandwidth", "smoothness"], 0.6)
    params |= {"beta": np.zeros(2), "log_effects": np.zeros(9)}
    for name, data in hot_functions().items():
        both = jax.jit(jax.value_and_grad(partial(getattr(likelihoods, name), data=data)))
        with warnings.catch_warnings():
            # One set of parameters serves every function here, and each says which of them it ignores.
            warnings.filterwarnings("ignore", "This function ignores")
            module = jax.export.export(both, platforms=["cuda"])(params).mlir_module()
        assert "stablehlo" in module and not re.search(r"custom_call @\w*(callback|lapack)", module), name


def test_the_sharded_loops_lower_for_cuda_without_callbacks(monkeypatch):
    modules = {}

    def watch(owner, name, static):
        original = getattr(owner, name)

        def lowered_too(*arguments):
            # The tree has one kernel, whose first argument is the work that it does.
            key = arguments[0].__name__ if owner is dealing else name
            if key not in modules:
                with monkeypatch.context() as patch:
                    patch.setattr(jax, "default_backend", lambda: "gpu")
                    traced = jax.jit(partial(original.__wrapped__, *arguments[:static]))
                    modules[key] = jax.export.export(traced, platforms=["cuda"])(*arguments[static:]).mlir_module()
            return original(*arguments)

        monkeypatch.setattr(owner, name, lowered_too)

    for kernel in ("block_contributions", "block_factors", "block_curvatures"):
        watch(kernels, kernel, 2)
    watch(conditioning, "patch_effects", 2)
    watch(dealing, "_in_one_batch", 3)
    watch(genz, "batch_contributions", 2)
    watch(refits, "refit_each", 3)
    monkeypatch.setattr(conditioning, "_ONE_PATCH_UP_TO", 0)
    table = survey(310)
    sb.fit("z ~ a", table, coords=XY, method="blocks").predict(table)
    assert {"leaf_up", "node_up", "node_down", "leaf_down", "leaf_at_new_sites"} < set(modules)
    with in_conditional_blocks():
        sb.fit("z ~ a", table, coords=XY, method="blocks").predict(table)
    sb.fit("z ~ a", table[:30], coords=XY, method="genz")
    sb.fit("z ~ a", table, coords=XY, model=sb.CrossRatio(), replicates=20)
    assert len(modules) == 13
    for name, module in modules.items():
        assert "stablehlo" in module and not re.search(r"custom_call @\w*(callback|lapack)", module), name
