"""A program's own JAX settings change no result."""

import contextlib

import jax
import numpy as np

import spatbin_jax as sb
from spatbin_jax.inference.mcmc import run_nuts
from spatbin_jax.runtime.devices import computing
from tests.support import XY, field


@contextlib.contextmanager
def unusual_settings():
    with (
        jax.default_prng_impl("rbg"),
        jax.legacy_prng_key("error"),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        yield
        assert jax.config.jax_default_prng_impl == "rbg"


def test_chains_are_the_same():
    def chains():
        with computing():
            return run_nuts(lambda at: -at @ at / 2, np.zeros(2), 2, 20, 20, 0).positions

    with unusual_settings():
        found = chains()
    np.testing.assert_array_equal(found, chains())


def test_simulated_lattices_and_their_errors_are_the_same():
    def errors():
        return sb.fit("z ~ a", field(), coords=XY, model=sb.Autologistic(), replicates=20).bse

    with unusual_settings():
        found = errors()
    np.testing.assert_array_equal(found, errors())
