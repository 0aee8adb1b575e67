"""The tree's geometry and algebra, against the plain Gaussian model that its knots define."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.distance import cdist

from spatbin_jax.geometry.details import details_of
from spatbin_jax.geometry.dissection import Dissection
from spatbin_jax.geometry.distances import patches_covered
from spatbin_jax.geometry.fronts import chosen_knots, wider_than
from spatbin_jax.latent.choices import LatentOptions
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.tree.algebra import Normal, Sums
from spatbin_jax.latent.tree.dealing import InBatches
from spatbin_jax.latent.tree.planning import Planner, leaves_of
from spatbin_jax.latent.tree.solver import Solver
from spatbin_jax.numerics.fixed_point import Accelerator
from spatbin_jax.numerics.interpolation import Spline
from spatbin_jax.numerics.matern import matern_on_host
from tests.support import central_difference

CARRIED = 8


def sites(kind, count, rng):
    if kind == "clustered":
        return rng.random((20, 2))[rng.integers(20, size=count)] + 0.01 * rng.normal(size=(count, 2))
    if kind == "transect":
        return np.outer(rng.random(count), [0.8, 0.6])
    if kind == "lattice":
        return np.indices((30, 30)).reshape(2, -1).T[:count] / 30
    return rng.random((count, 2))


def planner_for(positions, variance, length, precision, smoothness=0.5):
    params = {"variance": variance, "range": length}
    return Planner(Field(smoothness), params, {"position": positions}, np.ones(len(positions)), precision)


def implied_covariance(planner, plan, covariance):
    """Each node's values are drawn from their conditional law given its front, as linear functions of white noise."""
    dissection = planner.dissection(len(plan.widths))
    knots, leaf_fronts = chosen_knots(dissection, planner.worth, plan.widths)
    steps = []
    for level, width in zip(knots, plan.widths, strict=True):
        steps += [(node[:-width], node[-width:], False) for node in level.sites]
    steps += [(front, own, True) for front, own in zip(leaf_fronts, dissection.members, strict=True)]
    count, used = len(covariance), 0
    at_knots, at_units = np.zeros((2, count, 2 * count))
    for front, own, is_leaf in steps:
        front, own = front[front >= 0], own[own >= 0]
        regression = np.linalg.solve(covariance[np.ix_(front, front)], covariance[np.ix_(front, own)]).T
        values, vectors = np.linalg.eigh(covariance[np.ix_(own, own)] - regression @ covariance[np.ix_(front, own)])
        drawn = regression @ at_knots[front]
        drawn[:, used : used + len(own)] = vectors * np.sqrt(values.clip(0))
        (at_units if is_leaf else at_knots)[own] = drawn
        used += len(own)
    return at_units @ at_units.T


def divergence(implied, dense, precision):
    """Kullback and Leibler's, for normal measurements of this precision."""
    roots = [np.linalg.cholesky(one + np.eye(len(one)) / precision) for one in (implied, dense)]
    ratio = linalg.solve_triangular(*roots, lower=True)
    return (np.sum(ratio**2) - len(ratio)) / 2 - np.log(np.diag(ratio)).sum()


@pytest.mark.parametrize("kind", ["even", "clustered", "transect", "lattice"])
def test_every_site_is_in_one_leaf_and_is_found_there(kind):
    positions = sites(kind, 777, np.random.default_rng(1))
    dissection = Dissection(positions, depth=2)
    leaf, place = np.nonzero(dissection.members >= 0)
    members = dissection.members[leaf, place]
    assert sorted(members) == list(range(777))
    low, high = dissection.boxes(2)
    assert np.all((low[leaf] <= dissection.positions[members]) & (dissection.positions[members] <= high[leaf]))
    located, inside = dissection.locate(positions[members])
    assert np.all((located == leaf) | (inside < 1e-12))


def test_the_details_of_two_pairs_of_sites():
    positions = np.array([[0, 0], [1e-4, 0], [1, 1], [1, 1 + 2e-4]])
    scale, information = details_of(positions, np.array([1.0, 3.0, 2.0, 6.0]))
    # The lighter of each pair leaves first, then the lighter pair. The last site stands for the whole region.
    np.testing.assert_allclose(scale, [1e-4, 2**0.5, 2e-4, 2**0.5], rtol=1e-3)
    np.testing.assert_allclose(information, [1 / (1 + 1 / 3), 1 / (1 / 4 + 1 / 8), 1 / (1 / 2 + 1 / 6), 12])


