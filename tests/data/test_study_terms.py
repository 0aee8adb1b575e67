"""Groups, varying coefficients and times, from the table to the arrays."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

from spatbin_jax.data import Design, prepare
from spatbin_jax.data.design import groupings
from spatbin_jax.data.design.arrangement import arrange
from spatbin_jax.errors import DataWarning, InputError
from spatbin_jax.inference.structure import TIME, Grouping, Structure, Varying


def build(terms, table, **options):
    return prepare(f"pos ~ {terms}", table, coords="x,y", **options)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("(1 | soil)", [("soil", "Intercept")]),
        ("(1|soil) + (1|tested)", [("soil", "Intercept"), ("tested", "Intercept")]),
        ("(1 | soil:tested)", [("soil:tested", "Intercept")]),
        ("(1 | soil/tested/year)", [(name, "Intercept") for name in ("soil", "soil:tested", "soil:tested:year")]),
        ("(age | soil)", [("soil", "Intercept age")]),
        ("(0 + age | soil)", [("soil", "age")]),
        ("(age - 1 | soil) + (1 | soil)", [("soil", "age"), ("soil", "Intercept")]),
        ("(age || soil)", [("soil", "Intercept"), ("soil", "age")]),
        ("(1 + I(age > 5 | rain > 0) | factor(year))", [("factor(year)", "Intercept I(age > 5 or rain > 0)")]),
        ("(soil | tested)", [("tested", "Intercept soil[T.loam] soil[T.sand]")]),
        ("(0 + soil || tested)", [("tested", f"soil[{level}]") for level in ("clay", "loam", "sand")]),
    ],
)
def test_groups_mean_what_they_do_in_lme4(sites, terms, expected):
    design, rows = build(terms, sites)
    assert design.terms == ("Intercept",)
    assert [(one.name, " ".join(one.columns)) for one in design.structure.groupings] == expected
    for one in design.structure.groupings:
        keys = sites[one.name.removeprefix("factor(").removesuffix(")").split(":")].astype(str).agg(":".join, axis=1)
        codes = rows.inputs[one.codes]
        assert codes.dtype == np.int64 and one.levels == keys.nunique()
        assert np.array(design.group_levels(one.name))[codes].tolist() == keys.tolist()
        assert one.values is None or rows.inputs[one.values].shape == (120, len(one.columns))


def test_slopes_and_fields_carry_their_values(sites):
    design, rows = build("0 + soil + (scale(age) + soil | year) + field(log(age)) + field(rain) + rain", sites)
    assert design.terms == ("soil[clay]", "soil[loam]", "soil[sand]", "rain", "log(age)")
    assert design.structure.varying == (Varying("field(log(age))"), Varying("field(rain)"))
    scaled = (sites.age - sites.age.mean()) / sites.age.std()
    expected = np.column_stack([np.ones(120), scaled, sites.soil == "loam", sites.soil == "sand"])
    slopes = design.structure.groupings[0].values
    np.testing.assert_allclose(rows.inputs[slopes], expected)
    np.testing.assert_allclose(rows.inputs["values[field(log(age))]"], np.log(sites.age))
    np.testing.assert_allclose(design.rows(sites.iloc[[4]]).inputs[slopes], expected[[4]])
    assert set(design.variables) == {"soil", "age", "rain"} and design.only_groups == ["year"]


def test_earlier_formulas_keep_their_meaning(sites):
    table = sites.assign(s=sites.age, field=sites.rain, **{"s(depth)": sites.year, "wet|dry": sites.tested})
    terms = "s + field + s:field + s(depth) + wet|dry + I(s > 5 | (field > 0 || s < 2)) + {s > 7 | field > 1}"
    design, rows = build(terms + " + I(soil in ['clay', '(1 | s(x))'])", table)
    assert design.structure == Structure() and not rows.inputs
    either = [(sites.age > 5) | (sites.rain > 0) | (sites.age < 2), (sites.age > 7) | (sites.rain > 1)]
    expected = [sites.age, sites.rain, sites.year, sites.tested, *either, sites.soil == "clay", sites.age * sites.rain]
    np.testing.assert_allclose(rows.X[:, 1:], np.column_stack(expected))
    _, rows = prepare("(pos | rain > 1) ~ 1", sites, coords="x,y")
    np.testing.assert_array_equal(rows.y, sites.pos | (sites.rain > 1))
    design, _ = build("s(s) + field(field) + (1 | `wet|dry`)", table)
    assert design.terms[1:3] == ("field", "s(s)") and design.structure.groupings == (Grouping("wet|dry", 4),)


def test_new_levels_get_new_codes_and_old_ones_survive_a_file(sites):
    design, _ = build("(1 | soil/plot)", sites.assign(plot=np.repeat(["007", "010"], 60)))
    design = Design.from_state(json.loads(json.dumps(design.state())))
    new = sites.iloc[:5].assign(soil=["sand", "peat", "chalk", "peat", "sand"], plot=[10, 7, 7, 7, 3])
    soil, plot = design.rows(new).inputs.values()
    assert soil.tolist() == [2, 4, 3, 4, 2]
    assert design.group_levels("soil:plot")[plot[0]] == "sand:010"
    assert plot[1] == plot[3] and set(plot[1:]) == {6, 7, 8} and design.structure.groupings[1].levels == 6


def test_a_gap_in_a_group_or_a_time_drops_the_row(sites):
    table = sites.assign(soil=sites.soil.mask(sites.index == 3), year=sites.year.mask(sites.index == 5))
    with pytest.warns(DataWarning, match=r"Dropped 2 of 120 rows.*1 in 'soil', 1 in 'year'"):
        _, rows = build("(1 | soil)", table, time="year")
    np.testing.assert_array_equal(rows.inputs[TIME], sites.year.drop([3, 5]))


def test_the_order_of_rows_at_one_place_does_not_matter(sites):
    table = sites.assign(x=sites.index % 2, y=0)
    one, other = (
        arrange(*build("(age | soil)", rows, time="year")[::-1]).sites
        for rows in (table, table.sample(frac=1, random_state=0))
    )
    assert len(one.inputs) == 3
    for key, values in one.inputs.items():
        np.testing.assert_array_equal(values, other.inputs[key])


@pytest.mark.parametrize(
    "written",
    [
        lambda dates: dates,
        lambda dates: dates.tz_localize("Etc/GMT-9"),
        lambda dates: dates.strftime("%Y-%m-%d"),
        lambda dates: dates.strftime("%Y/%m/%d 00:00"),
        lambda dates: dates.date,
        lambda dates: dates.to_period("M"),
    ],
)
def test_dates_in_any_form_are_the_same_times(sites, written):
    dates = pd.to_datetime(np.tile(["2021-03-01", "2021-02-01", "2021-06-01"], 40))
    design, rows = build("1", sites.assign(day=written(dates)), time="day")
    days = [(one - datetime.date(1970, 1, 1)).days for one in dates.date]
    assert design.time_unit == "days" and design.times == sorted(set(dates)) and rows.inputs[TIME].tolist() == days
    assert design.rows(sites.iloc[:1].assign(day="2021-06-02 12:00")).inputs[TIME].tolist() == [days[2] + 1.5]


def test_yearly_dates_are_in_years_and_numbers_stay_as_they_are(sites):
    design, rows = build("1", sites.assign(day=sites.year.astype(str) + "-07-01"), time="day")
    assert design.time_unit == "years"
    np.testing.assert_allclose(rows.inputs[TIME], sites.year - 1969.5, atol=0.01)
    with pytest.raises(InputError, match=r"holds numbers, but the fit's times were dates.*2019-07-01"):
        design.rows(sites.assign(day=2020))
    design, rows = prepare("~ C(year)", sites, coords="x,y", time="year")
    assert design.time_unit is None and design.times == sorted(set(sites.year)) and design.structure.timed
    np.testing.assert_array_equal(rows.inputs[TIME], sites.year)


@pytest.mark.parametrize(
    ("terms", "time", "message"),
    [
        ("(1 | one)", None, "'one' has one level.*Remove"),
        ("(1 | row)", None, "a level for every row"),
        ("(1 | soil) + (age | soil)", None, r"'Intercept' twice.*\(0 \+ x \| g\)"),
        ("(1 | soil/year) + (1 | soil)", None, "'Intercept' twice"),
        ("(1 | soil:year) + (1 | year:soil)", None, "divide the rows in the same way"),
        ("(age | soil) + (0 + rain + x | soil)", None, "Join them"),
        ("(one | soil)", None, "slopes for 'soil'.*'one' is constant"),
        ("(poly(age, 10) | soil)", None, "more than 10 columns"),
        ("(C(row):C(year) | soil)", None, "more than 10 columns"),
        ("(0 | soil)", None, "nothing before the bar"),
        ("(1 | soil + year)", None, "crossed groups"),
        ("(1 | )", None, "a column after the bar"),
        ("(1 | pos)", None, "is also a term"),
        ("(1 | soyl)", None, "Did you mean 'soil'"),
        ("(offset(age) | soil)", None, "term of its own"),
        ("age + 1 | soil", None, "term of its own"),
        ("age:(1 | soil)", None, "term of its own"),
        ("(s(age) | soil)", None, "term of its own"),
        ("(1 | soil", None, "cannot be read"),
        ("field(one)", None, r"field\(one\) is constant"),
        ("field(1)", None, "for the intercept already"),
        ("field(soil)", None, "'soil' is a factor"),
        ("field(age) + field(age)", None, r"field\(age\) twice"),
        ("1", "one", "has one time, 1,.*Leave out `time`"),
        ("1", "soil", "A time is a number, or a date"),
        ("1", "day", "'5/3/2021'.*year first"),
        ("1", "yaer", "which `time` names"),
        ("(1 | time)", "time", "Rename the column"),
    ],
)
def test_refusals(sites, terms, time, message):
    table = sites.assign(one=1, row=sites.index, day=["5/3/2021", "6/3/2021"] * 60, time=sites.year)
    with pytest.raises(InputError, match=message) as caught:
        build(terms, table, time=time)
    assert "_column" not in str(caught.value)


def test_a_level_for_every_row_suits_counts_up_to_the_limit(sites, monkeypatch):
    table = sites.assign(row=sites.index)
    assert build("(1 | row)", table, trials="tested")[0].structure.groupings == (Grouping("row", 120),)
    monkeypatch.setattr(groupings, "MAX_LEVELS", 100)
    with pytest.raises(InputError, match="120 levels, and the limit is 100"):
        build("(1 | row)", table, trials="tested")


def test_a_level_with_only_zeros_is_sent_to_a_group(sites):
    table = sites.assign(pos=sites.pos * (sites.soil != "clay"))
    with pytest.raises(InputError, match=r"only zeros.*write \(1 \| soil\)"):
        build("soil", table)
    assert build("(1 | soil)", table)[0].structure.groupings == (Grouping("soil", 3),)


def test_a_damaged_design_is_refused(sites):
    state = build("(1 | soil)", sites)[0].state()
    state["memory"]["groups"]["soil"] = [1, 2]
    with pytest.raises(InputError, match="damaged"):
        Design.from_state(state)
