"""Every likelihood of `sb.likelihoods` checks its parameters' names, and promotes precisions as JAX does."""

from functools import cache

import jax
import numpy as np
import pytest

import spatbin_jax as sb
from spatbin_jax import likelihoods

COORDS = 1.0 * np.indices((6, 6)).reshape(2, -1).T
Y = 1 * (np.arange(36) % 7 == 0)
X = np.column_stack([np.ones(36), np.arange(36) % 5 / 4])
BETA = {"beta": [-1.0, 0.5]}
PROBIT = BETA | {"range": 2.0, "nugget": 0.25, "smoothness": 1.25}
LOGIT = BETA | {"variance": 1.0, "range": 2.0, "ratio": 2.0, "angle": 30.0}
MAX_STABLE = BETA | {"alpha": 0.5, "bandwidth": 2.0, "shape": 0.125}


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64(True):
        yield


@cache
def cases(dtype):
    arrays, pairs = (Y, X.astype(dtype), COORDS), likelihoods.find_pairs(COORDS, max_distance=1.5)
    dense = likelihoods.latent_data(*arrays)
    blocks = likelihoods.blocks_data(*arrays, block_size=12, block_neighbors=8)
    knots = likelihoods.max_stable_data(*arrays, COORDS[::7], nearest=3)
    whole = {
        "autologistic": (BETA | {"association": 0.5}, likelihoods.autologistic_data(*arrays)),
        "cross_ratio": (BETA | {"alpha": 0.5}, likelihoods.cross_ratio_data(*arrays[:2], pairs)),
        "max_stable_pairwise": (MAX_STABLE, likelihoods.max_stable_pairwise_data(knots, pairs)),
        "probit_pairwise": (PROBIT, likelihoods.probit_pairwise_data(*arrays, pairs)),
        "two_scale_grid": ({"alpha": 1.0, "beta": 0.5}, likelihoods.two_scale_grid_data(Y, COORDS, 2)[0]),
    }
    return {
        **whole,
        **{f"{name}_by_site": case for name, case in whole.items()},
        "logit_blocks": (LOGIT, blocks),
        "logit_ep": (LOGIT, dense),
        "logit_laplace": (LOGIT, dense),
        "max_stable_conditional": (MAX_STABLE | {"log_effects": np.zeros(6)}, knots),
        "max_stable_exact": (MAX_STABLE, likelihoods.max_stable_exact_data(knots)),
        "occupancy": (LOGIT | {"detection": [0.0, 0.5]}, likelihoods.occupancy_data(*arrays[:2], arrays[1], COORDS)),
        "probit_blocks": (PROBIT, blocks),
        "probit_ep": (PROBIT, dense),
        "probit_genz": (PROBIT, likelihoods.probit_genz_data(*arrays, key=jax.random.key(0), points=128)),
    }


HELPERS = ("_data", "Pairs", "find_pairs", "positions", "spatial_order", "matern", "_probability", "_stable")
NAMES = [name for name in likelihoods.__all__ if not name.endswith(HELPERS)]


def in_precision(params, dtype):
    return {name: np.asarray(value, dtype) for name, value in params.items()}


@pytest.mark.parametrize("name", NAMES)
def test_a_misspelt_key_is_refused(name):
    params, data = cases(np.float64)[name]
    for key in params:
        misspelt = {one + "s" * (one == key): value for one, value in params.items()}
        with pytest.raises(sb.InputError, match=f"no parameter '{key}s'. Did you mean '{key}'"):
            getattr(likelihoods, name)(misspelt, data)


def test_a_foreign_key_brings_a_warning_and_a_missing_one_an_error():
    params, data = cases(np.float64)["probit_pairwise"]
    with pytest.warns(UserWarning, match="ignores 'angle', 'variance'"):
        jax.eval_shape(likelihoods.probit_pairwise, params | {"variance": 2.0, "angle": 10.0}, data)
    with pytest.raises(sb.InputError, match="needs 'angle'"):
        likelihoods.probit_pairwise(params | {"ratio": 2.0}, data)
    with pytest.raises(sb.InputError, match="must be a dict"):
        likelihoods.probit_pairwise(np.zeros(4), data)
    with pytest.raises(sb.InputError, match="Did you mean 'nugget'"):
        cases(np.float64)["probit_genz"][1].guided_at(BETA | {"range": 2.0, "nuget": 0.5})


@pytest.mark.parametrize("name", NAMES)
def test_float32_data_take_the_precision_of_float64_parameters(name):
    params, data = cases(np.float32)[name]
    assert jax.eval_shape(getattr(likelihoods, name), in_precision(params, np.float64), data).dtype == np.float64


@pytest.mark.parametrize("name", ["cross_ratio", "logit_laplace"])
def test_promoted_data_give_the_value_of_float64_data(name):
    function, (params, narrow), (_, wide) = getattr(likelihoods, name), cases(np.float32)[name], cases(np.float64)[name]
    double = in_precision(params, np.float64)
    assert function(double, narrow) == pytest.approx(float(function(double, wide)), rel=1e-7)
    # Python's numbers have no precision of their own.
    weak = params | {"beta": np.float32(params["beta"])}
    assert jax.eval_shape(function, weak, narrow).dtype == np.float32
    assert jax.eval_shape(function, in_precision(params, np.float32), wide).dtype == np.float64