@pytest.mark.parametrize(
    ("kind", "variance", "length", "precision", "smoothness"),
    [
        ("even", 4, 0.3, 0.12, 0.5),
        ("even", 3, 0.1, 0.15, 1.5),
        ("even", 1, 0.2, 1.0, 0.5),
        ("clustered", 3, 0.1, 0.15, 0.5),
        ("transect", 3, 0.05, 0.15, 0.5),
        ("lattice", 2, 0.07, 0.15, 0.5),
    ],
)
def test_the_tree_keeps_every_variance_and_is_close_to_the_dense_model(kind, variance, length, precision, smoothness):
    positions = sites(kind, 800, np.random.default_rng(2))
    planner = planner_for(positions, variance, length, precision, smoothness)
    dense = variance * (matern_on_host(cdist(positions, positions) / length, smoothness) + 1e-9 * np.eye(800))
    implied = implied_covariance(planner, planner.plan(LatentOptions()), dense)
    np.testing.assert_allclose(np.diag(implied), variance, rtol=0.02)
    # The log-likelihood's error then has a standard deviation of a half.
    assert divergence(implied, dense, precision) < 0.125


def test_with_very_many_trials_one_refinement_comes_as_close():
    """The first plan can have too few knots here, which a fit finds by measuring its error."""
    positions = sites("even", 800, np.random.default_rng(2))
    planner = planner_for(positions, 1.0, 0.2, precision=4.0)
    plan, dense = planner.plan(LatentOptions()), np.exp(-cdist(positions, positions) / 0.2)
    refined = plan._replace(widths=tuple(map(wider_than, plan.widths)))
    assert divergence(implied_covariance(planner, refined, dense), dense, precision=4.0) < 0.125


@pytest.mark.parametrize("options", [LatentOptions(), LatentOptions(block_size=500)], ids=["tree", "one leaf"])
def test_a_sweep_is_exact_for_the_covariance_that_the_tree_implies(options, x64):
    rng, count, values = np.random.default_rng(3), 450, np.array([2.0, 0.2])
    positions, precision, shift = rng.random((count, 2)), rng.uniform(0.05, 0.5, count), rng.normal(size=count)
    planner = planner_for(positions, *values, precision=0.2)
    plan = planner.plan(options)
    plan = plan._replace(widths=(24, 16)[: len(plan.widths)])
    members = leaves_of(planner.dissection(len(plan.widths)))
    solver = Solver(Field(), planner.tree(plan, np.dtype(float)), InBatches)

    # The one that is carried multiplies the shifts. A second column is a covariate whose coefficient is 0.3.
    covariate, given = rng.normal(size=count), np.r_[1, 0.3, np.zeros(CARRIED - 2)]
    cross = np.zeros((count + 1, CARRIED))
    cross[:-1, 0], cross[:-1, 1] = -shift, precision * covariate
    sums = Sums(np.append(precision, 0)[members], cross[members], np.zeros((len(members), CARRIED, CARRIED)))
    upward = solver.up(values, solver.leaves.dealt(sums))
    fronts, score = solver.to_leaves(values, upward, Normal(given, np.zeros((CARRIED, CARRIED))), np.True_)
    units, scores = map(solver.leaves.whole, solver.to_units(values, upward, fronts, np.True_))

    pull = shift - 0.3 * precision * covariate

    def plainly(values):
        covariance = implied_covariance(planner, plan, values[0] * np.exp(-cdist(positions, positions) / values[1]))
        growth = np.eye(count) + covariance * precision
        posterior = np.linalg.solve(growth, covariance)
        return (pull @ posterior @ pull - np.linalg.slogdet(growth)[1]) / 2, posterior

    evidence, posterior = plainly(values)
    real = members >= 0
    np.testing.assert_allclose(-given @ upward.message @ given / 2 - upward.half_log_det, evidence, rtol=1e-7)
    np.testing.assert_allclose(units.mean[real], (posterior @ pull)[members[real]], atol=1e-6)
    np.testing.assert_allclose(units.variance[real], np.diag(posterior)[members[real]], rtol=1e-6)
    wanted = central_difference(lambda values: plainly(values)[0], values)
    np.testing.assert_allclose(score + scores.sum(axis=0), wanted, rtol=1e-5)


