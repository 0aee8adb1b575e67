import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax import likelihoods
from tests.support import XY, assert_same_fit, central_difference, design, survey

TABLE = survey()
COORDS = TABLE[["x", "y"]].to_numpy()
THETA = np.array([-0.2, 0.6, 1.5, 0.3])


def named(theta):
    return dict(zip(("range", "nugget", "smoothness", "angle", "ratio"), theta[2:], strict=False)) | {"beta": theta[:2]}


def fit(table=TABLE, formula="z ~ a", method="ep", **options):
    return sb.fit(formula, table, coords=XY, method=method, **options)


@pytest.fixture(scope="module")
def by_ep():
    return fit()


@pytest.fixture(scope="module")
def by_genz():
    return fit(method="genz")


def plain_ep(cov, mean, sign):
    """Sequential EP on the thresholded variables themselves, with full inverses."""
    precision, shift = np.zeros((2, len(mean)))
    for _ in range(25):
        logs = []
        for i in range(len(mean)):
            joint = np.linalg.inv(np.linalg.inv(cov) + np.diag(precision))
            variance = 1 / (1 / joint[i, i] - precision[i])
            centre = variance * (joint[i] @ shift / joint[i, i] - shift[i])
            z = sign[i] * (mean[i] + centre) / np.sqrt(variance)
            ratio = stats.norm.pdf(z) / special.ndtr(z)
            first, second = centre + sign[i] * np.sqrt(variance) * ratio, variance * (1 - ratio * (z + ratio))
            precision[i], shift[i] = 1 / second - 1 / variance, first / second - centre / variance
            logs.append(
                special.log_ndtr(z) + (np.log(variance / second) + centre**2 / variance - first**2 / second) / 2
            )
    return sum(logs) + (shift @ joint @ shift - np.linalg.slogdet(np.eye(len(mean)) + cov * precision)[1]) / 2


@pytest.mark.usefixtures("x64")
class TestLikelihoods:
    def test_ep_against_a_plain_one_with_repeats_and_trials(self):
        rows, trials, y = np.r_[0:12, 3, 3], np.r_[3, 2, np.ones(12, int)], np.r_[1, 2, TABLE.z[2:12], 0, 1]
        data = likelihoods.latent_data(y, design(TABLE)[rows], COORDS[rows], trials=trials)
        each, sign = np.repeat(rows, trials), 2 * np.r_[0, 0, 1, 1, 1, y[2:]] - 1
        cov = 0.7 * np.exp(-cdist(COORDS[each], COORDS[each]) / 1.5) + 0.3 * np.eye(len(each))
        wanted = plain_ep(cov, design(TABLE)[each] @ THETA[:2], sign) + np.log(3)
        assert float(likelihoods.probit_ep(named(THETA), data)) == pytest.approx(wanted, abs=1e-8)
        sampled = likelihoods.probit_genz_data(
            y, design(TABLE)[rows], COORDS[rows], trials=trials, key=jax.random.key(0)
        )
        exact = stats.multivariate_normal.cdf(
            sign * (design(TABLE)[each] @ THETA[:2]), cov=cov * np.outer(sign, sign), abseps=1e-12, maxpts=100_000
        )
        assert float(likelihoods.probit_genz(named(THETA), sampled)) == pytest.approx(np.log(3 * exact), abs=5e-3)

    @pytest.mark.parametrize("method", ["ep", "pairwise", "genz"])
    def test_derivatives_against_differences(self, method):
        arrays, theta = (TABLE.z[:30], design(TABLE)[:30], COORDS[:30]), np.r_[THETA, 1.2, 30, 2]
        if method == "ep":
            data = likelihoods.latent_data(*arrays)
        elif method == "pairwise":
            data = likelihoods.probit_pairwise_data(*arrays, likelihoods.find_pairs(COORDS[:30], neighbors=5))
        else:
            theta = THETA
            data = likelihoods.probit_genz_data(*arrays, key=jax.random.key(0), points=128).guided_at(named(theta))

        def value(theta):
            return getattr(likelihoods, f"probit_{method}")(named(theta), data)

        both = jax.jit(jax.value_and_grad(value))
        np.testing.assert_allclose(both(theta)[1], central_difference(lambda at: both(at)[0], theta, 1e-4), atol=1e-5)
        wanted = central_difference(lambda at: both(at)[1], theta, 1e-3)
        np.testing.assert_allclose(jax.jit(jax.hessian(value))(theta), wanted, rtol=1e-3, atol=1e-3)

    def test_pairwise_against_scipy(self):
        pairs = likelihoods.find_pairs(COORDS[:20], neighbors=2)
        data = likelihoods.probit_pairwise_data(TABLE.z[:20], design(TABLE)[:20], COORDS[:20], pairs, smoothness=1.5)
        sign, wanted = 2 * TABLE.z.to_numpy() - 1, 0
        for i, j, x in zip(pairs.first, pairs.second, pairs.distance / 1.5, strict=True):
            rho = sign[i] * sign[j] * 0.7 * (1 + x) * np.exp(-x)
            wanted += stats.multivariate_normal.logcdf(
                (sign * (design(TABLE) @ THETA[:2]))[[i, j]], cov=[[1, rho], [rho, 1]]
            )
        assert float(likelihoods.probit_pairwise(named(THETA), data)) == pytest.approx(wanted, abs=1e-7)
        assert float(likelihoods.probit_pairwise_by_site(named(THETA), data).sum()) == pytest.approx(wanted, abs=1e-7)


