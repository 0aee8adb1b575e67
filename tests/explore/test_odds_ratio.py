import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from tests.support import XY, lattice

TABLE = lattice(17, 17)


def test_one_map_against_plain_counting():
    z = np.random.default_rng(0).integers(2, size=(17, 17))
    found = sb.spatial_odds_ratio("z", TABLE.assign(z=z.ravel()).sample(frac=1, random_state=0), coords=XY)
    table = found.table.set_index(["direction", "lag"])
    for key, one, other in [(("x", 3), z[:-3], z[3:]), (("antidiagonal", 2), z[:-2, 2:], z[2:, :-2])]:
        after_yes, after_no = other[one == 1].mean(), other[one == 0].mean()
        assert table.odds_ratio[key] == pytest.approx(after_yes / (1 - after_yes) * (1 - after_no) / after_no)
        assert table.relative_risk[key] == pytest.approx(after_yes / after_no)
        assert table.covariance[key] == pytest.approx(np.cov(one.ravel(), other.ravel(), ddof=0)[0, 1])
    assert "Suggested Grids" in repr(found)


def test_simulations_peak_at_the_spacing_along_the_axes_only():
    spatial = {"alpha": 4, "beta": 4, "variance": 1, "range": 5}
    draws = sb.simulate("~ 0", TABLE, coords=XY, model=sb.TwoScale(4), params=[], spatial=spatial, n=3000)
    found = sb.spatial_odds_ratio(None, TABLE, coords=XY, simulations=draws, max_lag=5)
    along_x, along_y, diagonal, _ = (line.get_ydata() for line in found.plot().axes[0].lines[:4])
    for ratios in (along_x, along_y):
        assert ratios[3] > (ratios[2] + ratios[4]) / 2 + 0.02
    assert np.all(np.diff(diagonal) < 0)
    with pytest.raises(sb.InputError, match=r"\(n, 289\)"):
        sb.spatial_odds_ratio(None, TABLE, coords=XY, simulations=draws.T)


def test_sparse_independent_simulations_give_one():
    draws = np.random.default_rng(0).random((100, 289)) < 0.05
    found = sb.spatial_odds_ratio(None, TABLE, coords=XY, simulations=draws, max_lag=3).table
    assert found.odds_ratio.mean() == pytest.approx(1, abs=0.1) and found.relative_risk.mean() == pytest.approx(
        1, abs=0.1
    )


def test_odds_ratios_by_site_against_plain_counting():
    cells = lattice(5, 4).assign(x=lambda table: 10.0 * table.x + 500)
    maps = np.random.default_rng(0).integers(2, size=(300, 20))
    found = sb.spatial_odds_ratio(None, cells, coords=("x", "y"), simulations=maps, max_lag=2)
    sites = found.by_site(2, "x").set_index(["x", "y"])
    one, other = (maps[:, cells.index[(cells.x == x) & (cells.y == 3)][0]] for x in (520, 540))
    (neither, later), (earlier, both) = pd.crosstab(one, other).to_numpy()
    assert len(sites) == 12
    assert sites.odds_ratio[520, 3] == pytest.approx(neither * both / ((later + 1) * (earlier + 1)))
    assert sites.covariance[520, 3] == pytest.approx(np.cov(one, other, bias=True)[0, 1])
    assert sites.odds_ratio.mean() == pytest.approx(found.table.set_index(["direction", "lag"]).odds_ratio["x", 2])
    with pytest.raises(sb.InputError, match="simulations"):
        sb.spatial_odds_ratio("z", cells.assign(z=maps[0]), coords=("x", "y"), max_lag=2).by_site()
