import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from spatbin_jax.data import prepare
from spatbin_jax.data.checks import separation
from spatbin_jax.errors import InputError


@pytest.mark.parametrize(
    ("terms", "change", "message"),
    [
        ("age", lambda d: d.assign(pos=0), "is no in every row"),
        ("age", lambda d: d.assign(pos=1), "is yes in every row"),
        ("age + rain + x", lambda d: d[:3].assign(pos=[0, 1, 0]), "4 terms but the data have only 3"),
        ("soil", lambda d: d[d.soil == "clay"], "one level, 'clay'"),
        ("soil", lambda d: d.assign(pos=d.pos * (d.soil != "clay")), "only zeros where 'soil' is 'clay' .40"),
        ("soil", lambda d: d.assign(pos=d.pos | (d.soil == "sand")), "only ones where 'soil' is 'sand'"),
        ("age", lambda d: d.assign(age=0), "'age' is 0 in every row"),
        ("age", lambda d: d.assign(age=0.1), "'age' is constant"),
        ("age + x + rain", lambda d: d.assign(rain=3e6 * d.age), "terms 'age', 'rain' are collinear"),
        ("year + I(year - 2000)", lambda d: d, "collinear"),
        ("age + rain", lambda d: d.assign(rain=np.float32(10 - d.age)), "collinear"),
        ("age + rain", lambda d: d.assign(pos=d.age > 5), "separated by 'age':"),
        ("age + rain", lambda d: d.assign(pos=d.age + 2 * d.rain > 5), "separated by 'age', 'rain'"),
        ("age + year", lambda d: d.assign(pos=d.year + d.pos > 2010), "separated by 'year':"),
        (
            "soil * C(tested)",
            lambda d: d.assign(pos=d.pos * ((d.soil != "sand") | (d.tested != 3))),
            "separated",
        ),
    ],
)
def test_refused_only_when_checking(sites, terms, change, message):
    with pytest.raises(InputError, match=message):
        prepare(f"pos ~ {terms}", change(sites), coords="x,y")
    prepare(f"pos ~ {terms}", change(sites), coords="x,y", check=False)


@pytest.mark.parametrize(
    "terms", ["year + I(year^2) + I(year^3)", "I(age * 1e6) + I(rain / 1e6)", "I(x + 5e6) + I((x + 5e6)^2)"]
)
def test_units_and_origins_do_not_matter(sites, terms):
    prepare(f"pos ~ {terms}", sites, coords="x,y")


def test_a_row_with_both_outcomes_can_give_overlap(sites):
    table = sites.assign(pos=(sites.age > 5) * sites.tested)
    with pytest.raises(InputError, match="separated"):
        prepare("pos ~ age", table, coords="x,y", trials="tested")
    table.loc[table.age.idxmin(), "pos"] = 1
    prepare("pos ~ age", table, coords="x,y", trials="tested")


def test_one_row_in_many_decides():
    x = np.linspace(0, 1, 50_000)
    table = pd.DataFrame({"x": x, "y": x, "pos": x > 0.5})
    with pytest.raises(InputError, match="separated"):
        prepare("pos ~ x", table, coords="x,y")
    table.loc[24_997, "pos"] = True
    prepare("pos ~ x", table, coords="x,y")


def test_ordinary_data_need_no_linear_program(sites, monkeypatch):
    monkeypatch.delattr(separation, "_linear_program")
    prepare("pos ~ age * soil + year", sites, coords="x,y")


def test_agrees_with_one_plain_linear_program():
    rng = np.random.default_rng(1)
    verdicts = []
    for _ in range(100):
        X = np.column_stack([np.ones(16), rng.integers(-2, 3, (16, 3))])
        yes = X[:, 1] + rng.logistic(size=16) > 0
        signed = np.where(yes, 1, -1)[:, None] * X
        verdicts.append(linprog(-signed.sum(0), -signed, np.zeros(16), bounds=(-1, 1)).fun < -1e-6)
        found = separation.separating_direction(X, np.linalg.qr(X, "r"), yes, ~yes)
        assert (found is not None) == verdicts[-1]
    assert 10 < sum(verdicts) < 90