def test_all_nugget_is_ordinary_probit():
    found, wanted = fit(fixed={"nugget": 1, "range": 1}), sm.Probit(TABLE.z, design(TABLE)).fit(disp=False)
    np.testing.assert_allclose(np.r_[found.params, found.loglik], np.r_[wanted.params, wanted.llf], atol=1e-5)
    np.testing.assert_allclose(found.bse, wanted.bse, rtol=1e-3)


def test_methods_and_seeds_agree(by_ep, by_genz):
    assert by_genz.method == "genz" and "Monte Carlo error" in by_genz.summary().facts["Objective"]
    other = fit(method="genz", seed=1)
    assert 0 < abs(other.loglik - by_genz.loglik) < 5 * by_genz.details["loglik_error"] < 0.1
    for found, share in ((other, 0.1), (by_ep, 0.25)):
        assert found.converged
        assert np.all(np.abs(found.params - by_genz.params) < share * by_genz.bse)
        assert np.all(np.abs(found.spatial - by_genz.spatial).estimate < share * by_genz.spatial.std_error)


def test_the_pairwise_fit_is_the_maximum_that_scipy_finds(x64):
    """Pairwise and full estimates differ by sampling error, so the reference is the pairwise likelihood itself."""
    found = fit(method="pairwise", replicates=30)
    pairs = likelihoods.find_pairs(COORDS, max_distance=found.details["max_distance"])
    data = likelihoods.probit_pairwise_data(TABLE.z, design(TABLE), COORDS, pairs)
    loss = jax.jit(jax.value_and_grad(lambda theta: -likelihoods.probit_pairwise(named(theta), data)))
    bounds = [(None, None), (None, None), (0.01, 100), (0, 1)]
    wanted = optimize.minimize(loss, THETA, jac=True, bounds=bounds, tol=1e-14)
    assert found.converged and found.loglik == pytest.approx(-wanted.fun, abs=1e-3)
    errors = np.r_[found.bse, found.spatial.std_error]
    assert np.all(np.abs(np.r_[found.params, found.spatial.estimate] - wanted.x) < 0.01 * errors)


def test_points_are_raised_until_their_error_is_negligible(monkeypatch, by_genz):
    wanted = by_genz.details["estimate_error"] / 1.5
    monkeypatch.setattr("spatbin_jax.latent.approximations.genz.NEGLIGIBLE", wanted)
    found = fit(method="genz")
    assert found.details["points"] > by_genz.details["points"] and found.details["estimate_error"] <= wanted


def test_units_origin_and_row_order_do_not_matter(by_genz):
    moved = TABLE.assign(x=TABLE.x * 1000 + 5e6, y=TABLE.y * 1000 + 5e6).sample(frac=1, random_state=0)
    assert_same_fit(by_genz, fit(moved, method="genz"), unit=1000, lengths=["range"])


