"""Fit plus prediction beside GPBoost's Vecchia fit: whole processes, with imports and compilation.

Every fourth row is held out. Needs `pip install gpboost`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import DATA, in_fresh_process, peak_gigabytes, show, timed
from fields import model_of, survey, truth_of

REAL = {
    "hemlock": {"long": "x", "lat": "y", "TSCA": "z"},
    "hydrocotyle": {"X": "x", "Y": "y", "obs": "z"},
    "fmd": {"case": "z"},
}


def table_of(name: str, link: str) -> pd.DataFrame:
    """Columns x, y, z and the covariates. A number names a simulated survey with that many rows to fit."""
    if name in REAL:
        return pd.read_csv(DATA / f"{name}.csv").rename(columns=REAL[name]).drop(columns="day", errors="ignore")
    return survey(int(name) * 4 // 3, link, truth_of(link, reach=5.0, prevalence=0.3))


def ours(train: pd.DataFrame, test: pd.DataFrame, terms: list[str], link: str) -> tuple[float, float, np.ndarray]:
    import spatbin_jax as sb

    formula = "z ~ " + " + ".join(["1", *terms])
    fitting, fit = timed(lambda: sb.fit(formula, train, coords=("x", "y"), model=model_of(link)))
    return fitting, *timed(lambda: fit.predict(test).probability.to_numpy())


def gpboost(train: pd.DataFrame, test: pd.DataFrame, terms: list[str], link: str) -> tuple[float, float, np.ndarray]:
    from gpboost import GPModel

    (at, X), (new_at, new_X) = (
        (part[["x", "y"]].to_numpy(float), np.column_stack([np.ones(len(part)), part[terms]])) for part in (train, test)
    )
    model = GPModel(gp_coords=at, cov_function="exponential", likelihood=f"bernoulli_{link}", gp_approx="vecchia")
    fitting, _ = timed(lambda: model.fit(y=train.z.to_numpy(float), X=X))
    return fitting, *timed(lambda: model.predict(gp_coords_pred=new_at, X_pred=new_X, predict_response=True)["mu"])


def child(who: str, path: str, link: str) -> None:
    table = pd.read_pickle(path)
    held, terms = np.arange(len(table)) % 4 == 3, [name for name in table if name not in ("x", "y", "z")]
    fitting, predicting, chance = {"ours": ours, "gpboost": gpboost}[who](table[~held], table[held], terms, link)
    loss = -np.mean(np.log(np.where(table.z[held] == 1, chance, 1 - chance)))
    print(json.dumps({"fit": fitting, "predict": predicting, "log_loss": loss, "GB": peak_gigabytes()}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=[*REAL, "10000", "100000"])
    parser.add_argument("--links", nargs="+", default=["probit", "logit"])
    parser.add_argument("--cap", type=float, default=15, help="GPBoost is stopped at this many times our time")
    options = parser.parse_args()
    rows = {}
    for name in options.sets:
        for link in options.links:
            with tempfile.TemporaryDirectory() as folder:
                table_of(name, link).to_pickle(path := Path(folder, "table.pickle"))
                rows[name, link, "ours"] = mine = in_fresh_process("child", "ours", path, link)
                # The real sets run to the end, for their log loss.
                cap = None if name in REAL else options.cap * mine["process"]
                try:
                    theirs = in_fresh_process("child", "gpboost", path, link, timeout=cap)
                except subprocess.TimeoutExpired:
                    theirs = {"process": cap, "stopped": True}
            rows[name, link, "gpboost"] = theirs | {"ratio": theirs["process"] / mine["process"]}
            print(name, link, mine, theirs, file=sys.stderr, flush=True)
    show("Seconds, peak memory and held-out log loss", pd.DataFrame.from_dict(rows, orient="index"), 4)


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["child"] else main()
