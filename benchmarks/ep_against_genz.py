"""Where expectation propagation's error matters to the probit: its fits beside those of Genz's sampler, with priors.

Fields are drawn without the package. The nugget is either estimated or held at its true value. Each figure is a mean
over the data sets: of the gap in the log-likelihood, and of the largest gap between two estimates of the coefficients,
or of the spatial parameters, in the sampler's standard errors. `map` is the largest gap between two probabilities.
"""

import argparse
import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import replicate, show
from scipy.spatial.distance import cdist


def one_set(case: tuple[float, bool, int, int]) -> dict[str, Any]:
    import spatbin_jax as sb

    nugget, held, sites, seed = case
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((sites, 2)), columns=["x", "y"])
    covariance = (1 - nugget) * np.exp(cdist(table, table) / -0.1) + nugget * np.eye(sites)
    table["a"] = rng.standard_normal(sites)
    table["z"] = 1 * (0.5 * table.a - 0.5 + np.linalg.cholesky(covariance) @ rng.standard_normal(sites) > 0)
    options = {"coords": ("x", "y"), "priors": True, "fixed": {"nugget": nugget} if held else None}
    with warnings.catch_warnings(action="ignore"):
        ep, genz = (sb.fit("z ~ a", table, method=method, **options) for method in ("ep", "genz"))
        new = table.assign(x=rng.random(sites))
        maps = ep.predict(new).probability - genz.predict(new).probability
    spatial = (ep.spatial.estimate - genz.spatial.estimate) / genz.spatial.std_error.replace(0, np.nan)
    return {
        "nugget": nugget,
        "is": "held" if held else "estimated",
        "loglik": abs(ep.loglik - genz.loglik),
        "coefficients": ((ep.params - genz.params) / genz.bse).abs().max(),
        "spatial": spatial.abs().max(),
        "map": maps.abs().max(),
        "converged": ep.converged and genz.converged,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--nuggets", type=float, nargs="+", default=[0, 0.02, 0.05, 0.3])
    parser.add_argument("--sites", type=int, default=300)
    parser.add_argument("--sets", type=int, default=6)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    cases = itertools.product(options.nuggets, (True, False), [options.sites], range(options.sets))
    found = pd.DataFrame(replicate(one_set, cases, options.workers))
    show("Expectation propagation less Genz's sampler", found.groupby(["is", "nugget"]).mean())


if __name__ == "__main__":
    main()
