"""The process that the speed benchmarks time: it reads two tables, fits the first and predicts the second.

`processes.py` starts it, with the job as JSON. Imports are inside the functions, so that each side pays for its own
alone and they can be timed. It writes the probabilities to a file, and prints its other results as JSON.
"""

import json
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any


def tables(job: dict[str, Any]) -> list[Any]:
    import pandas as pd

    return [(pd.read_csv if path.endswith(".csv") else pd.read_pickle)(path) for path in (job["train"], job["new"])]


def ours(job: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    start = time.perf_counter()
    import spatbin_jax as sb

    imports = time.perf_counter() - start
    from common import timed
    from jax import monitoring

    if Path(sb.__file__).resolve().parents[1] != Path(job["checkout"]):
        sys.exit(f"The package came from {sb.__file__}, and not from {job['checkout']}.")
    events: Counter[str] = Counter()
    monitoring.register_event_listener(lambda name, **_: events.update([name]))
    monitoring.register_event_duration_secs_listener(lambda name, _seconds, **_: events.update([name]))

    train, new = tables(job)
    kind = sb.SpatialLogit if job["link"] == "logit" else sb.SpatialProbit
    model = kind(temporal="ar1") if job["time"] else kind()
    options = {name: job[name] for name in ("method", "trials", "time") if job[name]}
    fitting, fit = timed(lambda: sb.fit(job["formula"], train, coords=("x", "y"), model=model, **options))
    predicting, chance = timed(lambda: fit.predict(new).probability.to_numpy())
    found = {
        "imports": imports,
        "fit": fitting,
        "predict": predicting,
        # JAX reports a compilation even when it then finds the code in its cache on disk.
        "compilations": events["/jax/core/compile/backend_compile_duration"]
        - events["/jax/compilation_cache/cache_hits"],
        "method": method_of(fit),
        "converged": bool(fit.converged),
    }
    if "a" in fit.params:
        found |= {"Intercept": fit.params["Intercept"], "a": fit.params["a"], "a_se": fit.bse["a"]}
    for name, row in fit.spatial.iterrows():
        if row.std_error != 0:  # a fixed parameter's is zero
            found |= {name: row.estimate, f"{name}_se": row.std_error}
    return found, chance


def method_of(fit: Any) -> str:
    """The fit's method, with its approximation where the name does not tell."""
    approximation = fit.details.get("approximation", fit.method)
    return fit.method if approximation == fit.method else f"{fit.method}/{approximation}"


def gpboost(job: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    start = time.perf_counter()
    from gpboost import GPModel

    imports = time.perf_counter() - start
    import numpy as np
    from common import timed

    train, new = tables(job)
    (at, X), (new_at, new_X) = (
        (part[["x", "y"]].to_numpy(float), np.column_stack([np.ones(len(part)), part[job["terms"]]]))
        for part in (train, new)
    )
    # "Tuned" is the speed settings that GPBoost's manual lists.
    tuned = job["side"] == "tuned"
    neighbours = {"num_neighbors": 10} if tuned else {}
    params = {"cg_max_num_it": 20, "cg_max_num_it_tridiag": 20, "delta_rel_conv": 1e-3} if tuned else None

    def fitted() -> Any:
        likelihood = f"bernoulli_{job['link']}"
        model = GPModel(
            gp_coords=at, cov_function="exponential", likelihood=likelihood, gp_approx="vecchia", **neighbours
        )
        model.fit(y=train.z.to_numpy(float), X=X, params=params)
        return model

    fitting, model = timed(fitted)
    if tuned:
        model.set_prediction_data(nsim_var_pred=100)
    predicting, chance = timed(lambda: model.predict(gp_coords_pred=new_at, X_pred=new_X, predict_response=True)["mu"])
    return {"imports": imports, "fit": fitting, "predict": predicting}, chance


def main(job: dict[str, Any]) -> None:
    found, chance = (ours if job["side"] == "ours" else gpboost)(job)
    from common import peak_gigabytes

    chance.astype("float64").tofile(job["output"])
    print(json.dumps(found | {"GB": peak_gigabytes()}, default=float))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
