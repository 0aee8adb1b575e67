"""Direct estimates, against the numbers that direct_references.R prints."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spatbin_jax as sb
from spatbin_jax.data import prepare

ROW = np.arange(120)
PEOPLE = pd.DataFrame({"s": ROW // 40, "c": ROW // 8 % 5, "g": ROW % 3, "h": ROW % 2, "w": 1 + ROW % 7})
PEOPLE["y"] = 1 * ((ROW * ROW + ROW // 8) % 11 < 4)
SILENT = (PEOPLE.c == 1) & (PEOPLE.s < 2)
DESIGN = {"by": "g", "weights": "w", "strata": "s", "clusters": "c"}
WITH_SILENT_CLUSTERS = [
    [0.305970149, 0.0808865396, 0.158725555, 0.507421066, 10],
    [0.404411765, 0.0825203822, 0.240400811, 0.592968669, 10],
]


def estimates(table, **options):
    return sb.direct_estimates(table, "y", **DESIGN | options)


def assert_starts_as(table, theirs):
    np.testing.assert_allclose(table.drop(columns="rows")[: len(theirs)], theirs, atol=1e-8, rtol=0)


def test_intervals_use_the_designs_degrees_of_freedom():
    assert_starts_as(estimates(PEOPLE), [[0.354037267, 0.0746453270, 0.212069199, 0.527427036, 12]])


@pytest.mark.parametrize("column", ["y", "g", "w"])
def test_clusters_in_which_nobody_answered_count(column):
    with pytest.warns(sb.DataWarning, match="Dropped 16 rows"):
        table = estimates(PEOPLE.assign(**{column: PEOPLE[column].mask(SILENT)}))
    assert_starts_as(table, WITH_SILENT_CLUSTERS)
    assert table.rows.sum() == 104


def test_with_no_clusters_people_who_did_not_answer_count():
    with pytest.warns(sb.DataWarning, match="Dropped 16 rows"):
        table = estimates(PEOPLE.assign(y=PEOPLE.y.mask(SILENT)), clusters=None)
    assert_starts_as(table, [[0.305970149, 0.0883468339, 0.158751896, 0.507371765, 31]])


def test_weights_may_be_zero_but_not_negative():
    table = PEOPLE.assign(w=PEOPLE.w * ~SILENT)
    assert_starts_as(estimates(table), WITH_SILENT_CLUSTERS)
    with pytest.warns(sb.DataWarning, match="'1' has no answer with a weight above zero"):
        assert list(estimates(PEOPLE.assign(w=1 * (PEOPLE.g != 1))).index) == ["0", "2"]
    with pytest.raises(sb.InputError, match="cannot be negative"):
        estimates(PEOPLE.assign(w=PEOPLE.w - 2))
    with pytest.warns(sb.DataWarning, match=r"16 in 'w' \(zero or empty\)"):
        rows = prepare("y ~ 1", table, coords=("g", "h"), survey_weights="w")[1]
    np.testing.assert_array_equal(rows.y, PEOPLE.y[~SILENT])


def test_a_stratum_with_one_cluster_is_centred_on_all_strata():
    with pytest.warns(sb.DataWarning, match="stratum '2' has one sampling unit"):
        table = estimates(PEOPLE.assign(c=PEOPLE.c * (PEOPLE.s < 2)))
    assert_starts_as(table, [[0.354037267, 0.0695353790, 0.213746714, 0.524931305, 8]])


def test_areas_from_several_columns():
    table = estimates(PEOPLE[::-1], by=["g", "h"])
    theirs = [
        [0.353658537, 0.0968342173, 0.178579979, 0.579325676, 12],
        [0.354430380, 0.1075263425, 0.164718789, 0.604508513, 12],
        [0.435897436, 0.1112304309, 0.223839482, 0.674316149, 12],
    ]
    assert_starts_as(table, theirs)
    assert table.index.names == ["g", "h"] and table.index[1] == ("0", "1")
    pd.testing.assert_frame_equal(estimates(PEOPLE, by=["g"]), estimates(PEOPLE))
    with pytest.raises(sb.InputError, match="`strata` takes the name of one column"):
        estimates(PEOPLE, strata=["s", "h"])


def test_a_simple_sample_with_no_yes_or_no_no_has_the_exact_interval():
    table = sb.direct_estimates(PEOPLE.assign(y=PEOPLE.h), "y", by="h", level=0.9)
    exact = [stats.binomtest(count, 60).proportion_ci(0.9) for count in (0, 60)]
    np.testing.assert_allclose(table[["lower", "upper"]], exact, atol=1e-9)


def test_korn_and_graubards_interval_widens_with_few_clusters():
    table = estimates(PEOPLE.assign(y=PEOPLE.h), by="h")
    end = 0.025 ** (1 / (60 * (stats.t.ppf(0.975, 59) / stats.t.ppf(0.975, 12)) ** 2))
    np.testing.assert_allclose(table[["lower", "upper"]], [[0, 1 - end], [end, 1]])
    alike = estimates(PEOPLE.assign(y=PEOPLE.h, w=0.1), by=None).loc["all"]
    half = 60 * (stats.t.ppf(0.975, 119) / stats.t.ppf(0.975, 12)) ** 2
    assert alike.lower == pytest.approx(stats.beta.ppf(0.025, half, half + 1))


def test_the_figure_draws_the_tables_intervals():
    people = PEOPLE.assign(y=PEOPLE.y * (PEOPLE.g > 0))
    held = {"variance[g]": 1.0, "variance": 0.1, "range": 1.0}
    fit = sb.fit("y ~ (1 | g)", people, coords=("g", "h"), survey_weights="w", model=sb.SpatialLogit(), fixed=held)
    clustered = estimates(people, level=0.9)
    for given, table in ((None, estimates(people, strata=None, clusters=None)), (clustered[::-1], clustered)):
        axes = fit.plot("direct", estimates=given).axes[0]
        np.testing.assert_allclose(np.array(axes.collections[0].get_segments())[:, :, 0], table[["lower", "upper"]])
    assert "90%" in axes.get_title("left")
    with pytest.raises(sb.InputError, match=r"no row for '2'.*by='g'"):
        fit.plot("direct", estimates=clustered[:2])
