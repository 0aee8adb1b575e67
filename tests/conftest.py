import os
from pathlib import Path

# Each test process gets one thread: threaded BLAS only slows small factorisations.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["SPATBIN_CACHE"] = ""

import jax
import pandas as pd
import pytest

jax.config.update("jax_num_cpu_devices", 2)

ROOT = Path(__file__).parent.parent


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data_file():
    folder = Path(os.environ.get("SPATBIN_DATA", ROOT.parent / "shared" / "data"))

    def find(name):
        if not (path := folder / f"{name}.csv").exists():
            pytest.skip(f"{path.name} is absent: point SPATBIN_DATA at the real data")
        return path

    return find


@pytest.fixture(scope="session")
def real(data_file):
    return lambda name: pd.read_csv(data_file(name))
