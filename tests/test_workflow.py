"""From a spreadsheet to a checked map, with each model."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb
from spatbin_jax.validation.scores import auc
from tests.support import QUICK, field, quick_fit

FLAGS = {
    "probit": "--method ep",
    "logit": "",
    "cross-ratio": "--neighbors 4 --std-errors hac",
    "autologistic": "--replicates 40",
    "two-scale": "--spacing 2 --replicates 40",
    "max-stable": "--knots 6 --nearest 9 --neighbors 4 --replicates 40",
}


@pytest.mark.parametrize("name", QUICK)
def test_the_command_line_and_a_loaded_fit_do_what_python_does(name, spatbin, monkeypatch):
    # The report's residuals are kept, since they are the slowest step.
    found, find = [], sb.plots.fit.quantile_residuals
    monkeypatch.setattr(sb.plots.fit, "quantile_residuals", lambda fit: found.append(find(fit)) or found[-1])
    table = field()
    typed = table.assign(z=table.z.map({0: "Absent", 1: "present"})).to_csv(sep=";", decimal=",", index=False)
    Path("field.csv").write_text(f"Survey of the east field\n\n{typed}", encoding="utf-16")
    fit = quick_fit(name, table, "z ~ scale(a)")

    def run(*arguments):
        code, out, err = spatbin(*arguments)
        assert code == 0 and "warning" not in err, err
        return out

    options = f"--coords x,y --model {name} {FLAGS[name]} --save fit.spatbin --report fit.html".split()
    assert run("fit", "field.csv", "z ~ scale(a)", *options) == f"{fit.summary()}\n"
    assert fit.check()["convergence"].passed and fit.check()["dependence"].passed
    page = Path("fit.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == 3 + ("Priors:" in page) + (name in ("probit", "logit"))
    assert "http:" not in page and "https:" not in page

    loaded = sb.load("fit.spatbin")
    (residuals,), effect = found, loaded.marginal_effects().loc["a"]
    assert abs(residuals.mean()) < 0.3 and 0.8 < residuals.std() < 1.2
    # The truth is 0.6 E φ(0.6 a - 0.3).
    assert effect.lower < 0.6 * np.exp(-0.09 / 2.72) / np.sqrt(2 * np.pi * 1.36) < effect.upper

    run("predict", "fit.spatbin", "field.csv", "--output", "risk.csv", "--plot", "risk.png")
    predicted = pd.read_csv("risk.csv")
    np.testing.assert_allclose(predicted[["probability", "lower", "upper"]], fit.predict(table), atol=1e-9)
    assert predicted.eval("0 <= lower <= probability <= upper <= 1").all()

    run("simulate", "fit.spatbin", "-n", "3", "--seed", "4", "--output", "draws.parquet")
    np.testing.assert_array_equal(pd.read_parquet("draws.parquet").filter(like="sim_").T, fit.simulate(3, seed=4))

    scores = json.loads(run("cv", "fit.spatbin", "--folds", "4", "--blocks", "16", "--json", "-o", "held.csv"))[
        "scores"
    ]
    # Off the two-scale model's Grid, where no covariate acts.
    held = pd.read_csv("held.csv").query("x % 2 == 0 or y % 2 == 0")
    assert scores["spatial"]["log_loss"] < np.log(2) and auc(held.observed, held.trials, held.spatial) > 0.65
