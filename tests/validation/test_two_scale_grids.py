import numpy as np
import pytest
from scipy import optimize, special, stats
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from tests.support import field, quick_fit

TABLE = field()


def test_the_figures_against_their_definitions():
    fit = quick_fit("two-scale", TABLE, "z ~ 0", model=sb.TwoScale(2, (2, 2)))
    row, values = sb.compare_grids(fit).loc["2 by 2 from (2, 2)"], fit.spatial.estimate
    on_grid = (TABLE.x % 2 == 0) & (TABLE.y % 2 == 0) & (TABLE.x < 14) & (TABLE.y < 14)
    grid = TABLE[on_grid].pivot(index="x", columns="y", values="z").to_numpy()
    for name, (one, other) in {"x": (grid[:-1], grid[1:]), "y": (grid[:, :-1], grid[:, 1:])}.items():
        table = stats.contingency.crosstab(one.ravel(), other.ravel()).count
        assert row[f"odds_ratio_{name}"] == pytest.approx(stats.contingency.odds_ratio(table, kind="sample").statistic)
    assert row.grid_sites == 36 and row.beta == values["beta"]

    rest = TABLE[~on_grid]
    y, covariance = rest.z.to_numpy(), values["variance"] * np.exp(-cdist(*2 * [rest[["x", "y"]]]) / values["range"])
    prior, precision = stats.multivariate_normal(cov=covariance), np.linalg.inv(covariance)
    mode = optimize.root(lambda at: covariance @ (y - special.expit(at)) - at, np.zeros(len(y))).x
    curvature = precision + np.diag(special.expit(mode) * special.expit(-mode))
    at_mode = stats.bernoulli.logpmf(y, special.expit(mode)).sum() + prior.logpdf(mode)
    # The expectation of a quadratic with that curvature, under the normal that it defines.
    assert row.expected_loglik == pytest.approx(at_mode - np.trace(curvature @ np.linalg.inv(curvature)) / 2, rel=1e-6)


def test_other_fits_are_refused():
    for fits in ((), ("a fit",)):
        with pytest.raises(sb.InputError, match="TwoScale"):
            sb.compare_grids(*fits)
