import os
import shutil
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

# Each test process gets one thread: threaded BLAS only slows small factorisations.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["SPATBIN_CACHE"] = ""

# Most of the tests' time is compiling, which these halve.
flags = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
os.environ.setdefault("XLA_FLAGS", flags + " --xla_cpu_use_fusion_emitters=false" * version("jax").startswith("0.10."))
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) == int(os.environ["PYTEST_XDIST_WORKER_COUNT"]):
        os.sched_setaffinity(0, {cores[int(os.environ["PYTEST_XDIST_WORKER"][2:]) % len(cores)]})

import jax
import pandas as pd
import pytest

jax.config.update("jax_num_cpu_devices", 2)

ROOT = Path(__file__).parent.parent


def pytest_configure(config):
    """Many tests compile the same code. The workers share it through a folder that lasts for one run."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        folder = os.environ["SPATBIN_TESTS_COMPILED"] = tempfile.mkdtemp(prefix="spatbin-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["SPATBIN_TESTS_COMPILED"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # A worker that meets an entry which another is still writing warns, and compiles it for itself.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache entry")


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Each compiled function keeps memory mappings. Linux allows a process 65,530, and past that XLA crashes."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def closed_figures():
    """Once some library has loaded pyplot, it keeps every figure, and warns past twenty."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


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


@pytest.fixture
def spatbin(tmp_path, monkeypatch, capsys):
    """Runs the command line in an empty folder, and gives its exit code, its output and its errors."""
    from spatbin_jax.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(arguments))
        return stop.value.code, *capsys.readouterr()

    return run
