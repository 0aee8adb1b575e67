"""Two real surveys, fitted by the default method."""

import numpy as np
import pandas as pd
import pytest

import spatbin_jax as sb


@pytest.fixture(scope="module")
def pcod(real):
    formula = "present ~ depth_scaled + depth_scaled2"
    return sb.fit(formula, real("pcod"), coords=("X", "Y"), time="year", model=sb.SpatialLogit(smoothness=1))


def test_pcod_with_yearly_fields_is_within_a_standard_error_of_sdmtmb(pcod):
    """The figures are from sdmTMB's manual. It works on a coarse mesh, so they cannot be matched to the digit."""
    assert pcod.converged
    np.testing.assert_allclose((pcod.params - [1.37, -2.47, -1.83]) / [0.58, 0.25, 0.15], 0, atol=1)


def test_pcod_has_sdmtmbs_variances_by_its_method_and_at_its_range(pcod, real):
    """It uses Laplace's approximation, and one range for both fields, here divided by √8 to match ours."""
    model, ranges = sb.SpatialLogit(smoothness=1, block_method="laplace"), {"range": 17.7, "range[time]": 17.7}
    fit = sb.fit(pcod.design.formula, real("pcod"), coords=("X", "Y"), time="year", model=model, fixed=ranges)
    spatial = fit.spatial.loc[["variance", "variance[time]"]]
    np.testing.assert_allclose((spatial.estimate - [3.65, 0.90]) / spatial.std_error, 0, atol=1)
    assert (pcod.spatial.lower < [3.65, 17.7, 0.90, 17.7]).all() and (
        pcod.spatial.upper > [3.65, 17.7, 0.90, 17.7]
    ).all()


def test_pcod_maps_the_grid_for_each_year(pcod, real):
    hauls, grid = real("pcod"), real("qcs_grid")
    years = np.unique(hauls.year)
    new = pd.concat([grid.assign(year=year) for year in years], ignore_index=True)
    # The grid reaches far shallower water than any haul.
    with pytest.warns(sb.DataWarning, match="depth_scaled"):
        maps = pcod.predict(new)
    assert ((maps.lower >= 0) & (maps.lower <= maps.probability)).all()
    assert ((maps.probability <= maps.upper) & (maps.upper <= 1)).all()
    by_year = maps.probability.to_numpy().reshape(len(years), len(grid))
    # The years share depth and the lasting field, so their maps are alike, but each has a field of its own.
    assert np.corrcoef(by_year).min() > 0.5
    assert np.abs(np.diff(by_year, axis=0)).max(axis=1).min() > 0.05
    # The hauls are spread over the grid, so a year in which more of them caught cod has a higher map.
    assert np.corrcoef(by_year.mean(axis=1), hauls.groupby("year").present.mean())[0, 1] > 0.5


@pytest.mark.slow
def test_malkenya_fits_with_a_smooth_of_age_and_clusters(real):
    table = real("malkenya")
    fit = sb.fit("RDT ~ s(Age) + (1 | Cluster)", table, coords=("Long", "Lat"), lonlat=True, model=sb.SpatialLogit())
    assert fit.converged and fit.nobs == len(table)
    assert set(fit.spatial.index) == {"variance", "range", "variance[Cluster]"}
    assert np.isfinite(fit.bse).all()
    clusters = fit.random_effects["Cluster"]
    assert len(clusters) == table.Cluster.nunique()
    assert ((clusters.lower <= clusters.estimate) & (clusters.estimate <= clusters.upper)).all()
    # In the data, children of school age test positive more often than adults.
    child, adult = fit.predict(table.iloc[[0, 0]].assign(Age=[10, 40]), marginal=True).probability
    assert child > adult
