"""`Fit.likelihood` is the fit's own likelihood, for every model and term."""

import re
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize, special

import spatbin_jax as sb

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


def survey(side=9):
    """On a shuffled lattice, so that every model can be fitted, and so that the order of the rows matters."""
    rng = np.random.default_rng(3)
    x, y = (one.ravel() * 1.0 for one in np.mgrid[:side, :side])
    table = pd.DataFrame({"x": x, "y": y, "a": 50 + 10 * rng.normal(size=len(x)), "shift": rng.normal(0, 0.2, len(x))})
    table = table.assign(crew=rng.integers(4, size=len(x)), year=rng.integers(3, size=len(x)))
    table = table.assign(n=rng.integers(1, 6, len(x)), plot=x // 3 * 10 + y // 3)
    logit = 1.5 * np.sin(x / 2) + np.cos(y / 2) + np.sin(table.a / 6) + 0.5 * table.crew - 1.3
    table = table.assign(k=rng.binomial(table.n, special.expit(logit)), yes=rng.binomial(1, special.expit(logit)))
    return table.assign(rare=1 * (table.index % 17 == 3)).sample(frac=1, random_state=0)


LOGIT, COUNTS, NAIVE = {"model": sb.SpatialLogit()}, {"trials": "n", "offset": "shift"}, {"std_errors": "naive"}
BLOCKS = {"block_size": 16, "block_neighbors": 16}
CASES = {
    "logit": ("k ~ a", LOGIT | COUNTS),
    "probit with a held range": ("yes ~ a", {"fixed": {"range": 2.0}}),
    "laplace": ("k ~ a", LOGIT | COUNTS | {"method": "laplace"}),
    "genz": ("k ~ a", COUNTS | {"method": "genz", "points": 1024}),
    "groups and times": ("k ~ a + (1 | plot)", LOGIT | COUNTS | {"time": "year"}),
    "blocks": ("k ~ a", COUNTS | {"model": sb.SpatialLogit(**BLOCKS)}),
    "smooth": ("k ~ s(a, k=5)", LOGIT | COUNTS),
    "smooth by laplace": ("k ~ s(a, k=5)", LOGIT | COUNTS | {"method": "laplace"}),
    "scattered group": ("k ~ a + (1 | crew)", COUNTS | {"model": sb.SpatialProbit(**BLOCKS)}),
    "probit by pairs": ("k ~ a", COUNTS | NAIVE | {"model": sb.SpatialProbit(neighbors=6)}),
    "cross-ratio": ("k ~ a", COUNTS | NAIVE | {"model": sb.CrossRatio(max_distance=1.5)}),
    "autologistic": ("yes ~ a", NAIVE | {"model": sb.Autologistic()}),
    "two-scale": ("yes ~ a", NAIVE | {"model": sb.TwoScale(2), "fixed": {"alpha": 1.0}}),
    "max-stable": ("yes ~ a", NAIVE | {"model": sb.MaxStable(knots=4, shape=0.1, neighbors=6)}),
    "exact": ("rare ~ 1", {"model": sb.MaxStable(knots=4, nearest=4), "method": "exact", "fixed": {"alpha": 0.6}}),
}
# A sampler's guide, and the stopping rule of a search over penalised coefficients, each leave this much.
LOOSER = {"genz": 0.05, "smooth": 5e-3, "smooth by laplace": 5e-3, "scattered group": 2e-2}


def fit_to(case, table, **more):
    formula, options = CASES[case]
    return sb.fit(formula, table, coords=("x", "y"), **(options | more))


@cache
def fitted(case):
    return fit_to(case, survey())


def distance(params, fit):
    """From a fit's coefficients, in their standard errors."""
    return np.max(np.abs(params["beta"] - fit.params.to_numpy()) / fit.bse.to_numpy())


@pytest.mark.parametrize("case", CASES)
def test_it_equals_the_fits_own_at_the_estimate_and_refuses_a_misspelt_key(case):
    fit = fitted(case)
    function, params, data = fit.likelihood()
    assert function(params, data) == pytest.approx(fit.loglik, abs=LOOSER.get(case, 1e-6))
    np.testing.assert_allclose(params.get("coefficients", params["beta"]), fit.params, rtol=1e-12)
    np.testing.assert_array_equal(data.y, survey()[CASES[case][0].split()[0]])
    assert not params.keys() & CASES[case][1].get("fixed", {})
    for name in params:
        with pytest.raises(sb.InputError, match=re.escape(f"Did you mean {name!r}")):
            function({key + "s" * (key == name): value for key, value in params.items()}, data)


def test_a_parameter_that_is_left_out_is_named():
    function, params, data = fitted("probit by pairs").likelihood()
    with pytest.warns(UserWarning, match="estimated 'nugget', but it is not given"):
        jax.eval_shape(function, {name: params[name] for name in ("beta", "range")}, data)
    with pytest.raises(sb.InputError, match="needs 'range'"):
        function({name: params[name] for name in ("beta", "nugget")}, data)
    with pytest.raises(sb.InputError, match="Did you mean 'range'"):
        fitted("logit").log_prior({"beta": params["beta"], "variance": 1.0, "rnage": 2.0})


@pytest.mark.parametrize("case", ["logit", "blocks", "probit by pairs", "autologistic", "two-scale"])
def test_traced_responses_give_the_likelihood_of_a_table_with_those_responses(case):
    fit, response = fitted(case), CASES[case][0].split()[0]
    function, _, data = fit.likelihood()
    sets = fit.simulate(2, seed=1)
    held = fit.spatial.estimate.to_dict()
    other = fit_to(case, survey().assign(**{response: sets[1]}), fixed=held)
    params = {**fit.likelihood()[1], **other.likelihood()[1]}
    found = jax.vmap(lambda y: function(params, data.with_responses(y)))(sets)
    assert found[1] == pytest.approx(other.loglik, abs=1e-6)


def test_merged_sites_keep_their_cells():
    fit = sb.fit("yes ~ a", survey(16), coords=("x", "y"), model=sb.SpatialLogit(merge=True), fixed={"range": 60.0})
    function, params, data = fit.likelihood()
    assert fit.estimate.choices.factors.cells is not None
    assert function(params, data) == pytest.approx(fit.loglik, abs=1e-6)


@pytest.mark.parametrize("case", ["logit", "smooth"])
def test_derivatives_match_differences(case):
    function, params, data = fitted(case).likelihood()
    theta, unravel = ravel_pytree(params)
    along = theta * np.random.default_rng(0).normal(size=len(theta))
    both = jax.jit(jax.value_and_grad(lambda step: function(unravel(theta + step * along), data)))
    (above, rise_above), (below, rise_below) = both(1e-3), both(-1e-3)
    assert both(0.0)[1] == pytest.approx(float(above - below) / 2e-3, rel=1e-3, abs=1e-4)
    if case == "smooth":
        return  # its second derivatives take minutes to compile
    bend = jax.jit(jax.hessian(lambda step: function(unravel(theta + step * along), data)))(0.0)
    assert bend == pytest.approx(float(rise_above - rise_below) / 2e-3, rel=1e-3)


@pytest.mark.slow
def test_with_its_prior_it_peaks_at_the_estimate_and_the_peak_follows_a_covariate():
    fit, table = fitted("logit"), survey()
    function, params, data = fit.likelihood()
    start = {"beta": jnp.zeros(2), "variance": 1.0, "range": 3.0}

    def posterior(params, data):
        return function(params, data) + fit.log_prior(params)

    def slope(values):
        found = sb.maximize(posterior, start, data.with_column("a", values))
        return found.params["beta"][1], found

    gradient, found = jax.grad(slope, has_aux=True)(data.column("a"))
    assert found.converged and distance(found.params, fit) < 1e-3
    assert found.params["range"] == pytest.approx(float(params["range"]), rel=1e-3)
    move = 0.3 * np.random.default_rng(0).normal(size=len(table))
    above, below = (fit_to("logit", table.assign(a=table.a + side * move)).params["a"] for side in (1, -1))
    assert gradient @ move == pytest.approx((above - below) / 2, rel=0.02)


def test_one_vmap_matches_single_fits():
    fit, table = fitted("autologistic"), survey()
    function, params, data = fit.likelihood()
    sets = fit.simulate(4)
    found = jax.vmap(lambda y: sb.maximize(function, params, data.with_responses(y)))(sets)
    assert found.converged.all() and fit.log_prior(params) == 0
    for number, y in enumerate(sets):
        single = fit_to("autologistic", table.assign(yes=y))
        assert found.value[number] == pytest.approx(single.loglik, abs=1e-7)
        assert distance({"beta": found.params["beta"][number]}, single) < 1e-3


def test_it_serves_godambe():
    fit = fitted("autologistic")
    function, params, data = fit.likelihood()
    sets = jnp.asarray(fit.simulate(2000))
    found = sb.godambe(
        function, params, data, simulate=lambda key: data.with_responses(jax.random.choice(key, sets)), replicates=2000
    )
    own = fit_to("autologistic", survey(), std_errors="simulation", replicates=2000)
    np.testing.assert_allclose(found.std_errors["beta"], own.bse, rtol=0.1)


@pytest.mark.slow
def test_a_penalised_fit_takes_an_optimiser_and_finds_the_default_searchs_maximum():
    default, found = fitted("smooth"), fit_to("smooth", survey(), optimizer=optax.sgd(0.5))
    assert found.converged and distance({"beta": found.params.to_numpy()}, default) < 0.05
    np.testing.assert_allclose(found.bse, default.bse, rtol=0.03)
    gaps = np.abs(found.spatial.estimate - default.spatial.estimate) / default.spatial.std_error
    assert gaps.max() < 0.1


def test_numpyro_priors_are_in_the_log_prior_until_the_fit_is_saved(tmp_path):
    from numpyro import distributions

    fit = fit_to("logit", survey(), priors={"beta": distributions.Normal(0.0, 2.0)})
    params = fit.likelihood()[1]
    change = fit.log_prior({**params, "beta": jnp.array([1.0, 3.0])}) - fit.log_prior({**params, "beta": jnp.zeros(2)})
    assert change == pytest.approx(-(1 + 9) / 8)
    fit.save(tmp_path / "f.spatbin")
    loaded = sb.load(tmp_path / "f.spatbin")
    function, params, data = loaded.likelihood()
    assert function(params, data) == pytest.approx(fit.loglik, abs=1e-6)
    with pytest.raises(sb.InputError, match="saved fit does not keep its NumPyro priors"):
        loaded.log_prior(params)


def test_responses_that_cannot_be_used_never_give_a_number():
    function, params, data = fitted("autologistic").likelihood()
    with pytest.raises(sb.InputError, match="whole number from 0 to its row's trials"):
        data.with_responses(2 * data.y)
    with pytest.raises(sb.InputError, match=r"81 rows.*jax\.vmap"):
        data.with_responses(np.zeros((3, 81)))
    with pytest.raises(sb.InputError, match="no column 'b'"):
        data.column("b")
    assert np.isnan(jax.jit(lambda y: function(params, data.with_responses(y)))(2 * data.y))
    with pytest.raises(sb.InputError, match="method='pairwise'"):
        fitted("exact").likelihood()[2].with_responses(data.y)


def test_in_float32_it_warns_and_still_works():
    fit = fitted("autologistic")
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            function, params, data = fit.likelihood()
        found = sb.maximize(function, {**params, "association": 0.0}, data)
        assert found.converged and found.value.dtype == np.float32 and distance(found.params, fit) < 0.02


class TestMaximize:
    SAMPLE = np.random.default_rng(0).normal(3e6, 1e4, 40)

    @staticmethod
    def normal(params, sample):
        return -((sample - params["mean"]) ** 2) / (2 * params["variance"]) - jnp.log(params["variance"]) / 2

    @pytest.mark.parametrize("optimizer", [None, optax.lbfgs(), optax.adam(0.3)], ids=["default", "lbfgs", "adam"])
    def test_a_closed_form_and_its_derivative_whatever_the_units(self, optimizer):
        def variance(sample):
            start, limits = {"mean": 2.99e6, "variance": 10**7}, {"variance": (1, 1e12)}
            found = sb.maximize(self.normal, start, sample, optimizer, limits=limits, max_steps=2000)
            return found.params["variance"], found.converged

        (found, converged), gradient = jax.value_and_grad(variance, has_aux=True)(self.SAMPLE)
        assert converged and found == pytest.approx(self.SAMPLE.var(), rel=1e-4)
        np.testing.assert_allclose(gradient, (self.SAMPLE - self.SAMPLE.mean()) / 20, atol=0.05)

    def test_a_maximum_on_a_limit(self):
        found = sb.maximize(self.normal, {"mean": 3e6, "variance": 1e5}, self.SAMPLE, limits={"variance": (1, 1e6)})
        assert found.converged and found.params["variance"] == pytest.approx(1e6)

    def test_a_curved_valley(self):
        found = sb.maximize(lambda x, _: -100 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2, jnp.array([-1.2, 1]), None)
        assert found.converged and optimize.rosen(np.asarray(found.params)) < 1e-8

    @pytest.mark.parametrize("height", [lambda x, _: x**2, lambda x, _: jnp.log(x - 1), lambda x, _: x])
    def test_a_trough_an_undefined_start_and_an_endless_slope_are_not_maxima(self, height):
        with pytest.warns(sb.ConvergenceWarning, match="No maximum was found"):
            assert not sb.maximize(height, 0.0, None, max_steps=30).converged

    def test_bad_limits_are_refused(self):
        with pytest.raises(sb.InputError, match="not a key of `params`"):
            sb.maximize(self.normal, {"mean": 0.0}, self.SAMPLE, limits={"sd": (0, 1)})
        for pair in ((1, 0), (0, np.nan), (0, None), 3):
            with pytest.raises(sb.InputError, match="two numbers, the lower first"):
                sb.maximize(self.normal, {"mean": 0.0}, self.SAMPLE, limits={"mean": pair})

    def test_limits_on_one_side_or_none(self):
        def height(params, centre):
            gamma = 3 * jnp.log(params["inside"]) - params["inside"] / centre
            return gamma - sum((params[name] - centre) ** 2 for name in ("above", "below", "free"))

        def peak(centre, start):
            params = dict.fromkeys(("inside", "above", "below", "free"), start)
            limits = {"inside": (0, np.inf), "above": (5, np.inf), "below": (-np.inf, 1), "free": (-np.inf, np.inf)}
            found = sb.maximize(height, params, centre, limits=limits)
            return found.params, found

        for start in (0.0, 1e-4, 5.0, 1e4):
            slopes, found = jax.jacfwd(peak, has_aux=True)(2.0, start)
            assert found.converged
            assert found.params == pytest.approx({"inside": 6, "above": 5, "below": 1, "free": 2}, abs=1e-3)
            assert slopes == pytest.approx({"inside": 3, "above": 0, "below": 0, "free": 1}, abs=1e-3)

    def test_it_sees_changes_in_what_the_function_closes_over_and_compiles_only_for_those(self, caplog):
        number, array = 1.0, np.zeros(2000)

        def height(x, _):
            return -((x - number - jax.jit(lambda: jnp.sum(array))()) ** 2)

        assert sb.maximize(height, 0.0, None).params == pytest.approx(1)
        with jax.log_compiles():
            assert sb.maximize(height, 5.0, None).params == pytest.approx(1)
        assert "_maximize" not in caplog.text
        number = 2.0
        with jax.log_compiles():
            assert sb.maximize(height, 0.0, None).params == pytest.approx(2)
        assert "_maximize" in caplog.text
        array[1000] = 3
        assert sb.maximize(height, 0.0, None).params == pytest.approx(5)

        def peak(value):
            nonlocal number
            number = value
            return sb.maximize(height, 0.0, None).params

        assert jax.value_and_grad(peak)(4.0) == pytest.approx((7, 1))
