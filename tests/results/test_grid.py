import geopandas
import numpy as np
import pytest

import spatbin_jax as sb
from tests.support import field, quick_fit

TABLE = field()


@pytest.fixture(scope="module")
def fit():
    return quick_fit("cross-ratio", TABLE.assign(o=TABLE.y / 100), "z ~ a + soil + x", offset="o")


def test_cells_tile_the_region_at_typical_covariates(fit):
    grid = fit.grid(spacing=0.5, at={"soil": "sand"})
    np.testing.assert_allclose(np.unique(grid.x), np.arange(1.25, 14, 0.5))
    assert len(grid) == 26**2 and len(fit.grid(10)) == 100 and len(fit.grid()) == 10_000
    assert grid[["a", "soil", "o"]].drop_duplicates().values.tolist() == [[np.sort(TABLE.a)[97], "sand", 0.07]]
    assert set(fit.grid(3).soil) == {TABLE.soil.mode()[0]}


def test_cells_far_from_any_site_are_left_out():
    grid = quick_fit("cross-ratio", TABLE.assign(x=TABLE.x + 100 * (TABLE.x > 7))).grid()
    assert grid.x.min() < 2 and grid.x.max() > 113 and not grid.x.between(20, 95).any()


def test_a_lattice_gets_its_own_cells_with_its_holes_filled():
    fit = quick_fit("autologistic", TABLE.drop(index=[0, 1, 40, 52]))
    np.testing.assert_allclose(fit.grid()[["x", "y"]], TABLE[["x", "y"]][2:])
    with pytest.raises(sb.InputError, match="own cells"):
        fit.grid(30)


def test_a_layer_gets_a_layer_with_cells_that_are_square_on_the_ground():
    points = geopandas.points_from_xy(TABLE.x / 50, 59.925 + TABLE.y / 100)
    fit = quick_fit("cross-ratio", geopandas.GeoDataFrame(TABLE[["a", "z"]], geometry=points, crs=4326), coords=None)
    grid = fit.grid(spacing=2)
    steps = [np.diff(np.unique(values))[0] for values in (grid.geometry.x, grid.geometry.y)]
    np.testing.assert_allclose(steps, [4 / 111.195, 2 / 111.195], rtol=1e-3)
    assert grid.crs == 4326 and fit.predict(grid).notna().all(axis=None)


def test_the_map_shows_the_predictions_and_what_is_held(fit):
    grid = fit.grid(8)
    figure, wanted = fit.plot_map(grid, level=0.8), fit.predict(grid, level=0.8)
    for axes, values in zip(figure.axes, (wanted.probability, wanted.upper - wanted.lower), strict=False):
        np.testing.assert_allclose(axes.collections[0].get_array().T.ravel(), values)
    assert "80%" in figure.axes[1].get_title("left") and "o = 0.07" in figure.get_supxlabel()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"cells": 10, "spacing": 1}, "not both"),
        ({"spacing": 1e-5}, "limit is 25,000,000"),
        ({"cells": 0}, "2 or more"),
        ({"at": {"soill": "sand"}}, "Did you mean 'soil'"),
    ],
)
def test_refused_grids(fit, options, message):
    with pytest.raises(sb.InputError, match=message):
        fit.grid(**options)


def test_stray_sites_do_not_stretch_the_grid():
    table = TABLE.assign(x=TABLE.x + 5000, y=TABLE.y + 9000)
    table.loc[50:57, ["x", "y"]] = 0
    with pytest.warns(sb.DataWarning, match="8 of 196 sites far from all the rest"):
        grid = quick_fit("cross-ratio", table).grid()
    assert len(grid) == 10_000 and grid.x.between(5001, 5014).all() and grid.y.between(9001, 9014).all()


def test_a_coordinate_in_another_case_still_varies_over_the_grid():
    with pytest.warns(sb.DataWarning, match="was used"):
        grid = quick_fit("cross-ratio", TABLE.rename(columns={"x": "X", "y": "Y"}), "z ~ X").grid(5)
    assert grid.X.nunique() == 5 and grid.X.equals(grid.x)
