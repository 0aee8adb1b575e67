import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.spatial.distance import cdist


@pytest.fixture(scope="session")
def visits_to():
    """Visits to sites on a square of side 10, drawn without the package. `z` is the true state; `psi` its chance."""

    def draw(count, seed=0, detection=0.0, level=0.3, most=4):
        rng = np.random.default_rng(seed)
        sites = pd.DataFrame(rng.uniform(0, 10, (count, 2)), columns=["x", "y"])
        field = np.linalg.cholesky(1.5 * np.exp(-cdist(sites, sites) / 2)) @ rng.normal(size=count)
        sites = sites.assign(a=rng.normal(size=count), site=[f"s{one}" for one in range(count)])
        sites["psi"] = special.expit(level + 0.8 * sites.a + field)
        sites["z"] = rng.binomial(1, sites.psi)
        table = sites.loc[sites.index.repeat(rng.integers(1, most + 1, count))].reset_index(drop=True)
        table = table.assign(w=rng.normal(size=len(table)), observer=rng.choice(list("abcdefgh"), len(table)))
        return table.assign(seen=table.z * rng.binomial(1, special.expit(detection + 0.7 * table.w)))

    return draw
