import subprocess
import sys

UNLOADED = {"formulaic", "matplotlib", "numpyro", "optax", "rich", "typer", "geopandas", "python_calamine"}
UNLOADED |= {f"scipy.{name}" for name in ("interpolate", "ndimage", "optimize", "sparse.linalg", "stats")}

SCRIPT = """
import sys, numpy as np, pandas as pd, spatbin_jax as sb

rng = np.random.default_rng(0)
data = pd.DataFrame(rng.random((60, 3)), columns=["u", "v", "x"]).assign(g=["a", "b", "c"] * 20)
data["y"] = rng.random(60) < 0.5 + 0.4 * np.sin(6 * data.u)
# Of the default methods, only the Genz sampler needs more: the Sobol points of scipy.stats, while it is compiled.
for model, method in ((sb.SpatialProbit(), "ep"), (sb.SpatialLogit(), "auto")):
    sb.fit("y ~ x + I(x^2) + g", data, coords="u,v", model=model, method=method).predict(data)
print(*sys.modules)
"""


def with_a_tree():
    """What SciPy's search for neighbours loads, which in its older versions is more."""
    command = [sys.executable, "-c", "import sys, scipy.spatial; print(*sys.modules)"]
    return set(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split())


def test_a_plain_fit_and_its_prediction_load_no_slow_module_that_they_do_not_need():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    loaded = set(done.stdout.split())
    assert "spatbin_jax" in loaded and not (loaded - with_a_tree()) & UNLOADED
