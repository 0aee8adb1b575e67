import pandas as pd
import pytest

from spatbin_jax.data import Design, prepare
from spatbin_jax.errors import InputError

DAYS = pd.to_datetime(["2016-01-14", "2016-02-01", "2016-11-03"])


def fitted(sites, days):
    return prepare("pos ~ 1", sites.assign(day=list(days) * 40), coords="x,y", time="day")[0]


def time_of(design, sites, day):
    return pd.Timestamp(design.rows(sites[:1].assign(day=day)).covariates["day"][0])


@pytest.mark.parametrize(
    "form", ["%d %b %Y", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d-%b-%Y", "%d%b%Y", "%B %d, %Y", "%a, %d %B %Y"]
)
def test_a_column_with_one_reading_is_read(sites, tmp_path, form):
    sites.assign(day=list(DAYS.strftime(form)) * 40).to_csv(tmp_path / "sites.csv", index=False)
    assert prepare("pos ~ 1", tmp_path / "sites.csv", coords="x,y", time="day")[0].times == list(DAYS)


def test_clocks_months_and_gaps(sites):
    design = fitted(sites, ["1/14/2016 12:30 AM", "1/14/2016 1:05:09 PM", "Feb 2016"])
    assert design.times == list(map(pd.Timestamp, ["2016-01-14 00:30", "2016-01-14 13:05:09", "2016-02-01"]))


@pytest.mark.parametrize(
    ("days", "message"),
    [
        (["01.01.2016", "01.02.2016", "03.04.2016"], "'01.02.2016' could start with the day or with the month"),
        (["14/1/2016", "1/15/2016", "1/1/2016"], "day first in '14/1/2016' and the month first in '1/15/2016'"),
        (["14/01/16", "15/01/16", "16/01/16"], "'14/01/16'.*four digits"),
        (["14 Jan 2016", "30 Feb 2016", "1 Mar 2016"], "has '30 Feb 2016' in data rows 2, 5"),
    ],
)
def test_other_columns_are_refused(sites, days, message):
    with pytest.raises(InputError, match=f"{message}.*year first"):
        fitted(sites, days)


@pytest.mark.parametrize(("form", "meant"), [("%d.%m.%Y", "2016-02-01"), ("%m.%d.%Y", "2016-01-02")])
def test_new_rows_follow_the_fit(sites, form, meant):
    design = Design.from_state(fitted(sites, DAYS.strftime(form)).state())
    assert time_of(design, sites, "01.02.2016") == pd.Timestamp(meant)
    assert time_of(design, sites, "1/14/2016") == DAYS[0]
    with pytest.raises(InputError, match="'1/2/2016' could start"):
        time_of(design, sites, "1/2/2016")
