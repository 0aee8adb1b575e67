import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax import likelihoods
from spatbin_jax.latent.observations.links import LOGIT
from tests.support import XY, assert_same_fit, central_difference, design, lattice, survey

TABLE = survey(120)
TABLE = TABLE.assign(n=3, z=np.random.default_rng(0).binomial(3, 0.2 + 0.6 * TABLE.z))


def fit(table=TABLE, model=None, **options):
    return sb.fit("z ~ a", table, **{"coords": XY, "trials": "n", "model": model or sb.SpatialLogit()} | options)


@pytest.fixture(scope="module")
def by_em():
    return fit(method="em")


def plain_laplace(table, beta, variance, scale):
    """The log-likelihood, and the field's mode and covariance, by full inverses."""
    prior = np.linalg.inv(variance * np.exp(-cdist(table[["x", "y"]], table[["x", "y"]]) / scale))
    y, n, mean, mode = table.z.to_numpy(), table.n.to_numpy(), design(table) @ beta, np.zeros(len(table))
    for _ in range(12):
        p = special.expit(mean + mode)
        joint = prior + np.diag(n * p * (1 - p))
        mode += np.linalg.solve(joint, y - n * p - prior @ mode)
    determinants = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(joint)[1]
    return stats.binom.logpmf(y, n, p).sum() + (determinants - mode @ prior @ mode) / 2, mode, np.linalg.inv(joint)


@pytest.mark.parametrize("n", [25, 620])
def test_value_and_derivatives_against_the_plain_formula(n, x64):
    table = survey(n).assign(n=2)
    data = likelihoods.latent_data(table.z, design(table), table[["x", "y"]], trials=table.n)

    def value(theta):
        return likelihoods.logit_laplace({"beta": theta[:2], "variance": theta[2], "range": theta[3]}, data)

    def plain(theta):
        return plain_laplace(table, theta[:2], *theta[2:])[0]

    theta, both = np.array([-0.5, 0.6, 1.7, 1.2]), jax.jit(jax.value_and_grad(value))
    assert float(both(theta)[0]) == pytest.approx(plain(theta), abs=1e-7)
    np.testing.assert_allclose(both(theta)[1], central_difference(plain, theta, 1e-4), rtol=1e-6, atol=1e-6)
    if n == 25:
        wanted = central_difference(lambda at: both(at)[1], theta, 1e-4)
        np.testing.assert_allclose(jax.jit(jax.hessian(value))(theta), wanted, atol=1e-6)


GAMBIA = {"formula": "pos ~ I(age/365) + netuse + treated + green + phc", "coords": XY}
LOALOA = {"formula": "npos ~ I(elev1/1000) + maxNDVI", "coords": ("longitude", "latitude"), "trials": "ntot"}
LOALOA["lonlat"] = False  # the reference fit took the degrees as planar


@pytest.mark.parametrize(
    "name, options, loglik, spatial, params, bse",
    [
        (
            "gambia",
            GAMBIA,
            -1181.9154,
            [0.81506, 9206.8],
            [-1.52035, 0.24425, -0.37085, -0.36793, 0.015481, -0.29425],
            [1.44604, 0.04459, 0.15851, 0.20205, 0.029349, 0.21910],
        ),
        ("loaloa", LOALOA, -669.9033, [1.68969, 0.53194], [-8.26686, -0.69903, 8.04403], [1.49853, 0.32811, 1.76543]),
    ],
)
def test_matches_glmmtmb(real, name, options, loglik, spatial, params, bse):
    found = sb.fit(data=real(name), model=sb.SpatialLogit(), method="laplace", **options)
    assert found.loglik == pytest.approx(loglik, abs=1e-3)
    np.testing.assert_allclose((found.params - params) / bse, 0, atol=0.01)
    np.testing.assert_allclose(found.bse, bse, rtol=0.01)
    np.testing.assert_allclose(found.spatial.estimate, spatial, rtol=1e-3)


@pytest.mark.parametrize("factor", [0.1, 10])
def test_em_forgets_its_start(by_em, factor):
    other = fit(method="em", start=(factor * by_em.spatial.estimate).to_dict())
    assert by_em.converged and other.converged
    np.testing.assert_allclose(other.spatial.estimate, by_em.spatial.estimate, rtol=1e-4)
    np.testing.assert_allclose(other.params, by_em.params, atol=1e-4)
    assert by_em.details["trace"]["residual"][-1] < 1e-4 < by_em.details["trace"]["residual"][0]


def test_ems_interval_for_the_variance_is_about_the_likelihoods_maximum(by_em):
    own, wanted = (one.spatial.loc["variance"] for one in (by_em, fit(method="laplace")))
    shortfall = np.log(wanted.estimate / own.estimate)
    assert shortfall > 0.05 and "understate the variance" in " ".join(str(by_em.summary()).split())
    # The low variance makes EM's errors too small, and its intervals make up more than half of that.
    laplace = fit(method="laplace")
    widths = [np.ptp(one.conf_int().to_numpy(), axis=1) for one in (by_em, laplace)]
    assert np.all(np.abs(1 - widths[0] / widths[1]) < (1 - by_em.bse / laplace.bse) / 2)
    assert abs(np.log(own.lower * own.upper / (wanted.lower * wanted.upper)) / 2) < shortfall / 3


