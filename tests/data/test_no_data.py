import numpy as np
import pytest

from spatbin_jax.data import prepare
from spatbin_jax.errors import DataWarning

LOWEST = float(np.finfo(np.float32).min)


def read(sites, values, **options):
    return prepare("pos ~ cover", sites.assign(cover=values), coords="x,y", check=False, **options)[1]


@pytest.mark.parametrize(
    "codes",
    [[LOWEST] * 3, [65535] * 3, [9.97e36] * 3, [255] * 3, [-9999, 65535, -3.4e38], [-9999, -999, 9999], [123456] * 3],
    ids=str,
)
def test_codes_are_named_with_their_rows_and_still_used(sites, codes):
    values = np.r_[np.linspace(0, 100, 117), codes]
    with pytest.warns(DataWarning, match=r"'cover' is .* in data rows 118, 119, 120 .*leave those cells empty"):
        np.testing.assert_array_equal(read(sites, values).X[:, 1], values)


@pytest.mark.parametrize(
    "values",
    [
        np.r_[np.linspace(0, 3000, 30), [65535] * 90],
        np.r_[[0, 1] * 59, 99, 99],
        np.r_[np.arange(110) % 20 + 2000, [0] * 10],
        np.r_[np.arange(100), LOWEST * np.linspace(0.1, 1, 20)],
        np.r_[np.linspace(0, 20_000, 119), -9999],
        np.r_[np.linspace(0, 30, 119), np.float32(-999.9)],
    ],
    ids=["most cells", "among 0 and 1", "year 0", "resampled", "beside a wide range", "in float32"],
)
def test_other_shapes_of_code(sites, values):
    with pytest.warns(DataWarning, match="stands for no data"):
        read(sites, values)


@pytest.mark.parametrize("role", ["offset", "trials"])
def test_codes_in_other_roles(sites, role):
    sites.loc[4, "tested"] = 65535
    with pytest.warns(DataWarning, match="'tested' is 65535 in data row 5 "):
        read(sites, sites.age, **{role: "tested"})


def test_skewed_and_sparse_measurements_are_quiet(sites):
    rng = np.random.default_rng(0)
    columns = [rng.lognormal(0, 2, 120) for _ in range(50)]
    columns += [np.r_[np.zeros(119), 5000], np.tile([0, 0.01, 0.1, 1000], 30), np.tile([0, 255], 60)]
    columns += [np.linspace(0, 255, 120), np.r_[np.linspace(0, 40, 119), 99], np.geomspace(1e31, 1e33, 120)]
    for values in columns:
        np.testing.assert_array_equal(read(sites, values).X[:, 1], values)
