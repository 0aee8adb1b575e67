"""What `fit` maximises is public, and works under JAX's transformations."""

import jax
import numpy as np
import pytest

import spatbin_jax as sb
from spatbin_jax import likelihoods
from tests.support import XY, central_difference, design, in_conditional_blocks, survey

TABLE = survey()
ARRAYS = TABLE.z, design(TABLE), TABLE[list(XY)].to_numpy()
SIZES = {"block_size": 16, "block_neighbors": 16}

CASES = {
    "logit_ep": (likelihoods.logit_ep, sb.SpatialLogit(), "ep"),
    "probit_blocks": (likelihoods.probit_blocks, sb.SpatialProbit(**SIZES), "blocks"),
    "logit_blocks": (likelihoods.logit_blocks, sb.SpatialLogit(**SIZES, block_method="ep"), "blocks"),
    "logit_blocks by Laplace": (likelihoods.logit_blocks, sb.SpatialLogit(**SIZES, block_method="laplace"), "blocks"),
}


def data_for(model, method):
    if method != "blocks":
        return likelihoods.latent_data(*ARRAYS)
    return likelihoods.blocks_data(*ARRAYS, **SIZES, block_method=getattr(model, "block_method", "ep"))


@pytest.mark.parametrize("case", CASES)
def test_it_is_what_fit_maximises_under_jit_grad_and_vmap(case, x64):
    function, model, method = CASES[case]
    with in_conditional_blocks():
        fit, data = sb.fit("z ~ a", TABLE, coords=XY, model=model, method=method), data_for(model, method)

    def loglik(theta):
        return function({"beta": theta[:2], **dict(zip(fit.spatial.index, theta[2:], strict=True))}, data)

    best = np.r_[fit.params, fit.spatial.estimate]
    away = best * 0.9
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loglik)))(np.array([best, away]))
    assert values[0] == pytest.approx(fit.loglik, abs=1e-5)
    assert np.abs(gradients[0] * np.r_[fit.bse, fit.spatial.std_error]).max() < 0.05
    np.testing.assert_allclose(gradients[1], central_difference(loglik, away, 1e-4), atol=1e-4)


@pytest.mark.slow
def test_blocks_have_second_derivatives(x64):
    data = likelihoods.blocks_data(*ARRAYS, **SIZES)
    slope = jax.jit(
        jax.grad(lambda at: likelihoods.probit_blocks({"beta": at[:2], "range": at[2], "nugget": 0.4}, data))
    )
    at = np.array([0.1, 0.5, 1.5])
    np.testing.assert_allclose(jax.jacfwd(slope)(at), central_difference(slope, at, 1e-3), atol=2e-3)


def test_blocks_follow_float32_data():
    params = {"beta": np.array([0.1, 0.5]), "range": 1.5, "nugget": 0.4}
    single = likelihoods.probit_blocks(params, likelihoods.blocks_data(*ARRAYS, **SIZES))
    with jax.enable_x64(True):
        double = float(likelihoods.probit_blocks(params, likelihoods.blocks_data(*ARRAYS, **SIZES)))
    assert single.dtype == np.float32 and float(single) == pytest.approx(double, abs=1e-3)


def test_the_probit_refuses_laplaces_blocks():
    with pytest.raises(sb.InputError, match="no Laplace"):
        likelihoods.probit_blocks({}, likelihoods.blocks_data(*ARRAYS, block_method="laplace"))
