"""The pure likelihood of imperfect observations, where smooths or groups are penalised coefficients."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, special

import spatbin_jax as sb
from tests.support import XY

SKILL = dict(zip("abcdefgh", np.linspace(-1, 1, 8), strict=True))
VARIANCE = "variance[detection:observer]"
NO_FIELD = sb.Occupancy("~ w + (1 | observer)", site="site", field=False)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def table(visits_to):
    table = visits_to(120)
    chance = special.expit(1 - table.w**2 + table.observer.map(SKILL))
    return table.assign(seen=table.z * np.random.default_rng(1).binomial(1, chance), strip=(table.x // 2).astype(int))


def by_laplace(table, beta, variance):
    """The observers integrated out of the exact likelihood, with the curvature at the best of all the coefficients."""
    site, observer = (pd.factorize(table[name])[0] for name in ("site", "observer"))
    by_site, sign = table.groupby(site).agg(a=("a", "first"), seen=("seen", "max")), 2 * table.seen.to_numpy() - 1

    def loss(theta):
        state, effects = theta[0] + theta[1] * by_site.a.to_numpy(), theta[4:]
        visits = jax.nn.log_sigmoid(sign * (theta[2] + theta[3] * table.w.to_numpy() + effects[observer]))
        if_present = jnp.exp(jax.ops.segment_sum(visits, site, len(by_site)))
        chance = jax.nn.sigmoid(state) * if_present + jax.nn.sigmoid(-state) * (1 - by_site.seen.to_numpy())
        return effects @ effects / (2 * variance) - jnp.log(chance).sum()

    def least(function, size):
        return optimize.minimize(jax.jit(jax.value_and_grad(function)), np.zeros(size), jac=True, tol=1e-9)

    curvature = jax.jit(jax.hessian(loss))(least(loss, 12).x)[4:, 4:]
    given = least(lambda effects: loss(jnp.concatenate([beta, effects])), 8)
    return -given.fun - np.linalg.slogdet(variance * curvature)[1] / 2


def test_with_no_field_it_is_laplaces_approximation_to_the_exact_likelihood(table):
    fit = sb.fit("seen ~ a", table, model=NO_FIELD, priors=False)
    function, _, data = fit.likelihood()
    beta, other = jnp.array([0.2, 0.5, -0.3, 0.4]), fit.simulate()[0]
    params = {"beta": beta[:2], "detection": beta[2:], VARIANCE: 0.7}
    assert function(params, data) == pytest.approx(by_laplace(table, beta, 0.7), abs=1e-3)
    expected = by_laplace(table.assign(seen=other), beta, 0.7)
    assert function(params, data.with_responses(other)) == pytest.approx(expected, abs=1e-3)


CASES = {
    "visits": ("seen ~ s(a, k=4)", sb.Occupancy("~ s(w, k=6) + (1 | observer)"), {}),
    "test": ("seen ~ s(w, k=6)", sb.SpatialProbit(sensitivity=0.8, specificity=0.95), {}),
    "no nugget": ("seen ~ s(a, k=4)", sb.SpatialProbit(nugget=False, sensitivity=0.6, specificity=0.9), {}),
    "blocks": ("seen ~ a + (1 | strip)", sb.Occupancy("~ w + (1 | observer)"), {"method": "blocks", "priors": True}),
}


@pytest.mark.parametrize(
    "case", ["test", *(pytest.param(one, marks=pytest.mark.slow) for one in CASES if one != "test")]
)
def test_it_has_the_value_that_the_default_search_finds_in_numpy(table, case):
    formula, model, options = CASES[case]
    rows = table.drop_duplicates("site") if case == "no nugget" else table
    fit = sb.fit(formula, rows, coords=XY, model=model, **options)
    function, params, data = fit.likelihood()
    assert fit.converged and function(params, data) == pytest.approx(fit.loglik, abs=0.02)


def test_a_species_that_is_everywhere_has_a_value_because_of_its_priors(table):
    """Without them the best occupancy is one, where the data say nothing of the curve."""
    everywhere = table.assign(seen=np.random.default_rng(0).binomial(1, 0.4, len(table)))
    fit = sb.fit("seen ~ s(a, k=4)", everywhere, model=sb.Occupancy(site="site", field=False))
    function, params, data = fit.likelihood()
    assert function(params, data) == pytest.approx(fit.loglik, abs=0.02)


@pytest.mark.slow
def test_its_gradient_against_finite_differences(table):
    formula, model, _ = CASES["visits"]
    function, params, data = sb.fit(formula, table, coords=XY, model=model).likelihood()
    rng = np.random.default_rng(0)
    direction = {name: value * rng.normal(size=value.shape) for name, value in params.items()}

    def along(step):
        return function({name: 0.8 * params[name] + step * direction[name] for name in params}, data)

    np.testing.assert_allclose(jax.grad(along)(0.0), (along(1e-3) - along(-1e-3)) / 2e-3, rtol=1e-3)


@pytest.mark.slow
def test_an_optimiser_finds_the_default_searchs_maximum(table):
    ours, theirs = (sb.fit("seen ~ a", table, model=NO_FIELD, optimizer=one) for one in (None, optax.sgd(0.5)))
    gaps = (theirs.detection.estimate - ours.detection.estimate) / ours.detection.std_error
    assert theirs.converged and gaps.abs().max() < 0.1