def test_no_dependence_is_said():
    for seed in range(4):
        found = fit(TABLE.assign(z=np.random.default_rng(seed).random(len(TABLE)) < special.ndtr(TABLE.a)))
        assert found.converged and np.all(np.isfinite(found.spatial)) and np.all(np.isfinite(found.bse))
        assert "No clear spatial dependence" in str(found.summary())


@pytest.mark.parametrize("options", [{"model": sb.SpatialProbit(nugget=False)}, {"fixed": {"nugget": 0}}])
@pytest.mark.parametrize("gap", [0, 1e-9])
def test_repeated_sites_need_a_nugget(options, gap):
    table = pd.concat([TABLE[:-1], TABLE[:1].assign(x=TABLE.x[0] + gap, z=1 - TABLE.z[0])])
    with pytest.raises(sb.InputError, match="repeated"):
        fit(table, **options)


def test_gambias_villages(real):
    found = sb.fit("pos ~ I(age / 365) + netuse + treated + green + phc", real("gambia"), coords=XY)
    assert (found.method, found.converged) == ("ep", True)
    # The latent logit of glmmTMB is a near twin: -1181.9, with a range of 9.2 km.
    assert found.loglik == pytest.approx(-1181.9, abs=1)
    assert found.spatial.estimate["range"] == pytest.approx(9207, rel=0.1)


def test_anisotropy_is_found():
    stretched = survey(300, spread=0.12)
    turn = np.array([[np.cos(0.6), np.sin(0.6)], [-np.sin(0.6), np.cos(0.6)]])
    stretched[["x", "y"]] = stretched[["x", "y"]].to_numpy() * [5, 1] @ turn
    spatial = fit(stretched, model=sb.SpatialProbit(anisotropy=True)).spatial
    for name, truth in {"angle": np.degrees(0.6), "ratio": 5, "range": 6}.items():
        assert spatial.lower[name] < truth < spatial.upper[name]
    assert spatial.lower["ratio"] > 1


def test_smoothness_profiled_and_estimated(by_ep):
    profiled, joint = (fit(model=sb.SpatialProbit(smoothness=how)) for how in ("profile", "estimate"))
    assert profiled.details["smoothness_profile"][1] == pytest.approx(by_ep.loglik, abs=2e-3)
    assert by_ep.loglik <= profiled.loglik <= joint.loglik + 1e-6
    assert profiled.profile("smoothness").table.loglik.max() == pytest.approx(profiled.loglik, abs=2e-3)
    row = profiled.spatial.loc["smoothness"]
    assert row.lower <= row.estimate <= row.upper and row.std_error > 0


def test_the_profile_tries_the_values_of_smoothness_that_it_is_given(by_ep, tmp_path):
    found = fit(model=sb.SpatialProbit("profile", smoothness_grid=[1.5, 0.5]))
    wanted = [by_ep.loglik, fit(model=sb.SpatialProbit(1.5)).loglik]
    np.testing.assert_allclose(found.details["smoothness_profile"], wanted, atol=2e-3)
    found.save(tmp_path / "fit")
    assert sb.load(tmp_path / "fit").model.smoothness_grid == (0.5, 1.5)
    for smoothness, grid in (("profile", [1, 1]), ("profile", [-1, 1]), (0.5, [1, 2])):
        with pytest.raises(sb.InputError, match="smoothness_grid"):
            sb.SpatialProbit(smoothness, smoothness_grid=grid)


def test_profile_interval_ends_where_the_likelihood_has_fallen(by_ep):
    profile = by_ep.profile("range")
    for end in (profile.lower, profile.upper):
        assert by_ep.loglik - fit(fixed={"range": end}).loglik == pytest.approx(1.92, abs=0.06)
    np.testing.assert_allclose(profile.plot().axes[0].lines[1].get_xdata(), [profile.lower, profile.upper])
    with pytest.raises(sb.InputError, match="'range', 'nugget'"):
        by_ep.profile("smoothness")


