"""Programs written against a release keep working. Never edit a file in `released/`: add one for the new release."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import spatbin_jax as sb
from tests.released.interface import interface
from tests.support import XY, survey

RELEASES = sorted((Path(__file__).parent / "released").glob("*.json"))


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def same_default(old, new):
    """A default may become None, so that leaving the option out can be told from giving it. Its meaning must stay."""
    return new is None or (new == old and type(new) is type(old))


def test_names_and_methods_remain(released, today):
    for part in ("names", "methods"):
        for owner, names in released[part].items():
            assert set(names) <= set(today[part][owner]), owner
    assert all(hasattr(sb, name) for name in released["names"][""])
    assert set(released["fit"]) <= set(today["fit"])
    assert released["model_names"].items() <= today["model_names"].items()
    assert issubclass(sb.InputError, ValueError)
    assert issubclass(sb.DataWarning, UserWarning) and issubclass(sb.ConvergenceWarning, UserWarning)


def test_every_call_that_was_valid_still_is(released, today):
    for function, before in released["functions"].items():
        now = today["functions"][function]
        by_name = {one["name"]: one for one in now}
        for place, old in enumerate(before):
            where = f"{function}({old['name']})"
            new = by_name[old["name"]]
            assert new["kind"] in (old["kind"], "POSITIONAL_OR_KEYWORD"), where
            assert old["kind"] in ("KEYWORD_ONLY", "VAR_KEYWORD") or now[place] is new, where
            assert "default" not in old or same_default(old["default"], new["default"]), where
        added = [one for one in now if one["name"] not in {old["name"] for old in before}]
        assert all("default" in one or one["kind"].startswith("VAR_") for one in added), function


def test_every_command_line_that_was_valid_still_is(released, today):
    def compatible(old, new):
        same_kind = (old["switch"], old["multiple"]) == (new["switch"], new["multiple"])
        return same_kind and new["required"] <= old["required"] and same_default(old["default"], new["default"])

    for command, before in released["commands"].items():
        now = today["commands"][command]
        kept = len(before["arguments"])
        assert all(map(compatible, before["arguments"], now["arguments"])) and len(now["arguments"]) >= kept, command
        for flag, old in before["flags"].items():
            assert compatible(old, now["flags"][flag]), f"{command} {flag}"
        added = now["arguments"][kept:] + [new for flag, new in now["flags"].items() if flag not in before["flags"]]
        assert not any(one["required"] for one in added), command


@pytest.fixture(scope="module")
def table():
    return survey(100)


@pytest.fixture(scope="module")
def fit(table):
    return sb.fit("z ~ a", table, coords=XY, method="ep")


def test_the_default_model_is_a_planar_exponential_probit_with_a_nugget(fit, table):
    """The figures are those of release fe68325."""
    assert fit.model == sb.SpatialProbit(smoothness=0.5, nugget=True, anisotropy=False)
    assert list(fit.params.index) == ["Intercept", "a"] and list(fit.spatial.index) == ["range", "nugget"]
    np.testing.assert_allclose(fit.params, [-0.0956, 0.572355], atol=1e-4)
    np.testing.assert_allclose(fit.bse, [0.277895, 0.14393], rtol=5e-3)
    np.testing.assert_allclose(fit.spatial.estimate, [2.26745, 0.595318], rtol=1e-3)
    np.testing.assert_allclose([fit.loglik, fit.criterion], [-54.423456, 116.846913], atol=1e-4)
    assert (fit.method, fit.std_errors, fit.nobs, fit.dropped, fit.converged) == ("ep", "hessian", 100, 0, True)


def test_results_keep_their_labels_and_their_default_levels(fit, table):
    assert list(fit.spatial) == ["estimate", "std_error", "lower", "upper"]
    pd.testing.assert_frame_equal(fit.conf_int(), fit.conf_int(0.05)[["lower", "upper"]])
    predicted = fit.predict(table)
    assert list(predicted) == ["probability", "lower", "upper"]
    pd.testing.assert_frame_equal(predicted, fit.predict(table, level=0.95, marginal=False))
    marginal = fit.predict(table, marginal=True).probability
    np.testing.assert_allclose(marginal, special.ndtr(fit.params["Intercept"] + fit.params["a"] * table.a))
    assert {"change", "estimate", "std_error", "lower", "upper", "p_value"} <= set(fit.marginal_effects())
    assert {"convergence", "curvature", "bounds", "range", "events", "dependence"} <= set(fit.check().table.index)
    assert {"practical_range", "gain_over_independence", "largest_correlation"} <= set(fit.details)
    np.testing.assert_array_equal(fit.simulate(), fit.simulate(n=1, seed=0))
    assert fit.simulate().shape == (1, 100)


def test_the_command_line_has_the_same_defaults(fit, table, spatbin):
    table.to_csv("survey.csv", index=False)
    code, out, _ = spatbin("fit", "survey.csv", "z ~ a", "--coords", "x,y", "--method", "ep", "--json")
    record = json.loads(out)
    assert code == 0 and record["model"] == "probit"
    assert {"formula", "spatial", "method", "converged", "nobs", "criterion", "details", "checks", "notes"} <= set(
        record
    )
    np.testing.assert_allclose([one["estimate"] for one in record["coefficients"].values()], fit.params, atol=1e-6)
    assert spatbin("fit", "survey.csv", "z ~ absent", "--coords", "x,y")[0] == 2