def papers_step(beta, variance, scale):
    """Equation (17), and the one-dimensional minimisation after it."""
    _, mode, covariance = plain_laplace(TABLE, beta, variance, scale)
    distance = cdist(TABLE[["x", "y"]], TABLE[["x", "y"]])

    def best_variance(scale):
        return np.trace(np.linalg.solve(np.exp(-distance / scale), covariance + np.outer(mode, mode))) / len(mode)

    def objective(scale):
        return len(mode) * np.log(best_variance(scale)) + np.linalg.slogdet(np.exp(-distance / scale))[1]

    scale = optimize.minimize_scalar(objective, bounds=(0.1, 20), options={"xatol": 1e-9}).x
    return best_variance(scale), scale


def test_one_plain_step_leaves_the_fixed_point_where_it_is(by_em):
    np.testing.assert_allclose(papers_step(by_em.params, *by_em.spatial.estimate), by_em.spatial.estimate, rtol=1e-5)


def test_the_plain_iteration_is_the_papers_and_admits_to_crawling():
    with pytest.warns(sb.ConvergenceWarning, match="crawls"):
        found = sb.fit(
            "z ~ 0",
            TABLE,
            coords=XY,
            trials="n",
            model=sb.SpatialLogit(accelerate=False),
            method="em",
            start={"variance": 2, "range": 3},
            max_steps=2,
        )
    trace, once = pd.DataFrame(found.details["trace"])[["variance", "range"]], papers_step([0, 0], 2, 3)
    np.testing.assert_allclose(trace, [(2, 3), once, papers_step([0, 0], *once)], rtol=1e-4)


def test_trials_equal_their_expansion_and_offsets_shift_the_intercept():
    single = TABLE.loc[TABLE.index.repeat(3)]
    single = single.assign(z=single.groupby(level=0).cumcount() < single.z, shift=2.0)
    grouped, other = fit(), fit(single, trials=None, offset="shift")
    assert grouped.loglik - other.loglik == pytest.approx(np.log(special.comb(3, TABLE.z)).sum())
    np.testing.assert_allclose(other.params, grouped.params - [2, 0], atol=1e-4)
    pd.testing.assert_frame_equal(other.predict(single[:6]), grouped.predict(single[:6]), atol=1e-4)


def test_units_origin_and_row_order_do_not_matter():
    moved = TABLE.assign(x=TABLE.x * 1000 + 5e6, y=TABLE.y * 1000 + 5e6).sample(frac=1, random_state=0)
    assert_same_fit(fit(), fit(moved), unit=1000, lengths=["range"])


@pytest.mark.parametrize("method", ["laplace", "em"])
def test_no_dependence_is_said(method):
    for seed in range(4):
        found = fit(TABLE.assign(z=np.random.default_rng(seed).binomial(3, special.expit(TABLE.a))), method=method)
        assert found.converged and np.all(np.isfinite(found.spatial)) and np.all(np.isfinite(found.conf_int()))
        assert "No clear spatial dependence" in str(found.summary())


@pytest.mark.parametrize("spread", [0.3, 2, 25])
def test_logistic_normal_integral(spread):
    wanted = integrate.quad(
        lambda z: special.expit(spread * z - 3) * stats.norm.pdf(z), -9, 9, points=[3 / max(spread, 1)]
    )
    assert LOGIT.probability({}, np.array([-3.0]), spread**2)[0] == pytest.approx(wanted[0], abs=1e-8)


def test_prediction_is_kriging_of_the_mode_and_simulation_has_its_margins(by_em):
    _, mode, covariance = plain_laplace(TABLE, by_em.params, *by_em.spatial.estimate)
    wanted = LOGIT.probability({}, design(TABLE) @ by_em.params + mode, np.diag(covariance))
    np.testing.assert_allclose(by_em.predict(TABLE).probability, wanted, atol=1e-6)
    marginal = by_em.predict(TABLE, marginal=True).probability
    np.testing.assert_allclose(by_em.simulate(10_000).mean(axis=0) / 3, marginal, atol=0.015)


def test_laplaces_false_maximum_is_never_passed_off():
    table = lattice(20, 20).assign(z=np.random.default_rng(1).random(400) < 0.1)
    with pytest.warns(sb.ConvergenceWarning, match="no true maximum"):
        assert not sb.fit("z ~ 1", table, coords=XY, model=sb.SpatialLogit(), method="laplace").converged
    found = sb.fit("z ~ 1", table, coords=XY, model=sb.SpatialLogit())
    assert (found.method, found.converged) == ("ep", True)
    assert found.predict(table[:1], marginal=True).probability[0] == pytest.approx(table.z.mean(), abs=0.03)