def test_options_steer_the_plan():
    planner = planner_for(np.random.default_rng(4).random((3000, 2)), 1.0, 0.2, 0.1)
    usual = planner.plan(LatentOptions())
    assert len(usual.widths) == 3 and usual.widths[-1] < 64
    assert len(planner.plan(LatentOptions(block_size=200)).widths) == 2
    assert planner.plan(LatentOptions(block_neighbors=64)).widths[-1] == 64
    assert planner.plan(LatentOptions(block_size=3000)).widths == ()
    assert planner.plan(LatentOptions(block_neighbors=70)).widths[-1] == 96
    assert len(planner.plan(LatentOptions(), coefficients=150).widths) == 2


def test_the_knots_do_not_depend_on_the_units():
    positions = np.random.default_rng(7).random((3000, 2))
    planners = [planner_for(unit * positions, 2.0, unit * 0.1, 0.2) for unit in (1, 1000)]
    fronts = [chosen_knots(one.dissection(3), one.worth, (96, 48, 24))[1] for one in planners]
    np.testing.assert_array_equal(*fronts)


def test_sites_that_all_but_coincide_are_joined():
    rng = np.random.default_rng(8)
    details = details_of(np.r_[rng.random((50, 2)), 0.5 + 1e-12 * rng.random((3000, 2))], np.ones(3050))
    assert np.sum(details.scale < 1e-9) == 2999 and details.information.min() >= 0.5


def test_distant_clusters_count_as_the_patches_that_they_fill():
    within = np.random.default_rng(9).random((9000, 2))
    assert patches_covered(within, side=0.1) == pytest.approx(100, rel=0.02)
    assert patches_covered(within + 500 * (np.arange(9000) % 3)[:, None], side=0.5) == pytest.approx(12, rel=0.02)


def test_knots_follow_an_anisotropic_field():
    """Stretching the sites and the field together leaves the same model, and so must leave the same knots."""
    positions, angle = np.random.default_rng(5).random((900, 2)), np.radians(30)
    axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    params = {"variance": 2.0, "range": 0.2, "angle": 30.0, "ratio": 4.0}
    field, inputs = replace(Field(), anisotropy=True), {"position": (positions / [1, 4]) @ axes}
    stretched, plain = Planner(field, params, inputs, np.ones(900), 0.2), planner_for(positions, 2.0, 0.2, 0.2)
    np.testing.assert_allclose(stretched.positions, positions, atol=1e-12)
    np.testing.assert_allclose(stretched.worth.importance, plain.worth.importance, rtol=1e-6)


def test_a_spline_gives_a_quadratic_exactly_and_knows_its_error_otherwise():
    rng = np.random.default_rng(6)
    known, new = rng.normal(size=(14, 2)) * [1, 0.01], rng.normal(size=(40, 2)) * [1, 0.01]
    spline = Spline(known)

    def errors(function):
        weights, stated = zip(*(spline.at(point, function(known)) for point in new), strict=True)
        return np.abs(np.array(weights) @ function(known) - function(new)), np.array(stated)

    np.testing.assert_allclose(errors(lambda at: 3 + at[:, 0] ** 2 - 50 * at.prod(axis=1)), 0, atol=1e-5)
    actual, stated = errors(lambda at: np.exp(at[:, 0] / 2 + 30 * at[:, 1]))
    assert np.mean(actual < 3 * stated) >= 0.9 and np.median(stated) < 0.05


def test_acceleration_finds_a_fixed_point_that_plain_iteration_leaves():
    matrix, x, accelerator = np.diag([-1.5, 0.9, 0.2]), np.zeros(3), Accelerator()
    for _ in range(25):
        proposal = matrix @ x + 1
        x = accelerator.following(x, proposal, proposal - x)
    np.testing.assert_allclose(x, np.linalg.solve(np.eye(3) - matrix, np.ones(3)), rtol=1e-6)
