import numpy as np
import pytest
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.geometry.pairs import PairFinder
from spatbin_jax.inference.lorelogram import bin_pairs, log_cross_ratios
from tests.support import XY, survey

TABLE = survey(400, spread=0.08)


def test_bins_and_slope_against_plain_counting():
    found = sb.lorelogram("z", TABLE, coords=XY, bins=5, max_distance=4)
    distance, y = cdist(TABLE[["x", "y"]], TABLE[["x", "y"]]), TABLE.z.to_numpy()
    for row in found.table.itertuples():
        i, j = np.nonzero((distance > row.start) & (distance <= row.end))
        neither, one, other, both = np.bincount(2 * y[i] + y[j]) / 2 + 0.5
        assert row.pairs == len(i) / 2
        assert row.log_cross_ratio == pytest.approx(np.log(neither * both / (one * other)))
    root, centre = np.sqrt(found.table.pairs.to_numpy()), np.arange(5) * 0.8 + 0.4
    slope = np.linalg.lstsq((root / centre)[:, None], root * found.table.log_cross_ratio)[0]
    assert found.alpha == pytest.approx(slope[0])


@pytest.mark.parametrize("prevalence", [0.5, 0.1])
def test_envelope_holds_under_independence(prevalence):
    binned, rng = bin_pairs(PairFinder(TABLE[["x", "y"]].to_numpy())), np.random.default_rng(0)
    maps = [log_cross_ratios(rng.binomial(1, prevalence, len(TABLE)), binned) for _ in range(300)]
    inside = np.mean([(one.lower <= one.log_cross_ratio) & (one.log_cross_ratio <= one.upper) for one in maps])
    assert 0.93 < inside < 0.975


def test_the_cutoff_is_where_dependence_ends_and_the_fit_takes_it():
    found = sb.lorelogram("z", TABLE, coords=XY)
    before = found.table[found.table.end < found.cutoff]
    assert len(before) and np.all(before.log_cross_ratio > before.upper)
    fit = sb.fit("z ~ 1", TABLE, coords=XY, model=sb.CrossRatio(), std_errors="naive")
    assert fit.details["max_distance"] <= found.cutoff
    assert fit.details["pairs"] <= 20.2 * len(TABLE)
    assert f"{found.cutoff:.4g}" in " ".join(fit.summary().notes)
    assert found.plot().axes[0].lines[2].get_xdata()[0] == found.cutoff
