import warnings

import numpy as np
import pytest

from spatbin_jax.inference.mcmc import diagnostics


@pytest.mark.parametrize(("width", "shift", "mixed"), [(1, 0, True), (0.1, 0, False), (5, 0, False), (1, 1, False)])
def test_r_hat_sees_a_chain_of_another_width_or_centre_as_arviz_does(width, shift, mixed):
    draws = np.random.default_rng(0).normal(size=(4, 750))
    draws[0] = width * draws[0] + shift
    (r_hat,), _ = diagnostics(draws[..., None])
    assert (r_hat < 1.05) == mixed
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        assert r_hat == pytest.approx(float(arviz.rhat(arviz.convert_to_dataset({"a": draws}))["a"]), rel=1e-9)
