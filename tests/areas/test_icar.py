"""The scaled intrinsic autoregression against dense matrices."""

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, special
from scipy.sparse import csgraph
from scipy.spatial import Delaunay

import spatbin_jax as sb
from spatbin_jax.geometry.graphs import Graph
from spatbin_jax.inference.priors import SharePrior
from spatbin_jax.latent.covariance import icar


def graph_of(sizes, seed=0):
    """With parts of these sizes, whose areas are numbered at random."""
    rng, pairs, first = np.random.default_rng(seed), [], 0
    for size in sizes:
        corners = Delaunay(rng.random((size, 2))).simplices if size > 3 else None
        edges = np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]]) if size > 3 else np.zeros((0, 2), int)
        pairs += [first + edges, first + np.column_stack([np.arange(size - 1), np.arange(1, size)])[: 3 * (size <= 3)]]
        first += size
    return Graph(first, np.unique(np.sort(rng.permutation(first)[np.vstack(pairs)]), axis=0))


def dense(graph):
    found, precision = np.eye(graph.size), csgraph.laplacian(graph.adjacency).toarray()
    for part in np.unique(graph.parts[~graph.islands]):
        own = np.ix_(*2 * [graph.parts == part])
        inverse = linalg.pinvh(precision[own], atol=1e-9)
        found[own] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return found


@pytest.mark.parametrize("seed", range(3))
def test_covariances_and_draws(seed):
    graph, rng = graph_of([60, 1, 9, 2, 1, 3], seed), np.random.default_rng(seed)
    wanted, found = dense(graph), icar.Icar(graph)
    one, other = rng.integers(graph.size, size=40), rng.integers(graph.size, size=55)
    np.testing.assert_allclose(found.between(one, other), wanted[np.ix_(one, other)], atol=1e-10)
    np.testing.assert_allclose(found.variances, np.diag(wanted))
    np.testing.assert_allclose(np.cov(found.draw(40_000, rng)), wanted, atol=0.08)


def test_the_shares_prior_is_exponential_in_its_distance():
    graph = graph_of([40, 1, 9])
    values = np.linalg.eigvalsh(dense(graph))[2:] - 1
    shares, distances = icar.Icar(graph).distances
    moved = np.outer(shares, values)
    np.testing.assert_allclose(distances, np.sqrt(np.sum(moved - np.log1p(moved), axis=1)), rtol=1e-4)
    logits = np.linspace(-20, 20, 4001)
    below = integrate.cumulative_trapezoid(
        np.exp(SharePrior.of(shares, distances).log_density(logits)), logits, initial=0
    )
    assert below[2000] / below[-1] == pytest.approx(2 / 3, abs=0.01)
    # Between equal steps of distance, the chances of an exponential fall by equal factors.
    steps = np.interp(np.linspace(0.1, 0.7, 4) * distances[-1], distances, shares)
    chances = np.diff(np.interp(special.logit(steps), logits, below))
    assert chances[1] / chances[0] == pytest.approx(chances[2] / chances[1], rel=0.1)


def test_a_tangled_graph_is_refused_before_its_memory_is_taken(monkeypatch):
    monkeypatch.setattr(icar, "_MOST_VALUES", 100)
    with pytest.raises(sb.InputError, match=r"too tangled.*Merge the areas"):
        icar.Icar(graph_of([60]))


def test_with_no_places_the_layout_keeps_neighbours_near():
    graph = graph_of([400, 30, 1])
    apart = np.linalg.norm(np.diff(graph.positions[graph.pairs], axis=1), axis=2)
    anywhere = np.linalg.norm(graph.positions - graph.positions[::-1], axis=1)
    assert np.median(apart) < np.median(anywhere) / 5 and len(np.unique(graph.positions, axis=0)) == graph.size


def test_the_public_likelihoods_against_laplace_on_the_dense_covariance(x64):
    graph, rng = graph_of([25, 4, 1]), np.random.default_rng(0)
    areas, y, trials = np.arange(30), rng.integers(5, 15, 30), np.full(30, 20)
    params = {"beta": np.array([-0.2]), "variance[area]": 0.5, "spatial_share[area]": 0.7}
    K, mode = 0.5 * (0.3 * np.eye(30) + 0.7 * dense(graph)), np.zeros(30)
    for _ in range(20):
        p = special.expit(mode - 0.2)
        information = np.linalg.inv(K) + np.diag(20 * p * (1 - p))
        mode += np.linalg.solve(information, y - 20 * p - np.linalg.solve(K, mode))
    wanted = np.sum(np.log(special.comb(20, y) * p**y * (1 - p) ** (20 - y))) - mode @ np.linalg.solve(K, mode) / 2
    wanted -= np.linalg.slogdet(K @ information)[1] / 2
    given = {"trials": trials, "areas": areas, "graph": graph.pairs}
    data = sb.likelihoods.latent_data(y, np.ones((30, 1)), None, **given)
    assert sb.likelihoods.logit_laplace(params, data) == pytest.approx(wanted, abs=1e-6)
    blocks = sb.likelihoods.blocks_data(y, np.ones((30, 1)), None, **given, block_size=8, block_method="laplace")
    value, gradient = jax.value_and_grad(sb.likelihoods.logit_blocks)(params, blocks)
    assert value == pytest.approx(wanted, abs=1e-6) and np.isfinite(gradient["spatial_share[area]"])
