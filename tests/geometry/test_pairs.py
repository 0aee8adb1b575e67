import numpy as np
import pytest
from scipy.spatial.distance import cdist

from spatbin_jax import InputError
from spatbin_jax.geometry import distances
from spatbin_jax.geometry.pairs import PairFinder, find_pairs
from spatbin_jax.geometry.surfaces import Geometry, positions


def layouts():
    rng = np.random.default_rng(0)
    scattered = rng.uniform(0, 8, (70, 2))
    yield scattered
    yield np.repeat(scattered[:12], 6, axis=0)
    yield np.indices((8, 9)).reshape(2, -1).T * 1.0
    yield np.column_stack([np.arange(30.0), np.zeros(30)])


def as_set(pairs):
    found = {frozenset(pair) for pair in zip(pairs.first.tolist(), pairs.second.tolist(), strict=True)}
    assert len(found) == len(pairs.first)
    return found


def from_mask(mask):
    return {frozenset(pair) for pair in np.argwhere(np.triu(mask, 1)).tolist()}


@pytest.mark.parametrize("coords", list(layouts()))
@pytest.mark.parametrize("unit, shift", [(1, 0), (0.1, 5e6)])
def test_pairs_are_those_of_the_full_matrix(coords, unit, shift):
    full, moved = cdist(coords, coords), coords * unit + shift
    pairs = find_pairs(moved, max_distance=2 * unit)
    assert as_set(pairs) == from_mask(full <= 2)
    np.testing.assert_allclose(pairs.distance / unit, full[pairs.first, pairs.second], atol=1e-7)
    for k in (1, 3, 200):
        chosen = full <= np.sort(full)[:, [min(k, len(coords) - 1)]]
        assert as_set(find_pairs(moved, neighbors=k)) == from_mask(chosen | chosen.T)
        both = find_pairs(moved, neighbors=k, max_distance=1.5 * unit)
        assert as_set(both) == from_mask((chosen | chosen.T) & (full <= 1.5))


def test_reach_and_sample():
    finder = PairFinder(np.random.default_rng(1).uniform(size=(3000, 2)))
    radius = finder.reach(30_000)
    everything = finder.within(radius)
    assert len(everything.first) == pytest.approx(30_000, rel=0.05)
    sample = finder.sample(radius, 5000)
    assert as_set(sample) < as_set(everything)
    assert len(sample.first) == pytest.approx(5000, rel=0.15)


def test_too_many_pairs_are_refused_before_allocating():
    with pytest.raises(InputError, match="Lower max_distance"):
        find_pairs(np.random.default_rng(0).uniform(size=(20_000, 2)), max_distance=2)


@pytest.mark.parametrize("coords", list(layouts()))
def test_order_ignores_rows_units_and_origin(coords):
    names = np.arange(len(coords))
    shuffle = np.random.default_rng(2).permutation(len(coords))
    moved = distances.spatial_order(coords[shuffle] * 1000 + 5e6, names[shuffle])
    np.testing.assert_array_equal(shuffle[moved], distances.spatial_order(coords, names))


def test_chords_of_the_globe():
    places = np.array([[179.5, 0], [-179.5, 0], [170, 60]])
    points = positions(places, lonlat=True)
    assert np.linalg.norm(points[0] - points[1]) == pytest.approx(111.194, abs=2e-3)
    np.testing.assert_allclose(Geometry.GLOBE.map_coordinates(points), [[179.5, 0], [180.5, 0], [170, 60]], atol=1e-9)


@pytest.mark.parametrize("options", [{"neighbors": 0}, {"neighbors": 3.0}, {"max_distance": -1}, {}])
def test_bad_rules(options):
    with pytest.raises(InputError, match=r"neighbors|max_distance"):
        find_pairs(np.eye(2), **options)
