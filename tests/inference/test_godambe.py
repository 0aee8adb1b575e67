import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.inference.variability import hac, hac_within

pytestmark = pytest.mark.usefixtures("x64")

COORDS = np.indices((24, 24)).reshape(2, -1).T * 1.0
COVARIANCE = np.exp(-cdist(COORDS, COORDS) / 0.8)
FACTOR = np.linalg.cholesky(COVARIANCE)


def independence(params, y):
    return -((y - params["mean"]) ** 2) / 2


def draw(key):
    return FACTOR @ jax.random.normal(key, (len(FACTOR),))


def test_simulation_gives_the_variance_of_a_correlated_mean():
    y = draw(jax.random.key(1))
    found = sb.godambe(independence, {"mean": y.mean()}, y, simulate=draw, replicates=3000)
    assert found.std_errors["mean"] ** 2 == pytest.approx(COVARIANCE.mean(), rel=0.08)
    assert found.sensitivity[0, 0] == len(y)
    assert found.criterion == pytest.approx(len(y) * y.var() + 2 * found.variability[0, 0] / len(y))


@pytest.mark.parametrize("method", ["hac", "subsampling"])
def test_one_map_methods_cover_under_jit_and_vmap(method):
    def interval(key):
        y = draw(key)
        found = sb.godambe(independence, {"mean": y.mean()}, y, coords=COORDS, method=method)
        return y.mean(), found.covariance[0, 0], found.df

    mean, variance, df = jax.jit(jax.vmap(interval))(jax.random.split(jax.random.key(2), 600))
    assert variance.mean() == pytest.approx(COVARIANCE.mean(), rel=0.25)
    assert np.mean(np.abs(mean) < stats.t.ppf(0.975, df) * np.sqrt(variance)) > 0.9


def test_hac_with_no_reach_is_the_robust_variance_of_independent_data():
    y = jnp.asarray(np.random.default_rng(0).normal(size=len(COORDS)))
    found = sb.godambe(independence, {"mean": y.mean()}, y, coords=COORDS, bandwidth=0.5)
    assert found.covariance[0, 0] == pytest.approx(y.var(ddof=1) / len(y))
    assert found.df == pytest.approx(len(y) - 1)


def test_misuse_is_explained():
    y = jnp.arange(5.0)
    with pytest.raises(sb.InputError, match="vector of contributions"):
        sb.godambe(independence, {"mean": 2.0}, y)
    with pytest.raises(sb.InputError, match="5 contributions but 576"):
        sb.godambe(independence, {"mean": 2.0}, y, coords=COORDS)
    with pytest.raises(sb.InputError, match="not a maximum"):
        sb.godambe(lambda params, y: -independence(params, y), {"mean": 2.0}, y, coords=y)


def test_hac_that_knows_the_range_is_unbiased_where_plain_hac_falls_short():
    rng = np.random.default_rng(0)
    coords = np.argwhere(np.ones((15, 15))).astype(float)
    covariance = np.eye(len(coords)) + 0.2 * np.exp(-cdist(coords, coords) / 2)
    scores = np.linalg.cholesky(covariance) @ rng.standard_normal((len(coords), 1000))
    restored, plain = hac_within(scores, coords, reach=6.0), hac(scores, coords, np.eye(1000), bandwidth=12.0)
    assert np.diag(restored.matrix).mean() == pytest.approx(covariance.sum(), rel=0.06)
    assert np.diag(plain.matrix).mean() < 0.7 * covariance.sum()
