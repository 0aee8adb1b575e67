import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import spatbin_jax as sb
from spatbin_jax import likelihoods
from tests.support import XY, lattice, survey

KNOTS = lattice(3, 3).to_numpy() * 5.0 - 5
SMALL = survey(40).assign(z=lambda table: (np.hypot(table.x - 2, table.y - 2) < 2.2) | (table.index == 7))
NEW = pd.DataFrame({"x": [2.0, 3.5, 8], "y": [2.0, 3.5, 8]})
MODEL = sb.MaxStable(KNOTS, nearest=4)


def exact(table, intercepts, alphas, bandwidth):
    data = likelihoods.max_stable_data(table.z, np.ones((len(table), 1)), table[["x", "y"]], KNOTS, nearest=4)
    params = {"beta": intercepts[:, None], "alpha": alphas, "bandwidth": bandwidth + 0 * alphas}
    return np.asarray(
        jax.vmap(likelihoods.max_stable_exact, (0, None))(params, likelihoods.max_stable_exact_data(data))
    )


def exact_predictions(intercepts, alphas, bandwidth, weights):
    """Through the chance of no event at the new site."""
    joined = (pd.concat([SMALL, NEW[row : row + 1].assign(z=False)]) for row in range(len(NEW)))
    logs = np.array([exact(table, intercepts, alphas, bandwidth) for table in joined])
    return 1 - np.nan_to_num(np.exp(logs - exact(SMALL, intercepts, alphas, bandwidth))) @ weights


@pytest.mark.slow
def test_max_stable_posterior_against_quadrature_of_the_exact_likelihood(x64):
    priors = {"beta": dist.Normal(-2, 0.7), "alpha": dist.Uniform(0.2, 0.9)}
    found = sb.fit(
        "z ~ 1", SMALL, coords=XY, model=MODEL, method="mcmc", fixed={"bandwidth": 2}, priors=priors, draws=1000
    )
    intercepts, alphas = (
        grid.ravel() for grid in np.meshgrid(np.linspace(-4.6, 1, 40), 0.2 + 0.7 * (np.arange(30) + 0.5) / 30)
    )
    weights = special.softmax(
        np.nan_to_num(exact(SMALL, intercepts, alphas, 2), nan=-np.inf) + stats.norm.logpdf(intercepts, -2, 0.7)
    )
    for draws, grid, size in zip(found.draws.values(), (intercepts, alphas), found.details["ess"][:2], strict=True):
        mean, spread = weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)
        assert abs(draws.mean() - mean) < 4 * spread / np.sqrt(size)
        assert draws.std() == pytest.approx(spread, rel=0.1)
    np.testing.assert_allclose(
        found.predict(NEW).probability, exact_predictions(intercepts, alphas, 2, weights), atol=0.03
    )
    text = " ".join(str(found.summary()).split())
    assert found.converged and all(
        words in text
        for words in ("R-hat", f"Divergent transitions: {found.details['divergences']},", "alpha ~ Uniform(0.2, 0.9)")
    )
    np.testing.assert_allclose(found.conf_int().iloc[0], np.quantile(found.draws["Intercept"], [0.025, 0.975]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        assert arviz.rhat(arviz.convert_to_dataset(found.draws))["alpha"] == pytest.approx(
            found.details["r_hat"][1], abs=0.01
        )


@pytest.mark.slow
def test_prediction_after_a_point_estimate_against_the_exact_likelihood(x64):
    table = SMALL.assign(level=-2.0)
    found = sb.fit(
        "z ~ 0", table, coords=XY, model=MODEL, method="exact", offset="level", fixed={"alpha": 0.3, "bandwidth": 2}
    )
    with pytest.warns(sb.DataWarning, match="far outside"):
        predicted = found.predict(pd.concat([NEW, NEW[:1] + 500]).assign(level=-2.0))
    np.testing.assert_allclose(
        predicted.probability[:3], exact_predictions(np.array([-2.0]), np.array([0.3]), 2, [1]), atol=0.03
    )
    assert predicted.probability.iloc[3] == pytest.approx(1 - np.exp(-np.exp(-2)))
    free = sb.fit("z ~ 1", SMALL, coords=XY, model=MODEL, method="exact")
    assert free.converged and free.loglik > found.loglik


@pytest.mark.parametrize(
    "model, method, sites", [(sb.SpatialLogit(), "laplace", 40), (sb.SpatialProbit(knots=5), "ep", 60)]
)
def test_comparators_agree_with_their_likelihoods(model, method, sites):
    table = survey(sites, spread=0.4).assign(n=8)
    spatial = {"range": 6.0} | ({"variance": 1.0} if method == "laplace" else {"nugget": 0.7})
    plain = type(model)()
    table["z"] = sb.simulate("~ a", table, coords=XY, model=plain, params=[-0.3, 0.5], spatial=spatial, trials="n")[0]
    options = {"coords": XY, "trials": "n", "fixed": {"range": 6}}
    found, wanted = (
        sb.fit("z ~ a", table, model=model, method="mcmc", **options),
        sb.fit("z ~ a", table, model=plain, method=method, **options),
    )
    assert found.converged
    assert np.all(np.abs(found.params - wanted.params) < 0.7 * wanted.bse)
    assert found.spatial.lower.min() > 0 and np.all(
        (found.spatial.lower <= wanted.spatial.estimate) & (wanted.spatial.estimate <= found.spatial.upper)
    )
    new = survey(30, seed=1)
    assert np.abs(found.predict(new).probability - wanted.predict(new).probability).mean() < 0.04


def test_short_chains_and_bad_priors_are_reported():
    def fit(**options):
        return sb.fit("z ~ 1", SMALL, coords=XY, model=MODEL, **{"method": "mcmc"} | options)

    with pytest.warns(sb.ConvergenceWarning, match="effective size is only"):
        assert not fit(warmup=20, draws=20, chains=2).converged
    for priors, message in [
        ({"alpha": dist.Normal()}, "over its values"),
        ({"range": dist.Normal()}, "alpha, bandwidth"),
        ({"alpha": 0.5}, "NumPyro"),
    ]:
        with pytest.raises(sb.InputError, match=message):
            fit(priors=priors)
    with pytest.raises(sb.InputError, match="for method='mcmc'"):
        fit(method="exact", priors={"alpha": dist.Beta(2, 2)})
