import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import ndimage, special, stats

import spatbin_jax as sb
from spatbin_jax import likelihoods
from spatbin_jax.geometry.lattice import ROOK, Cells
from spatbin_jax.models.lattice.gibbs import graph, sample
from spatbin_jax.models.two_scale.grid import grid_law
from tests.support import XY, assert_same_fit, lattice, survey

TRUTH = {"alpha": 2, "beta": 3, "variance": 1.5, "range": 3}


@pytest.fixture(scope="module")
def field():
    table = lattice(21, 19).assign(a=np.random.default_rng(0).normal(size=399))
    z = sb.simulate("~ a", table, coords=XY, model=sb.TwoScale(2), params=[0, 0.7], spatial=TRUTH)[0]
    return table.assign(z=z)


@pytest.fixture(scope="module")
def two_scale(field):
    return sb.fit("z ~ a", field, coords=XY, model=sb.TwoScale(2))


def enumerated(base, coupling):
    """Every state, and its probability, for the energy base·y + yᵀ coupling y / 2."""
    states = np.array(list(itertools.product([0, 1], repeat=len(base))))
    return states, special.softmax(states @ base + np.sum(states @ coupling * states, axis=1) / 2)


def assert_follows(draws, probabilities):
    counts = np.bincount(draws @ 2 ** np.arange(draws.shape[1])[::-1], minlength=len(probabilities))
    assert stats.chisquare(counts, probabilities * len(draws)).pvalue > 1e-3


def adjacent(table, moves):
    gaps = np.abs(table[["x", "y"]].to_numpy()[:, None] - table[["x", "y"]].to_numpy())
    return sum(np.all(gaps == move, axis=2) for move in moves)


@pytest.mark.parametrize("params", [{"beta": 2.0}, {"beta": -3.0}, {"beta_x": 2.5, "beta_y": -1.0}])
def test_gibbs_sampler_against_enumeration_of_a_small_grid(params):
    table, share = lattice(3, 2), np.linspace(0.2, 0.9, 6)
    along_x, along_y = (params["beta"] / 2,) * 2 if "beta" in params else params.values()
    coupling = (along_x * adjacent(table, [(1, 0)]) + along_y * adjacent(table, [(0, 1)])) / 2
    law, cells = grid_law({"alpha": 2.0, **params}, share, np), Cells(table.to_numpy())
    draws = sample(law, graph(cells, ROOK), 50_000, np.random.default_rng(0))
    assert_follows(draws, enumerated(2 * (share - 0.5) - (along_x + along_y) / 2, coupling)[1])


SMALL = lattice(3, 3).drop(index=[0, 4]).assign(a=np.linspace(-1, 1, 7))


def small_law(model, beta, association):
    near = adjacent(SMALL, [(1, 0), (0, 1), (1, 1)][: 2 + (model.neighbors == 8)])
    predictor = beta[0] + beta[1] * SMALL.a.to_numpy()
    centre = special.expit(predictor) if model.centering == "mean" else np.full(7, 0.5)
    return enumerated(predictor - association * near @ centre, association * near)


@pytest.mark.parametrize("model", [sb.Autologistic(), sb.Autologistic("mean", 8)])
def test_autologistic_against_enumeration_with_a_hole(model, x64):
    states, probabilities = small_law(model, [-0.3, 0.8], 0.6)
    draws = sb.simulate(
        "~ a", SMALL, coords=XY, model=model, params=[-0.3, 0.8], spatial={"association": 0.6}, n=60_000
    )
    assert_follows(draws, probabilities)
    X, params = np.column_stack([np.ones(7), SMALL.a]), {"beta": np.array([-0.3, 0.8]), "association": 0.6}
    data = likelihoods.autologistic_data(states[77], X, SMALL[["x", "y"]], **vars(model))
    flipped = probabilities[77 ^ 2 ** np.arange(7)]
    assert float(likelihoods.autologistic(params, data)) == pytest.approx(-np.log1p(flipped / probabilities[77]).sum())


def test_autologistic_references(real):
    found = sb.fit("obs ~ altitude + temperature", real("hydrocotyle"), coords=("X", "Y"), model=sb.Autologistic())
    np.testing.assert_allclose(
        np.r_[found.params, found.spatial.estimate], [-0.383124, -0.114607, 0.099623, 1.445711], atol=1e-4
    )
    np.testing.assert_allclose(np.r_[found.bse, found.spatial.std_error], [0.64, 0.030, 0.072, 0.072], rtol=0.2)
    found = sb.fit("disease ~ 0 + col + row", real("endive"), coords=("col", "row"), model=sb.Autologistic("mean"))
    np.testing.assert_allclose(np.r_[found.params, found.spatial.estimate], [-0.007824, -0.14474, 0.80621], atol=1e-4)


