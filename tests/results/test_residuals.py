import numpy as np
import pytest
from scipy import integrate, special, stats

import spatbin_jax as sb
from spatbin_jax.results.checks.residuals import tails
from tests.support import XY, field, lattice, quick_fit


@pytest.mark.parametrize("y, trials", [(0, 1), (1, 1), (0, 5), (2, 5), (5, 5), (30, 200)])
def test_tails_match_quadrature(y, trials):
    def mixed(tail):
        centre = special.ndtri(0.3) * np.sqrt(1.64)
        return integrate.quad(lambda z: tail(special.ndtr(centre + 0.8 * z)) * stats.norm.pdf(z), -9, 9)[0]

    wanted = [mixed(lambda p: stats.binom.cdf(y - 1, trials, p))], [mixed(lambda p: stats.binom.sf(y, trials, p))]
    np.testing.assert_allclose(tails(*np.array([[y], [trials], [0.3], [0.8]])), wanted, atol=1e-8)


def test_residuals_follow_their_rows_and_their_seed():
    table = field().set_index(np.arange(196) * 2)
    fit, shuffled = (quick_fit("cross-ratio", one) for one in (table, table.sample(frac=1, random_state=0)))
    residuals = fit.residuals()
    assert residuals.index.equals(table.index) and residuals[table.z == 1].mean() > 0 > residuals[table.z == 0].mean()
    np.testing.assert_allclose(shuffled.residuals()[table.index], residuals, atol=1e-6)
    assert not np.allclose(fit.residuals(seed=1), residuals)


@pytest.mark.parametrize(
    "name, spatial",
    [("probit", {"range": 3, "nugget": 0.4}), ("logit", {"range": 3, "variance": 2}), ("cross-ratio", {"alpha": 0.8})],
)
def test_under_the_model_counts_give_normal_residuals_with_no_pattern(name, spatial):
    table = lattice(14, 14).assign(a=field().a, n=5)
    model = {"probit": sb.SpatialProbit(), "logit": sb.SpatialLogit(), "cross-ratio": sb.CrossRatio(neighbors=4)}[name]
    table["z"] = sb.simulate("~ a", table, coords=XY, model=model, params=[0, 0.5], spatial=spatial, trials="n")[0]
    residuals = quick_fit(name, table, trials="n", fixed=spatial).residuals().to_numpy()
    assert stats.kstest(residuals, "norm").pvalue > 0.01 and residuals.std() == pytest.approx(1, abs=0.15)
    assert np.corrcoef(residuals[14:], residuals[:-14])[0, 1] < 0.1