def test_binary_correlations_against_simulation(by_ep):
    table, draws = sb.binary_correlations(by_ep), by_ep.simulate(40_000)
    np.testing.assert_allclose(table.correlation, np.corrcoef(draws.T)[table["first"], table["second"]], atol=0.035)
    p = by_ep.predict(TABLE, marginal=True).probability.to_numpy()
    a, b = p[table["first"]], p[table["second"]]
    for bound, both in (("lower_bound", np.maximum(a + b - 1, 0)), ("upper_bound", np.minimum(a, b))):
        np.testing.assert_allclose(table[bound], (both - a * b) / np.sqrt(a * (1 - a) * b * (1 - b)))
    assert by_ep.details["largest_correlation_distance"] == table.distance[table.correlation.idxmax()]
    assert by_ep.details["practical_range"] == pytest.approx(np.log(20) * by_ep.spatial.estimate["range"])


def test_prediction_is_a_ratio_of_likelihoods(by_ep, x64):
    new = pd.DataFrame({"x": [5, TABLE.x[0], 900], "y": [5, TABLE.y[0], 900], "a": [0.3, -1, 0.5]})
    with pytest.warns(sb.DataWarning, match="far outside"):
        found, params = by_ep.predict(new), {"beta": by_ep.params.to_numpy(), **by_ep.spatial.estimate}
    for row in range(2):
        joined = pd.concat([TABLE, new[row : row + 1]])
        no, yes = (
            likelihoods.probit_ep(
                params, likelihoods.latent_data(np.r_[TABLE.z, z], design(joined), joined[["x", "y"]])
            )
            for z in (0, 1)
        )
        assert found.probability[row] == pytest.approx(special.expit(float(yes - no)), abs=5e-3)
    assert found.probability[2] == pytest.approx(by_ep.predict(new, marginal=True).probability[2])
    assert np.all((found.lower < found.probability) & (found.probability < found.upper))


def test_cross_ratio_prediction_follows_the_probits(by_ep):
    new, other = survey(100, seed=1), fit(model=sb.CrossRatio(decay="exponential"), method="auto", std_errors="hac")
    gain = [one.predict(new).probability - one.predict(new, marginal=True).probability for one in (by_ep, other)]
    assert np.corrcoef(gain)[0, 1] > 0.9


@pytest.mark.parametrize(
    "options, message",
    [
        ({"std_errors": "hac"}, "from the Hessian"),
        ({"model": sb.SpatialProbit(neighbors=5)}, "uses no pairs"),
        ({"model": sb.SpatialProbit("profile"), "method": "pairwise"}, "needs a full likelihood"),
        ({"fixed": {"nugget": 2}}, "from 0 to 1"),
        ({"table": TABLE.assign(n=100_000), "trials": "n", "method": "genz"}, "GB.*Use method='ep'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sb.InputError, match=message):
        fit(**options)


def test_intervals_allow_for_estimated_dependence(by_ep):
    known = fit(fixed=by_ep.spatial.estimate.to_dict())
    np.testing.assert_allclose(known.conf_int().upper - known.params, 1.959964 * known.bse, rtol=1e-6)
    # Satterthwaite's rule, with the derivative of each variance taken by refitting.
    slopes = []
    for name, moved in (
        ("range", by_ep.spatial.estimate["range"] * np.exp(0.01)),
        ("nugget", by_ep.spatial.estimate["nugget"] + 0.01),
    ):
        slopes.append(200 * np.log(fit(fixed=by_ep.spatial.estimate.to_dict() | {name: moved}).bse / known.bse))
    slope = np.array(slopes)[:, 0]
    assert by_ep.df["Intercept"] == pytest.approx(
        max(2 / (slope @ by_ep.estimate.uncertainty.covariance[2:, 2:] @ slope), 4), rel=0.3
    )
    assert by_ep.df["a"] > 50


def test_no_nugget_still_gives_useful_prediction_intervals():
    found = fit(model=sb.SpatialProbit(nugget=False)).predict(survey(50, seed=1))
    assert np.all(
        (found.lower < found.probability) & (found.probability < found.upper) & (found.upper - found.lower < 0.5)
    )


def test_a_start_that_is_singular_is_moved():
    found = fit(model=sb.SpatialProbit("estimate", nugget=False), fixed={"smoothness": 5}, start={"range": 30})
    assert found.converged and found.spatial.estimate["range"] < 1
