import numpy as np
import pandas as pd
import pytest

from spatbin_jax.data import read_table


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **options)

    return read


@pytest.fixture
def sites():
    rng = np.random.default_rng(0)
    n = 120
    return pd.DataFrame(
        {
            "x": rng.uniform(0, 50, n),
            "y": rng.uniform(0, 50, n),
            "pos": rng.integers(0, 2, n),
            "age": rng.uniform(1, 9, n),
            "rain": rng.normal(size=n),
            "soil": np.tile(["clay", "sand", "loam"], n // 3),
            "year": rng.integers(2000, 2020, n),
            "tested": rng.integers(2, 6, n),
        }
    )
