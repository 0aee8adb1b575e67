import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from tests.layering import circle, import_graph, imported_names, imports_of_later_layers, imports_of_other_models

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "spatbin_jax"

# Each may import only from itself and from those before it.
LAYERS = [
    "errors",
    "options",
    "wording",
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
    "validation",
    "plots",
    "faces",
    "fit_maps",
    "fit",
    "api",
    "each",
    "likelihoods",
    "priors",
    "__init__",
    "cli",
    "__main__",
]
SHARED_BY_MODELS = ("protocol", "pairs", "lattice", "latent_base")


@pytest.fixture(scope="module")
def graph():
    return import_graph(PACKAGE)


def test_imports_point_up_the_layers_only(graph):
    assert "spatbin_jax.results.record" in graph["spatbin_jax.fit_maps"]
    assert imports_of_later_layers(graph, LAYERS) == []


def test_no_modules_import_each_other_in_a_circle(graph):
    assert circle(graph) == set()


def test_no_model_imports_from_another(graph):
    assert imports_of_other_models(graph, "spatbin_jax.models", SHARED_BY_MODELS) == []


def test_only_public_names_of_jax_and_optax_are_imported():
    for path in PACKAGE.rglob("*.py"):
        names = imported_names(path, ".".join(path.parent.relative_to(ROOT).parts))
        assert not [name for name in names if name.startswith(("jax._src", "optax._src"))], path


def toy_graph(folder, sources):
    """The graph of a made-up package, `toy`, with these files."""
    for name, source in sources.items():
        path = folder / "toy" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source)
        (path.parent / "__init__.py").touch()
    return import_graph(folder / "toy")


@pytest.mark.parametrize(
    "hidden",
    [
        "def late():\n    from toy.a import A",
        "def late():\n    import toy.a",
        "from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    from toy.a import A",
        "class C:\n    def late(self):\n        from . import a",
    ],
    ids=["in a function", "a plain import", "for types only", "relative"],
)
def test_a_hidden_circle_is_caught(hidden, tmp_path):
    chain = {"a.py": "from toy.b import B", "b.py": "from toy import c"}
    assert circle(toy_graph(tmp_path, chain | {"c.py": "import json"})) == set()
    assert circle(toy_graph(tmp_path, chain | {"c.py": hidden})) == {"toy.a", "toy.b", "toy.c"}


def test_a_circle_through_a_folders_init_is_caught(tmp_path):
    sources = {"a.py": "from toy.sub.b import B", "sub/b.py": "", "sub/__init__.py": "from toy.a import A"}
    assert circle(toy_graph(tmp_path, sources)) == {"toy.a", "toy.sub"}


def test_an_import_from_a_later_layer_is_caught(tmp_path):
    graph = toy_graph(tmp_path, {"a.py": "def late():\n    import toy.b", "b.py": ""})
    assert imports_of_later_layers(graph, ["b", "a", "__init__"]) == []
    assert imports_of_later_layers(graph, ["a", "b", "__init__"]) == [("toy.a", "toy.b")]


def test_an_import_from_another_model_is_caught(tmp_path):
    sources = {
        "__init__.py": "",
        "models/__init__.py": "from toy.models import one, two",
        "models/common/__init__.py": "",
        "models/one/__init__.py": "from toy.models.common import helper",
        "models/two/__init__.py": "from toy.models.one import One",
    }
    found = imports_of_other_models(toy_graph(tmp_path, sources), "toy.models", ["common"])
    assert found == [("toy.models.two", "toy.models.one")]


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


FIGURES = {
    "field": {"field_odds.png", "field_implied.png"},
    "frogs": {"frogs.png", "frogs_map.png"},
    "herds": {"herds.png", "herds_profile.png"},
    "pockets": {"pockets_dependence.png"},
    "trout": {"trout_lakes.png", "trout_lorelogram.png"},
}


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_example_runs_quietly(example, tmp_path):
    done = subprocess.run([sys.executable, example, tmp_path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "nan" not in done.stdout.lower().split()
    figures = {figure.name: figure for figure in tmp_path.iterdir()}
    assert set(figures) == FIGURES.get(example.stem, set())
    for name, figure in figures.items():
        # Axes and labels are grey, so coloured pixels are data.
        pixels = imread(figure)[..., :3]
        assert np.mean(np.ptp(pixels, axis=2) > 0.1) > 0.001, f"{name} has nothing drawn in it"
