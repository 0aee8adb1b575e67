import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.runtime.devices import computing
from tests.support import XY


def villages(spread, seed=0, trials=40):
    """In pairs that are close together, since it is close villages that show what the field cannot explain."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, 1000, (100, 2)).repeat(2, axis=0) + rng.normal(0, 3, (200, 2)), columns=XY)
    field = np.linalg.cholesky(0.5 * np.exp(-cdist(table, table) / 300)) @ rng.normal(size=200)
    chance = special.expit(field - 0.5 + spread * rng.normal(size=200))
    return table.assign(village=range(200), n=trials, z=rng.binomial(trials, chance))


def fit(table, formula="z ~ 1", model=None):
    return sb.fit(formula, table, coords=XY, trials="n", model=model or sb.SpatialLogit())


def z_score(found):
    with computing():
        return -special.ndtri(found.model.overdispersion(found.estimate, found.arrangement.sites))


@pytest.mark.parametrize("model", [sb.SpatialLogit(), sb.SpatialProbit()], ids=lambda model: model.name)
def test_villages_that_differ_fail_the_check_until_they_get_a_term(model):
    plain, grouped = (fit(villages(0.3), formula, model) for formula in ("z ~ 1", "z ~ (1 | village)"))
    check = plain.check()["overdispersion"]
    assert check.passed is False and "(1 | village)" in check.remedy
    assert "overdispersion" not in grouped.check().table.index
    # A score test and a likelihood-ratio test agree to first order.
    assert z_score(plain) == pytest.approx(np.sqrt(2 * (grouped.loglik - plain.loglik)), rel=0.35)


@pytest.mark.slow
def test_with_a_field_alone_the_statistic_is_about_standard_normal():
    scores = [z_score(fit(villages(0, seed))) for seed in range(25)]
    assert stats.kstest(scores, "norm").pvalue > 0.001


def test_the_check_is_printed_apart_from_its_finding():
    assert "overdispersion  Locations differ no more" in str(fit(villages(0)).check())


def test_a_check_that_cannot_be_made_says_why_in_the_summary():
    held = sb.fit("z ~ 1", villages(0), coords=XY, trials="n", model=sb.SpatialLogit(), fixed={"variance": 0.01})
    crowded = fit(villages(0)[:16], "z ~ poly(x, 4) + poly(y, 3)")
    for one in (held, crowded):
        check, summary = one.check()["overdispersion"], " ".join(str(one.summary()).split())
        assert check.passed is None and check.finding in summary and "all passed" not in summary


def test_the_check_works_beside_groups_and_times():
    options = {"coords": XY, "trials": "n", "time": "year", "model": sb.SpatialLogit()}
    for spread, passed in ((0, True), (0.5, False)):
        # Each year has a broad field of its own, which keeps the model's from imitating the villages' differences.
        table = pd.concat([villages(spread, year)[:100].assign(year=year) for year in range(3)], ignore_index=True)
        found = sb.fit("z ~ (1 | observer)", table.assign(observer=np.arange(300) % 7), **options)
        assert found.check()["overdispersion"].passed is passed


def test_single_trials_have_no_such_check():
    assert "overdispersion" not in fit(villages(0.5, trials=1), model=sb.SpatialLogit()).check().table.index
