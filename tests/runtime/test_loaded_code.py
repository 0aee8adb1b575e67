"""Each test changes a copy of the package, which has only the modules that the cache needs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import spatbin_jax

START = """
import os, pathlib, numpy as np
from spatbin_jax.runtime.compiling import host_jit
from spatbin_jax.probe import late, scale

def replace(name):
    path = pathlib.Path("spatbin_jax", name)
    path.write_text(path.read_text().replace("2", "3"))
    os.utime(path, (1e9, 1e9))

def show(function):
    print(int(host_jit(function)(np.float32(1))))
"""
PROBE = """
def scale(x):
    return 2 * x

def late(x):
    from spatbin_jax.on_use import FACTOR
    return FACTOR * x
"""


@pytest.fixture
def run(tmp_path):
    original = Path(spatbin_jax.__file__).parent
    copy = tmp_path / "spatbin_jax"
    shutil.copytree(original / "runtime", copy / "runtime", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("errors.py", "quotas.py"):
        shutil.copy(original / name, copy)
    for name, text in {"__init__.py": "", "probe.py": PROBE, "on_use.py": "FACTOR = 2"}.items():
        (copy / name).write_text(text)
        os.utime(copy / name, (1e9, 1e9))

    def run(script, bytecode=False):
        environment = os.environ | {"SPATBIN_CACHE": str(tmp_path / "kept")}
        command = [sys.executable, "-c", f"import sys; sys.dont_write_bytecode = {not bytecode}\n{START}\n{script}"]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    return run


def test_old_code_is_not_kept_for_a_file_that_was_replaced_after_import(run):
    assert run("replace('probe.py'); show(scale)") == ["2"]
    assert run("show(scale)") == ["3"]


def test_a_module_that_is_imported_on_use_is_not_kept_under_the_old_key(run, tmp_path):
    assert run("show(scale); replace('on_use.py'); show(late)") == ["2", "3"]
    assert [path.name.partition("-")[0] for path in (tmp_path / "kept").iterdir()] == ["scale"]


def test_the_key_follows_stale_bytecode_and_not_its_source(run, tmp_path):
    assert run("show(scale); replace('probe.py')", bytecode=True) == ["2"]
    # The size and the time are as they were, so Python runs the old bytecode, whose entry still serves.
    assert run("show(scale)", bytecode=True) == ["2"]
    assert len(list((tmp_path / "kept").iterdir())) == 1
    shutil.rmtree(tmp_path / "spatbin_jax" / "__pycache__")
    assert run("show(scale)", bytecode=True) == ["3"]
