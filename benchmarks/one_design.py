"""The process that designs_speed.py times: it reads one table and fits it.

The job comes as JSON, and the results are printed as JSON. Imports are inside the functions, so that each side pays
for its own alone.
"""

import json
import sys
from pathlib import Path
from typing import Any

import pandas as pd
from common import peak_gigabytes, timed


def ours(job: dict[str, Any], table: pd.DataFrame) -> dict[str, Any]:
    from designs import fitted
    from one_fit import method_of

    import spatbin_jax as sb

    if Path(sb.__file__).resolve().parents[1] != Path(job["checkout"]):
        sys.exit(f"The package came from {sb.__file__}, and not from {job['checkout']}.")
    seconds, fit = timed(lambda: fitted(job["formula"], table, job["link"], job["temporal"]))
    found = {"fit": seconds, "method": method_of(fit), "converged": bool(fit.converged)}
    return found | fit.params[["Intercept", "a"]].to_dict() | fit.spatial.estimate.to_dict()


def gpboost(job: dict[str, Any], table: pd.DataFrame) -> dict[str, Any]:
    """With the speed settings that GPBoost's manual lists, as in one_fit.py."""
    import numpy as np
    from gpboost import GPModel

    def fit() -> Any:
        model = GPModel(
            group_data=table[job["groups"]].to_numpy(),
            gp_coords=table[["x", "y"]].to_numpy(float),
            cov_function="exponential",
            likelihood=f"bernoulli_{job['link']}",
            gp_approx="vecchia",
            num_neighbors=10,
        )
        params = {"cg_max_num_it": 20, "cg_max_num_it_tridiag": 20, "delta_rel_conv": 1e-3}
        model.fit(y=table.z.to_numpy(float), X=np.column_stack([np.ones(len(table)), table.a]), params=params)
        return model

    seconds, model = timed(fit)
    names = ["Intercept", "a", *(f"variance[{name}]" for name in job["groups"]), "variance", "range"]
    values = [value for part in (model.get_coef(), model.get_cov_pars()) for value in np.atleast_2d(part)[0]]
    return {"fit": seconds} | dict(zip(names, values, strict=True))


def main(job: dict[str, Any]) -> None:
    found = (ours if job["side"] == "ours" else gpboost)(job, pd.read_csv(job["table"]))
    print(json.dumps({"GB": peak_gigabytes()} | found, default=float))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
