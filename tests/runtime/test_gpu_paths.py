"""The program as it is shaped for a GPU, run on the CPU."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest

import spatbin_jax as sb
from spatbin_jax.inference.block_sums import Dealer
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.layout.batches import Batches, Sample
from spatbin_jax.latent.layout.blocks import in_blocks
from spatbin_jax.likelihoods import latent_data
from spatbin_jax.runtime import devices
from tests.support import XY, design, survey


def test_fits_predictions_and_draws_are_the_same():
    def run(platform):
        command = [sys.executable, "-m", "tests.runtime.shaped", platform]
        done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2], timeout=600)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    cpu, gpu = run("cpu"), run("gpu")
    assert (cpu.pop("batch"), gpu.pop("batch")) == (64, 16)
    for name in cpu:
        np.testing.assert_allclose(gpu[name], cpu[name], rtol=1e-5, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(("count", "size", "each"), [(47, 128, 64), (40_000, 64, 1024), (500, 400, 128), (9, 5000, 1)])
def test_a_gpus_batch_suits_the_work_and_the_memory(monkeypatch, count, size, each):
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    monkeypatch.setattr(devices, "memory_bytes", lambda: 8e9)
    assert Dealer.of(None, count, size).each == each


def test_single_precision_reaches_prediction():
    table = survey(600)
    fit = sb.fit("z ~ a", table, coords=XY, method="blocks", precision="float32")
    double = replace(fit, estimate=replace(fit.estimate, choices=replace(fit.estimate.choices, precision="float64")))
    assert 0 < np.abs(fit.predict(table) - double.predict(table)).max(axis=None) < 1e-4
    assert "on CPU" in str(fit.summary())


def test_the_users_default_device_is_the_only_one_used():
    assert devices.some_devices(8).size == 2
    with jax.default_device(jax.devices()[1]):
        assert devices.some_devices(8) is None and devices.own_devices(8) is None


@pytest.mark.parametrize("each", [1, 64, 1024])
def test_a_sample_of_blocks_does_not_depend_on_the_batches(monkeypatch, each):
    table = survey(600)
    blocks = in_blocks(jax.tree.map(np.asarray, latent_data(table.z, design(table), table[list(XY)]).responses), 2, 2)

    def weights():
        batches = Batches(blocks, Field(), "float64")
        sample = batches.sample(100)
        return np.bincount(batches.rows[: sample.batches].ravel() + 1, sample.weights, 301)

    usual = weights()
    monkeypatch.setattr(Dealer, "of", lambda *_: Dealer(None, each))
    np.testing.assert_array_equal(weights(), usual)
    assert usual.sum() == pytest.approx(300) and np.count_nonzero(usual) == 128


def test_calibrated_weights_sum_any_quadratic_of_the_scores_exactly():
    scores = np.random.default_rng(0).normal(size=(200, 2))
    weights = Sample(1, np.full(50, 4.0)).calibrated(Sample(4, np.ones(200)), scores).weights
    quadratic = 3 + scores[:, 0] - 2 * scores[:, 0] * scores[:, 1]
    assert weights @ quadratic[:50] == pytest.approx(quadratic.sum())