@pytest.mark.slow
def test_autologistic_prediction_against_enumeration(field):
    gap = field.x.between(5, 6) & field.y.between(5, 7)
    found = sb.fit("z ~ a", field[~gap], coords=XY, model=sb.Autologistic())
    near, association = adjacent(field, [(1, 0), (0, 1)]), found.spatial.estimate.iloc[0]
    base = (
        found.params.iloc[0] + found.params.iloc[1] * field.a + association * near @ (field.z * ~gap - 0.5)
    ).to_numpy()
    states, probabilities = enumerated(base[gap], association * near[np.ix_(gap, gap)])
    predicted = found.predict(field)
    np.testing.assert_allclose(predicted.probability[gap], probabilities @ states, atol=5e-3)
    np.testing.assert_allclose(predicted.probability[field.x > 8], special.expit(base[field.x > 8]))
    assert np.all((predicted.lower < predicted.probability) & (predicted.probability < predicted.upper))
    marginal = found.predict(field[~gap], marginal=True).probability
    np.testing.assert_allclose(marginal, found.simulate(4000).mean(axis=0), atol=0.035)


def test_strong_association_is_not_simulated_in_silence():
    table = lattice(40, 40)
    table["z"] = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 40)), 2).ravel() > 0
    found = sb.fit("z ~ 1", table, coords=XY, model=sb.Autologistic())
    assert found.std_errors == "hac" and "too strong" in " ".join(found.summary().notes)
    with pytest.warns(sb.ConvergenceWarning, match="remembers its start"):
        found.simulate()
    with pytest.warns(sb.ConvergenceWarning, match="no finite estimate of association"):
        sb.fit("z ~ 1", table.assign(z=table.x > 20), coords=XY, model=sb.Autologistic())


@pytest.mark.parametrize(
    "side, spacing, origin, size", [(53, 4, None, 144), (18, 2, (2, 2), 64), (18, (2, 4), (2, 2), 32)]
)
def test_the_papers_layouts(side, spacing, origin, size):
    table = lattice(side, side)
    assert likelihoods.two_scale_grid_data(np.zeros(len(table)), table, spacing, origin)[1].sum() == size


def grid_regression(table, spacing_x, spacing_y, on_grid):
    """The Grid's responses, V - 1/2, and the sums of its neighbours along each axis."""
    grid, background, rows = table[on_grid], table[~on_grid], []
    for cell in grid.itertuples():
        box = ((background.x - cell.x).abs() <= spacing_x) & ((background.y - cell.y).abs() <= spacing_y)
        along_x = grid.z[((grid.x - cell.x).abs() == spacing_x) & (grid.y == cell.y)].sum()
        along_y = grid.z[((grid.y - cell.y).abs() == spacing_y) & (grid.x == cell.x)].sum()
        rows.append((cell.z, background.z[box].mean() - 0.5, along_x, along_y))
    return np.array(rows).T


def test_two_scale_is_a_logistic_regression_and_a_latent_logit(field, two_scale):
    on_grid = (field.x % 2 == 1) & (field.y % 2 == 1) & field.x.between(2, 20) & field.y.between(2, 18)
    z, share, along_x, along_y = grid_regression(field, 2, 2, on_grid)
    grid = sm.Logit(z, np.column_stack([share, (along_x + along_y) / 4 - 0.5])).fit(disp=False)
    background = sb.fit("z ~ a", field[~on_grid], coords=XY, model=sb.SpatialLogit())
    np.testing.assert_allclose(two_scale.spatial.estimate, np.r_[grid.params, background.spatial.estimate], rtol=2e-4)
    pd.testing.assert_frame_equal(two_scale.conf_int(), background.conf_int(), rtol=2e-3)
    assert two_scale.loglik == pytest.approx(grid.llf + background.loglik, abs=1e-6)
    predicted = two_scale.predict(field)
    np.testing.assert_allclose(predicted.probability[on_grid], grid.predict(), atol=1e-4)
    pd.testing.assert_frame_equal(predicted[~on_grid], background.predict(field[~on_grid]), atol=1e-3)
    marginal = two_scale.predict(field, marginal=True).probability
    np.testing.assert_allclose(marginal, two_scale.simulate(4000).mean(axis=0), atol=0.045)
    profile = two_scale.profile("beta")
    assert profile.lower == pytest.approx(two_scale.spatial.lower["beta"], abs=0.3)


