"""What a saved fit remembers of its table, for reading the tables that it predicts at."""

import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from tests.support import field, quick_fit

TABLE = field().assign(no=1, region=lambda d: pd.Categorical(d.soil.replace("sand", "NA")))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    fit = quick_fit("cross-ratio", TABLE, "cbind(z, no) ~ a + ns(x, 2) + relevel(region, ref='loam')")
    fit.save(path := tmp_path_factory.mktemp("fits") / "counts.spatbin")
    return fit, path


def test_formulas_from_r_predict_alike_after_loading(saved):
    fit, loaded = saved[0], sb.load(saved[1])
    new = TABLE[["x", "y", "a"]][:3].assign(region=["NA", "clay", "loam"])
    assert fit.nobs == 196 and fit.predict(new).notna().all(axis=None)
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))
    assert loaded.predict(loaded.grid(3, at={"region": "NA"})).notna().all(axis=None)
    assert list(loaded.marginal_effects().index) == ["a", "x", "region[T.NA]", "region[T.clay]"]


def test_simulated_counts_come_with_their_trials(saved, spatbin):
    assert spatbin("simulate", str(saved[1]), "--output", "draws.csv")[0] == 0
    np.testing.assert_array_equal(pd.read_csv("draws.csv").trials, TABLE.z + 1)


@pytest.mark.parametrize("code", [65535, -3.4028235e38, -9999])
@pytest.mark.parametrize("rows", [1, 20])
def test_codes_stand_out_beside_the_fitted_values(saved, code, rows):
    with pytest.warns(sb.DataWarning, match=r"'a' is .* in data rows? 1\b.*the fitted ones"):
        sb.load(saved[1]).predict(TABLE[:rows].assign(a=code))
