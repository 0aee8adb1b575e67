import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from spatbin_jax import likelihoods
from tests.support import XY, design, lattice, survey

pytestmark = pytest.mark.usefixtures("x64")

TABLE = survey()
COORDS = TABLE[["x", "y"]].to_numpy()
PAIRS = likelihoods.find_pairs(COORDS, max_distance=2.0)
KNOTS = 3.0 * lattice(4, 4).to_numpy() - 2.5


def falling(distance):
    return np.exp(-distance)


def fit(model, table=TABLE):
    return sb.fit("z ~ a", table, coords=XY, model=model, std_errors="hac")


def cross_ratio(weights):
    return likelihoods.cross_ratio, likelihoods.cross_ratio_data(TABLE.z, design(TABLE), PAIRS, weights=weights)


def probit(weights):
    data = likelihoods.probit_pairwise_data(TABLE.z, design(TABLE), COORDS, PAIRS, weights=weights)
    return likelihoods.probit_pairwise, data


def max_stable(weights):
    data = likelihoods.max_stable_data(TABLE.z, design(TABLE), COORDS, KNOTS)
    return likelihoods.max_stable_pairwise, likelihoods.max_stable_pairwise_data(data, PAIRS, weights=weights)


def value_at(found, loglik, data):
    return float(loglik({"beta": found.params.to_numpy()} | found.spatial.estimate.to_dict(), data))


@pytest.mark.parametrize(
    "model, public",
    [
        (sb.CrossRatio(2.0, pair_weights=falling), cross_ratio),
        (sb.SpatialProbit(max_distance=2.0, pair_weights=falling), probit),
        (sb.MaxStable(KNOTS, max_distance=2.0, pair_weights=falling), max_stable),
    ],
    ids=["cross-ratio", "probit", "max-stable"],
)
def test_a_fit_maximises_the_public_likelihood_with_those_weights(model, public):
    found = fit(model)
    assert found.loglik == pytest.approx(value_at(found, *public(falling(PAIRS.distance))), rel=1e-7)


def test_named_weights():
    spacing = np.median(np.sort(np.linalg.norm(COORDS[:, None] - COORDS, axis=2))[:, 1])
    for name, weights in {
        "taper": 1 - PAIRS.distance / (PAIRS.distance.max() + spacing),
        "inverse": np.minimum(spacing / PAIRS.distance, 1),
    }.items():
        found = fit(sb.CrossRatio(2.0, pair_weights=name))
        assert found.loglik == pytest.approx(value_at(found, *cross_ratio(weights)), rel=1e-7)


def test_equal_weights_change_no_estimate_and_no_error():
    plain, tripled = fit(sb.CrossRatio(2.0)), fit(sb.CrossRatio(2.0, pair_weights=[(0, 3), (9, 3)]))
    np.testing.assert_allclose(tripled.params, plain.params, atol=1e-4)
    np.testing.assert_allclose(tripled.bse, plain.bse, rtol=1e-3)


def test_a_function_is_saved_as_its_values(tmp_path):
    found = fit(sb.CrossRatio(2.0, pair_weights=falling))
    found.save(tmp_path / "fit")
    loaded = sb.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(found.summary())
    np.testing.assert_allclose(fit(loaded.model).params, found.params, atol=1e-4)


@pytest.mark.parametrize(
    "weights", ["steep", [(2, 1), (1, 1)], [1, 2], np.negative, np.zeros_like, lambda distance: 1.0], ids=range(6)
)
def test_bad_weights_are_refused(weights):
    with pytest.raises(sb.InputError, match="pair_weights"):
        fit(sb.CrossRatio(2.0, pair_weights=weights))


def test_a_method_with_no_pairs_refuses_weights():
    with pytest.raises(sb.InputError, match="uses no pairs"):
        sb.fit("z ~ a", TABLE, coords=XY, model=sb.SpatialProbit(pair_weights="taper"), method="ep")


def test_the_check_of_close_pairs():
    cells = lattice(14, 14).astype(float).assign(a=TABLE.a.take(np.arange(196) % 150).to_numpy())
    cells["z"] = sb.simulate("~ 1", cells, coords=XY, model=sb.CrossRatio(), params=[0], spatial={"alpha": 0.5})[0]
    assert fit(sb.CrossRatio(2.0), cells).check()["close pairs"].passed
    # Six sites get a twin at a hundredth of the spacing, and two of those twins disagree.
    twins = cells[:6].assign(x=cells.x + 0.01, z=cells.z[:6] ^ np.array([0, 0, 0, 0, 1, 1]))
    cells = pd.concat([cells, twins], ignore_index=True)
    found = fit(sb.CrossRatio(2.0), cells).check()["close pairs"]
    assert found.passed is False and "at most 0.01 apart" in found.finding and "exponential decay" in found.remedy
    assert "deciding_pairs" not in fit(sb.CrossRatio(2.0, decay="exponential"), cells).details
