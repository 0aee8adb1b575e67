"""Default fits, with nothing switched off: against a plain posterior on a grid, and against each other."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax import likelihoods
from tests.support import XY, design, field, survey

LOGIT, PROBIT = sb.SpatialLogit(), sb.SpatialProbit()
MODELS = pytest.mark.parametrize("model", [LOGIT, PROBIT], ids=["logit", "probit"])
TABLE = survey(150)
NEW = pd.DataFrame({"x": [5.0, 0.5, 14], "y": [5.0, 9, 14], "a": [0.0, 1, -1]})


@pytest.fixture(scope="module")
def fits():
    return {model.name: sb.fit("z ~ a", TABLE, coords=XY, model=model) for model in (LOGIT, PROBIT)}


def words(fit):
    return " ".join(str(fit.summary()).split())


def quantiles(weights, means, spreads):
    def excess(value, chance):
        return weights @ stats.norm.cdf(value, means, spreads) - chance

    return np.array([optimize.brentq(excess, -50, 50, args=(chance,)) for chance in (0.025, 0.975)])


def test_with_many_trials_it_is_a_linear_mixed_model_summed_on_a_grid():
    """An empirical logit is then normal, with a known variance. The priors are written out from their definitions."""
    rng, table = np.random.default_rng(1), TABLE[:40].assign(n=2000)
    apart, across = cdist(table[list(XY)], table[list(XY)]), cdist(NEW[list(XY)], table[list(XY)])
    effect = np.linalg.cholesky(0.5 * np.exp(-apart / 1.5)) @ rng.normal(size=40)
    table["k"] = rng.binomial(2000, special.expit(0.5 * table.a + effect))
    stated = {"variance": sb.priors.pc_sd(2, 0.05), "range": sb.priors.pc_range(1, 0.1)}
    fit = sb.fit("k ~ a", table, coords=XY, trials="n", model=LOGIT, priors=stated)

    y, noise = special.logit(table.k / 2000).to_numpy(), np.diag(1 / table.k + 1 / (2000 - table.k))
    grid = np.array(list(itertools.product(np.geomspace(0.05, 60, 90), np.geomspace(0.1, 140, 90))))
    logs, means, variances, X = [], [], [], design(table)
    for variance, length in grid:
        inverse = np.linalg.inv(variance * np.exp(-apart / length) + noise)
        covariance = np.linalg.inv(X.T @ inverse @ X)
        beta = covariance @ X.T @ inverse @ y
        misfit = (y - X @ beta) @ inverse @ (y - X @ beta)
        deviation, shortness = -np.log(0.05) * np.sqrt(variance) / 2, -np.log(0.1) / (np.log(20) * length)
        prior = np.log(deviation * shortness) - deviation - shortness
        logs.append(prior + (np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(covariance)[1] - misfit) / 2)
        towards = variance * np.exp(-across / length)
        contrast = design(NEW) - towards @ inverse @ X
        means.append(np.r_[beta, contrast @ beta + towards @ inverse @ y])
        own = variance - np.diag(towards @ inverse @ towards.T) + np.diag(contrast @ covariance @ contrast.T)
        variances.append(np.r_[np.diag(covariance), own])
    weights = special.softmax(logs)
    wanted = np.array(
        [quantiles(weights, *pair) for pair in zip(np.transpose(means), np.sqrt(variances).T, strict=True)]
    )

    found = np.vstack([fit.conf_int(), special.logit(fit.predict(NEW)[["lower", "upper"]])])
    np.testing.assert_allclose((found - wanted) / np.diff(wanted), 0, atol=0.04)
    for name, values in zip(("variance", "range"), np.log(grid).T, strict=True):
        ends = np.quantile(values, [0.025, 0.975], weights=weights, method="inverted_cdf")
        gaps = np.log(fit.spatial.loc[name, ["lower", "upper"]].to_numpy(float)) - ends
        np.testing.assert_allclose(gaps / np.diff(ends), 0, atol=0.1)


def test_rare_events_with_no_field_have_the_exact_posterior_mean():
    """With a flat prior on its logit, a share of 6 in 150 is Beta(6, 144). Its mode would give a mean 7% too high."""
    table = TABLE.assign(z=1 * (TABLE.index < 6))
    fit = sb.fit("z ~ 1", table, coords=XY, model=LOGIT, fixed={"variance": 1e-8, "range": 1})
    assert fit.predict(NEW).probability[0] == pytest.approx(6 / 150, rel=0.005)


@MODELS
def test_draws_have_the_mean_interval_median_and_exceedance_of_predict(fits, model):
    fit, count = fits[model.name], 20_000
    found, drawn = fit.predict(NEW, exceed=0.4, median=True), fit.sample(NEW, count)
    noise = 4 * 0.5 / np.sqrt(count)
    assert fit.details["posterior_points"] > 2
    np.testing.assert_allclose(drawn.mean(axis=0), found.probability, atol=noise)
    np.testing.assert_allclose(np.mean(drawn > 0.4, axis=0), found.exceedance, atol=noise)
    for column, share in (("lower", 0.025), ("median", 0.5), ("upper", 0.975)):
        below = np.mean(drawn < found[column].to_numpy(), axis=0)
        np.testing.assert_allclose(below, share, atol=4 * np.sqrt(share * (1 - share) / count))


@MODELS
def test_p_values_intervals_and_effects_cannot_disagree(fits, model):
    fit = fits[model.name]
    assert fit.conf_int(fit.pvalues.Intercept).loc["Intercept"].abs().min() < 1e-6
    assert fit.marginal_effects().p_value.a == pytest.approx(fit.pvalues.a, rel=0.01)
    assert fit.marginal_effects(level=1 - fit.pvalues.a).lower.a == pytest.approx(0, abs=1e-3)


def test_a_large_jump_in_a_rare_event_is_as_sure_as_its_coefficient():
    table = TABLE.assign(t=TABLE.index % 2, z=1 * ((TABLE.index % 10 == 1) | (TABLE.index == 0)))
    fit = sb.fit("z ~ t", table, coords=XY, model=LOGIT)
    effect = fit.marginal_effects().loc["t"]
    assert effect.p_value == pytest.approx(fit.pvalues.t, rel=0.02) and 0 < effect.lower < 14 / 75 < effect.upper


def test_observers_as_penalised_coefficients_have_the_posterior_that_they_have_in_the_covariance(monkeypatch):
    rng, table = np.random.default_rng(0), TABLE.loc[np.arange(40).repeat(6)].reset_index(drop=True)
    table["g"] = rng.integers(8, size=len(table))
    table["z"] = rng.binomial(1, special.expit(table.z - 0.5 + rng.normal(size=8)[table.g]))
    dense = sb.fit("z ~ a + (1 | g)", table, coords=XY, model=LOGIT)
    monkeypatch.setattr("spatbin_jax.latent.fitting.fitter._DENSE_WITH_TERMS", 100)
    moved = sb.fit("z ~ a + (1 | g)", table, coords=XY, model=LOGIT)
    assert moved.method == "ep" and moved.estimate.choices.penalised_groups and moved.details["posterior_points"] > 1
    for part in (lambda fit: fit.random_effects["g"], lambda fit: fit.predict(table[:20]), sb.Fit.conf_int):
        wanted, found = (part(fit)[["lower", "upper"]].to_numpy() for fit in (dense, moved))
        np.testing.assert_allclose((found - wanted) / np.diff(wanted), 0, atol=0.04)


def test_a_prior_on_the_angle_is_used_wherever_it_lies():
    model, stated = sb.SpatialLogit(anisotropy=True), {"angle": distributions.Uniform(100.0, 140.0)}
    fit = sb.fit("z ~ a", TABLE, coords=XY, model=model, priors=stated)
    assert 100 < fit.spatial.lower.angle < fit.spatial.upper.angle < 140 and "angle ~ Uniform(100, 140)" in words(fit)


def test_times_too_close_for_their_correlation_are_warned_of():
    model = sb.SpatialLogit(temporal="ar1")
    with pytest.warns(sb.DataWarning, match="cannot be found below 0.5.*smaller unit"):
        sb.fit("z ~ a", TABLE.assign(t=TABLE.year % 3 / 1000), coords=XY, model=model, time="t", std_errors="hessian")


def test_an_effects_interval_is_that_of_draws_of_the_coefficients(fits):
    fit, rng = fits["probit"], np.random.default_rng(0)
    mixture = fit.estimate.mixture
    pieces = zip(mixture.beta, mixture.covariance, rng.multinomial(20_000, mixture.weights), strict=True)
    beta = np.vstack([rng.multivariate_normal(*piece) for piece in pieces]) @ fit.arrangement.basis.T
    effects = beta[:, 1] * stats.norm.pdf(beta @ design(TABLE).T).mean(axis=1)
    found = fit.marginal_effects().loc["a"]
    assert found.estimate == pytest.approx(effects.mean(), abs=0.03 * effects.std())
    wanted = np.quantile(effects, [0.025, 0.975])
    np.testing.assert_allclose([found.lower, found.upper], wanted, atol=0.35 * effects.std())


@MODELS
def test_loglik_is_the_log_likelihood_at_the_estimate(fits, model, x64):
    fit = fits[model.name]
    function = likelihoods.logit_ep if model is LOGIT else likelihoods.probit_ep
    data = likelihoods.latent_data(TABLE.z, design(TABLE), TABLE[list(XY)])
    assert fit.loglik == pytest.approx(function({"beta": fit.params.to_numpy(), **fit.spatial.estimate}, data))
    assert fit.criterion == pytest.approx(2 * 4 - 2 * fit.loglik) and "AIC (priors)" in words(fit)


@MODELS
def test_the_priors_do_not_depend_on_units(model):
    table = TABLE.assign(g=TABLE.index % 6)
    one = sb.fit("z ~ a + (0 + a | g)", table, coords=XY, model=model)
    other = sb.fit(
        one.design.formula, table.assign(x=1e3 * table.x, y=1e3 * table.y, a=table.a / 50), coords=XY, model=model
    )
    factors = pd.Series({"range": 1e3, "variance[a|g]": 50**2}).reindex(one.spatial.index, fill_value=1)
    np.testing.assert_allclose(other.spatial.div(factors, axis=0), one.spatial, rtol=2e-3)
    np.testing.assert_allclose(other.conf_int().div([1, 50], axis=0), one.conf_int(), rtol=2e-3)


@MODELS
def test_covariates_with_no_effect_do_not_make_a_field(fits, model):
    idle = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 15))).add_prefix("c")
    fit = sb.fit("z ~ a + " + " + ".join(idle), TABLE.join(idle), coords=XY, model=model)
    name = "variance" if model is LOGIT else "nugget"
    before, after = (np.median(one.estimate.learned[name].posterior) for one in (fits[model.name], fit))
    assert 1 / 2.5 < after / before < 2.5


def test_the_cases_add_up_at_any_number_of_trials():
    table = TABLE.assign(n=15, k=np.random.default_rng(0).binomial(15, special.expit(3 * TABLE.z - 3)))
    fit = sb.fit("k ~ a", table, coords=XY, trials="n", model=LOGIT)
    assert fit.method == "ep" and 15 * fit.predict(table).probability.sum() == pytest.approx(table.k.sum(), rel=0.003)


@MODELS
def test_where_there_is_no_field_the_fit_says_that_the_range_is_the_priors(model):
    table = TABLE.assign(z=np.random.default_rng(0).binomial(1, special.expit(TABLE.a)))
    fit = sb.fit("z ~ a", table, coords=XY, model=model)
    assert fit.converged and fit.method == "ep" and fit.pvalues.a < 1e-3
    check = fit.check()["priors"]
    assert not check.passed and re.search("say less of .*range.* than the prior", check.finding)


def test_a_prior_that_fights_the_data_is_reported():
    fit = sb.fit("z ~ a", TABLE, coords=XY, model=LOGIT, priors={"variance": distributions.LogNormal(np.log(9), 0.01)})
    assert fit.spatial.loc["variance", ["lower", "upper"]].tolist() == pytest.approx([8.82, 9.18], abs=0.03)
    assert "variance ~ LogNormal(2.19722, 0.01)" in words(fit) and "variance" in fit.check()["priors"].finding


def test_a_normal_prior_on_the_coefficients_is_in_the_users_units():
    table, tight = TABLE.assign(a=TABLE.a * 10), distributions.Normal(np.array([0.0, 0.2]), np.array([10, 1e-4]))
    fit = sb.fit("z ~ a", table, coords=XY, priors={"beta": tight})
    np.testing.assert_allclose(fit.conf_int().loc["a"], [0.2 - 1.96e-4, 0.2 + 1.96e-4], atol=1e-5)


@pytest.mark.parametrize(("model", "method"), [(PROBIT, "genz"), (LOGIT, "laplace"), (LOGIT, "em"), (LOGIT, "blocks")])
def test_a_named_method_takes_priors_only_if_asked(model, method):
    """The logit has many trials, at which Laplace's approximation is as good as the default's."""
    table = TABLE.assign(n=80, k=np.random.default_rng(0).binomial(80, special.expit(TABLE.z + TABLE.a / 2 - 1)))
    options = (
        {"formula": "k ~ a", "data": table, "trials": "n"} if model is LOGIT else {"formula": "z ~ a", "data": TABLE}
    )
    default, without, asked = (
        sb.fit(**options, coords=XY, model=model, **more)
        for more in ({}, {"method": method}, {"method": method, "priors": True})
    )
    assert "Priors:" in words(asked) and "Priors:" not in words(without) and asked.method == method
    np.testing.assert_allclose(asked.conf_int().loc["a"], default.conf_int().loc["a"], atol=0.25 * default.bse.a)
    with pytest.warns(UserWarning, match="has priors and 'fit 2' has none"):
        assert set(sb.compare(asked, without).kind) == {"AIC", "AIC (priors)"}


def test_without_priors_auto_is_maximum_likelihood_and_so_is_a_profile(fits):
    plain, named = (sb.fit("z ~ a", TABLE, coords=XY, **more) for more in ({"priors": False}, {"method": "ep"}))
    assert plain.loglik == named.loglik > fits["probit"].loglik
    assert fits["probit"].profile("range", [1.0]).estimate == pytest.approx(named.spatial.estimate["range"], rel=1e-3)


def test_a_logit_on_a_ridge_without_priors_is_told_to_use_them():
    check = sb.fit("z ~ a", field(), coords=XY, model=LOGIT, method="ep").check()["curvature"]
    assert not check.passed and "grow together" in check.finding and "priors=True" in check.remedy


def test_every_kind_of_parameter_has_a_prior_and_a_panel():
    table = TABLE.assign(g=TABLE.index % 5, t=TABLE.year % 3, w=TABLE.index / 150)
    model = sb.SpatialLogit(temporal="ar1")
    fit = sb.fit("z ~ s(w) + (a | g)", table, coords=XY, model=model, time="t")
    assert fit.converged and len(fit.plot("priors").axes) == len(fit.spatial)
    for said in ("deviation for g", "for a|g", "correlation[g] is beyond", "range for time", "1 apart", "for s(w)"):
        assert said in words(fit)


def test_stated_priors_are_saved_and_serve_cross_validation(tmp_path):
    stated = {"range": sb.priors.pc_range(8, 1e-6), "nugget": sb.priors.pc_sd(1, 0.5)}
    fit = sb.fit("z ~ a", TABLE, coords=XY, priors=stated)
    assert "a chance of 0.0001% that the practical range of the field is below 8;" in words(fit)
    fit.save(tmp_path / "fit")
    loaded, fresh = sb.load(tmp_path / "fit"), sb.cross_validate("z ~ a", TABLE, coords=XY, priors=stated, folds=2)
    pd.testing.assert_frame_equal(loaded.predict(NEW), fit.predict(NEW))
    pd.testing.assert_frame_equal(sb.cross_validate(loaded, folds=2).predictions, fresh.predictions)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": "weak"}, "True, False, or a dict"),
        ({"priors": {"variance": sb.priors.pc_sd(1, 0.1)}}, "for beta, range, nugget; not for 'variance'"),
        ({"priors": {"range": sb.priors.pc_sd(1, 0.1)}}, "pc_range for a field's range"),
        ({"priors": {"range": 3}}, "takes NumPyro distributions"),
        ({"priors": {"range": distributions.Normal()}}, "must be over its values"),
        ({"priors": {"range": distributions.Uniform(1e6, 1e7)}}, "Check its units"),
        ({"priors": {"beta": distributions.Cauchy()}}, "Any other needs method='mcmc'"),
        ({"priors": True, "method": "pairwise"}, "unless by pairs"),
        ({"priors": True, "model": sb.CrossRatio()}, "Leave them out"),
    ],
)
def test_priors_that_cannot_be_used_are_refused(options, message):
    with pytest.raises(sb.InputError, match=message):
        sb.fit("z ~ a", TABLE, coords=XY, **options)


@pytest.mark.parametrize("arguments", [(0, 0.05), (1, 5), (np.inf, 0.5)])
def test_a_tail_that_is_no_tail_is_refused(arguments):
    for function in (sb.priors.pc_sd, sb.priors.pc_range):
        with pytest.raises(sb.InputError, match="must be"):
            function(*arguments)


def test_mcmc_states_the_same_priors_and_cannot_do_without():
    options = {"coords": XY, "model": LOGIT}
    with warnings.catch_warnings(record=True, action="always") as caught:
        chains = sb.fit("z ~ a", TABLE[:30], **options, method="mcmc", priors=False, chains=2, warmup=20, draws=20)
    assert any("cannot do without priors" in str(one.message) for one in caught)
    stated = [note for note in sb.fit("z ~ a", TABLE[:30], **options).summary().notes if note.startswith("Priors")]
    assert len(stated) == 1 and stated[0] in chains.summary().notes
