import datetime

import pandas as pd
import pytest

from spatbin_jax.data import prepare
from spatbin_jax.errors import DataWarning, InputError
from tests.data.workbook import write_workbook

DAYS = pd.Series(pd.to_datetime(["2021-03-05", "2021-04-17", "2021-11-30"] * 40))
FORMS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d-%b-%Y", "%d%b%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M:%SZ", "10:%d"]


def terms(formula, table):
    return prepare(formula, table, coords="x,y")[0].terms


@pytest.mark.parametrize(
    "dates",
    [
        *(DAYS.dt.strftime(form) for form in FORMS),
        DAYS,
        DAYS.dt.date,
        DAYS.astype(object),
        pd.Series([datetime.time(9), datetime.time(12, 30), datetime.time(15)] * 40),
    ],
    ids=lambda dates: repr(dates[0]),
)
def test_dates_are_a_factor_with_a_warning_unless_that_was_asked_for(sites, dates):
    with pytest.warns(DataWarning, match=r"'day' holds dates or times.*factor with 3 levels.*C\(day\)"):
        assert len(terms("pos ~ day", sites.assign(day=dates))) == 3
    assert len(terms("pos ~ C(day)", sites.assign(day=dates))) == 3
    assert len(terms("pos ~ day", sites.assign(day=dates.astype("category")))) == 3


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_dates_from_files(sites, tmp_path, suffix):
    table, path = sites.assign(day=DAYS.dt.date), tmp_path / f"sites.{suffix}"
    if suffix == "xlsx":
        write_workbook(path, {"sites": [list(table), *table.to_numpy().tolist()]})
    else:
        (table.to_csv if suffix == "csv" else table.to_parquet)(path, index=False)
    with pytest.warns(DataWarning, match="'day' holds dates"):
        assert len(terms("pos ~ day", path)) == 3


def test_a_day_is_one_level_however_it_is_stored(sites):
    forms = [sites.assign(day=dates) for dates in (DAYS, DAYS.dt.date, DAYS.dt.strftime("%Y-%m-%d"))]
    for fitted in forms:
        design, rows = prepare("pos ~ C(day) + I(day == '2021-04-17'):age", fitted, coords="x,y")
        for new in forms:
            assert design.rows(new).X.tolist() == rows.X.tolist()


@pytest.mark.parametrize("dates", [DAYS - DAYS[0], DAYS.dt.strftime("%d.%m.%Y")], ids=["durations", "with dots"])
def test_dates_that_are_refused_are_called_dates(sites, dates):
    with pytest.raises(InputError, match=r"'day' holds dates or times.*Convert it to a number"):
        terms("pos ~ day", sites.assign(day=dates))
    assert len(terms("pos ~ C(day)", sites.assign(day=dates))) == 3


@pytest.mark.parametrize("levels", [["May", "June", "July"], ["1-2-10", "1-3-10", "2-1-11"], ["0-5", "5-10", "10-20"]])
def test_months_plots_and_classes_are_not_dates(sites, levels):
    assert len(terms("pos ~ day", sites.assign(day=levels * 40))) == 3