def test_unequal_spacings_directions_and_missing_cells(field, x64):
    holed = field.drop(index=[43, 44, 100, 255])
    data, on_grid = likelihoods.two_scale_grid_data(holed.z, holed[["x", "y"]], (2, 4), origin=(2, 2))
    assert np.array_equal(on_grid, (holed.x % 2 == 0) & (holed.y % 4 == 2))
    z, share, along_x, along_y = grid_regression(holed, 2, 4, on_grid)
    model = sm.Logit(z, np.column_stack([share, along_x / 2 - 0.5, along_y / 2 - 0.5]))
    slopes = jax.grad(likelihoods.two_scale_grid)({"alpha": 1.0, "beta_x": 2.0, "beta_y": -1.0}, data)
    np.testing.assert_allclose(list(slopes.values()), model.score([1, 2, -1]))
    found = sb.fit("z ~ 0", holed, coords=XY, model=sb.TwoScale((2, 4), (2, 2), anisotropy=True), method="em")
    np.testing.assert_allclose(found.spatial.estimate[:3], model.fit(disp=False).params, atol=1e-3)
    predicted = found.predict(field)
    assert np.all((predicted.lower < predicted.probability) & (predicted.probability < predicted.upper))


def test_metres_in_any_row_order(field, two_scale):
    moved = field.assign(x=field.x * 2.5 + 5e6, y=field.y * 2.5 - 40).sample(frac=1, random_state=0)
    found = sb.fit("z ~ a", moved, coords=XY, model=sb.TwoScale(2, origin=(5e6 + 7.5, -32.5)))
    assert_same_fit(two_scale, found, unit=2.5, lengths=["range"])


def test_the_search_finds_a_strong_grid_and_says_so():
    table, spatial = lattice(38, 32), {"alpha": 0, "beta": 6, "variance": 0.3, "range": 2}
    table["z"] = sb.simulate("~ 0", table, coords=XY, model=sb.TwoScale((3, 2), (3, 2)), params=[], spatial=spatial)[0]
    odds = sb.spatial_odds_ratio("z", table, coords=XY)
    assert odds.suggestions.iloc[0].tolist()[:4] == odds.origins((3, 2)).iloc[0].tolist()[:4] == [3, 2, 3, 2]
    found = sb.fit(
        "z ~ 0", table, coords=XY, model=sb.TwoScale(), fixed={"variance": 0.3, "range": 2}, std_errors="hac"
    )
    assert (found.details["spacing"], found.details["origin"]) == ((3, 2), (3, 2))
    assert "stands out most among" in str(found.summary())


@pytest.mark.parametrize("model", [sb.Autologistic(), sb.TwoScale(2)])
def test_sites_that_are_not_a_lattice(field, model):
    for table in (survey(), survey().round(2), field.assign(x=field.x**1.2)):
        with pytest.raises(sb.InputError, match=r"not a lattice.*SpatialLogit"):
            sb.fit("z ~ a", table, coords=XY, model=model)
    with pytest.raises(sb.InputError, match="one row a cell"):
        sb.fit("z ~ a", pd.concat([field, field[:1]]), coords=XY, model=model)
    with pytest.raises(sb.InputError, match="For trials"):
        sb.fit("z ~ a", field.assign(n=2), coords=XY, model=model, trials="n")


def test_bad_options(field, two_scale):
    with pytest.raises(sb.InputError, match="counts cells"):
        sb.fit("z ~ a", field, coords=XY, model=sb.TwoScale(40))
    with pytest.raises(sb.InputError, match="not on the lattice"):
        two_scale.predict({"x": [2.5], "y": [3], "a": [0]})
    for options in ({"spacing": 1}, {"spacing": (2, 3, 4)}, {"origin": (2, 2)}, {"spacing": 2, "origin": "middle"}):
        with pytest.raises(sb.InputError, match=list(options)[-1]):
            sb.TwoScale(**options)
    with pytest.raises(sb.InputError, match="4 or 8"):
        sb.Autologistic(neighbors=6)


def test_mean_centring_takes_the_higher_of_two_maxima(real):
    found = sb.fit(
        "obs ~ altitude", real("hydrocotyle"), coords=("X", "Y"), model=sb.Autologistic("mean"), std_errors="hac"
    )
    assert found.loglik == pytest.approx(-846.87, abs=0.01) and "another maximum" in " ".join(found.summary().notes)


def test_the_search_skips_grids_with_no_events(real):
    pepper = real("pepper").query("field == 'F1'")
    origins = sb.spatial_odds_ratio("disease", pepper, coords=("row", "quadrat")).origins(4)
    for one in origins.itertuples():
        on_grid = ((pepper.row - one.origin_x) % 4 == 0) & ((pepper.quadrat - one.origin_y) % 4 == 0)
        assert "Y" in set(pepper.disease[on_grid & pepper.row.between(2, 19) & pepper.quadrat.between(2, 19)])
