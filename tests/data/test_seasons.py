import pandas as pd
import pytest

from spatbin_jax.data import Design, prepare
from spatbin_jax.errors import DataWarning, InputError
from spatbin_jax.inference.structure import TIME


def prepared(sites, labels):
    return prepare("pos ~ 1", sites.assign(when=labels * 40), coords="x,y", time="when")


@pytest.mark.parametrize(
    ("labels", "years"),
    [
        (["2005-06", "2006-07", "2008-09"], [2005, 2006, 2008]),
        (["2011/12", "2012/13", "2013/14"], [2011, 2012, 2013]),
        (["1998-99", "1999-2000", "2000-01"], [1998, 1999, 2000]),
        (["1999–00", "2000–01", "2001–02"], [1999, 2000, 2001]),
    ],
)
def test_seasons_are_a_year_apart_and_keep_their_labels(sites, labels, years):
    design, rows = prepared(sites, labels)
    design = Design.from_state(design.state())
    assert design.times == labels and rows.inputs[TIME][:3].tolist() == years
    assert design.rows(sites.assign(when="2030-31")).inputs[TIME][0] == 2030
    with pytest.raises(InputError, match=r"are seasons.*not as '2005-01'"):
        design.rows(sites.assign(when="2005-01"))


@pytest.mark.parametrize("labels", [["2005-05", "2005-06", "2005-07"], ["2004-06", "2005-06", "2006-06"]])
def test_months_stay_months_even_in_new_rows_that_could_be_seasons(sites, labels):
    design, rows = prepared(sites, labels)
    assert design.times == list(pd.to_datetime(labels))
    assert design.rows(sites.assign(when="2005-06")).inputs[TIME][0] == rows.inputs[TIME][1]


def test_a_mistyped_season_is_named(sites):
    with pytest.warns(DataWarning, match="read as months, since '2007-09'"):
        prepared(sites, ["2005-06", "2006-07", "2007-09"])
    with pytest.raises(InputError, match="not as '2014-16'"):
        prepared(sites, ["2012-13", "2013-14", "2014-16"])
