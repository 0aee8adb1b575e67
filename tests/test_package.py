import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = [
    "errors",
    "options",
    "quotas",
    "numerics",
    "mvn",
    "geometry",
    "runtime",
    "inference",
    "latent",
    "models",
    "data",
    "results",
    "explore",
]
LAYERS += ["plots", "likelihoods", "api", "__init__", "cli", "__main__"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_up_the_layers_only():
    for path in (ROOT / "spatbin_jax").rglob("*.py"):
        layer = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for name in imports(path):
            package, target, *_ = [*name.split("."), "__init__"]
            assert not name.startswith(("jax._src", "optax._src")), path
            if package == "spatbin_jax":
                assert LAYERS.index(target) <= LAYERS.index(layer), f"{path} imports {name}"


def test_import_changes_no_setting_and_starts_no_backend():
    script = """
import sys, jax
before = dict(jax.config.values)
import spatbin_jax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "typer", "numpyro"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend is running
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example_runs_quietly(example, tmp_path):
    done = subprocess.run([sys.executable, example, tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "nan" not in done.stdout.lower().split()
    assert all(figure.stat().st_size > 10_000 for figure in tmp_path.glob("*.png"))
