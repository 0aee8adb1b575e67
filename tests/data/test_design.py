import json

import numpy as np
import pytest

from spatbin_jax.data import Design, prepare
from spatbin_jax.errors import DataWarning, InputError

FORMULA = "pos ~ bs(age, df=4) + poly(year, 2) + scale(x) * soil + C(tested) + I(y - mean(y)) + offset(age)"


@pytest.fixture
def prepared(sites):
    return prepare(FORMULA, sites, coords="x,y", trials="tested", offset="rain")


@pytest.mark.parametrize("chosen", [[7], [1, 4, 10], slice(None)])
def test_new_rows_mean_what_the_old_did(sites, prepared, chosen):
    design, rows = prepared
    loaded = Design.from_state(json.loads(json.dumps(design.state(), allow_nan=False)))
    assert loaded == design
    new = loaded.rows(sites.iloc[chosen].drop(columns="pos").astype({"tested": float}))
    assert new.y is None and new.index.equals(sites.index[chosen])
    for name in ("X", "offset", "coords"):
        np.testing.assert_allclose(getattr(new, name), getattr(rows, name)[chosen], atol=1e-12)
    np.testing.assert_array_equal(loaded.rows(sites.iloc[chosen], response=True).y, rows.y[chosen])


def test_gaps_in_new_data(sites, prepared):
    new = sites[:3].assign(age=[5, None, 5], pos=np.nan)
    with pytest.warns(DataWarning, match="Dropped 1 of 3"):
        assert prepared[0].rows(new).kept.tolist() == [True, False, True]


def test_new_sites_need_no_trials(sites):
    design, _ = prepare("pos ~ age", sites, coords="x,y", trials="tested")
    for new in (sites.drop(columns="tested"), sites.assign(tested=np.nan)):
        assert design.rows(new).trials.tolist() == [1] * 120
    assert design.rows(sites, response=True).trials.tolist() == sites.tested.tolist()


def test_splines_extrapolate_with_a_warning(sites, prepared):
    with pytest.warns(DataWarning, match="extrapolated for 1 of"):
        assert np.isfinite(prepared[0].rows(sites[:1].assign(age=10)).X).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(soil="peat"), "'soil' is 'peat' in data rows 1, 2.*'clay', 'loam', 'sand'"),
        (lambda d: d.assign(tested=9), r"'C\(tested\)' is '9'"),
        (lambda d: d.assign(age="old"), "'age' has text"),
        (lambda d: d.drop(columns="rain"), "no column 'rain', which `offset` names"),
        (lambda d: d.drop(columns="age"), "no column 'age'"),
    ],
)
def test_refused_new_data(sites, prepared, change, message):
    with pytest.raises(InputError, match=message):
        prepared[0].rows(change(sites))


def test_a_one_sided_formula_has_no_response_to_read(sites):
    with pytest.raises(InputError, match="has no response"):
        prepare("~ age", sites, coords="x,y")[0].rows(sites, response=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": "pos ~ print(age)"}, "not allowed"),
        ({"formula": "pos ~ I(age[0])"}, "not allowed"),
        ({"terms": 3}, "damaged: 'terms'"),
        ({"memory": {}}, "damaged: 'memory'"),
    ],
)
def test_saved_designs_are_checked(prepared, change, message):
    with pytest.raises(InputError, match=message):
        Design.from_state(prepared[0].state() | change)


def test_a_design_never_learns_from_new_data(sites, prepared):
    state = prepared[0].state()
    state["memory"]["transforms"].clear()
    with pytest.raises(InputError, match="does not match its formula"):
        Design.from_state(state).rows(sites)
