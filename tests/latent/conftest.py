import numpy as np
import pandas as pd
import pytest
from scipy import fft, special


@pytest.fixture(scope="session")
def large_survey():
    """Makes a logit survey on the unit square whose exponential field is drawn without the package."""

    def draw(sites, reach, variance, intercept):
        rng, nodes = np.random.default_rng(0), 256
        lags = np.minimum(np.arange(4 * nodes), 4 * nodes - np.arange(4 * nodes)) / nodes
        roots = np.sqrt(fft.rfft2(np.exp(-np.hypot(lags[:, None], lags) / reach)).real.clip(0))
        field = fft.irfft2(roots * fft.rfft2(rng.standard_normal((4 * nodes, 4 * nodes))))
        x, y = np.divmod(rng.choice(nodes**2, sites, replace=False), nodes)
        table = pd.DataFrame({"x": x / nodes, "y": y / nodes, "a": rng.normal(size=sites)})
        table["chance"] = special.expit(intercept + 0.5 * table.a + np.sqrt(variance) * field[x, y])
        return table.assign(z=rng.binomial(1, table.chance))

    return draw
