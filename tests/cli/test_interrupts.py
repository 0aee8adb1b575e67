"""Ctrl-C during the imports. A stand-in for a library sends the signal as it is imported."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# As a compiled module may, this turns the interruption into another error.
LIBRARY = """
import signal
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt as error:
    raise ImportError("initialization failed") from error
"""


def interrupted(folder, library, *arguments):
    (folder / f"{library}.py").write_text(LIBRARY)
    # A test run in the background inherits an ignored SIGINT, and a terminal's command does not.
    (folder / "sitecustomize.py").write_text("import signal; signal.signal(signal.SIGINT, signal.default_int_handler)")
    (folder / "spatbin").write_text("from spatbin_jax.cli import main\nmain()")
    (folder / "program.py").write_text("import spatbin_jax")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    return subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    "library, command",
    [
        ("jax", "spatbin --version"),
        ("jax", "-m spatbin_jax"),
        ("jax", "-u -mspatbin_jax fit -m x"),
        ("typer", "-m spatbin_jax --version"),
    ],
)
def test_the_command_ends_quietly(tmp_path, library, command):
    done = interrupted(tmp_path, library, *command.split())
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "")


@pytest.mark.parametrize("command", ["program.py", "-m program spatbin_jax"])
def test_a_program_that_imports_the_package_gets_its_exception(tmp_path, command):
    assert "KeyboardInterrupt" in interrupted(tmp_path, "jax", *command.split()).stderr
