import numpy as np
import pytest
from scipy.spatial.distance import cdist

from spatbin_jax.geometry.blocks import conditional_blocks
from spatbin_jax.geometry.distances import clusters, equal_parts, grid_cells, locations

RNG = np.random.default_rng(0)
LAYOUTS = {
    "scattered": RNG.random((157, 2)),
    "solid": RNG.random((90, 3)),
    "lattice": np.indices((12, 9)).reshape(2, -1).T.astype(float),
    "repeated": RNG.integers(7, size=(120, 2)).astype(float),
    "single": np.zeros((1, 2)),
}
layouts = pytest.mark.parametrize("coords", LAYOUTS.values(), ids=LAYOUTS)


def plain_parts(cells, group, count):
    if count == 1:
        return [sorted(group)]
    axis, cut = np.argmax(np.ptp(cells[group], axis=0)), len(group) * (count // 2) // count
    ranked = sorted(group, key=lambda site: (cells[site, axis], site))
    return plain_parts(cells, ranked[:cut], count // 2) + plain_parts(cells, ranked[cut:], count - count // 2)


@layouts
@pytest.mark.parametrize("count", [1, 7, 32, 500])
@pytest.mark.parametrize("together", [0, 40, 1000])
def test_parts_are_those_of_cutting_one_group_at_a_time(coords, count, together, monkeypatch):
    monkeypatch.setattr("spatbin_jax.geometry.distances._TOGETHER", together)
    expected = plain_parts(grid_cells(coords)[0], list(range(len(coords))), min(count, len(coords)))
    assert [sorted(part) for part in equal_parts(coords, count)] == expected
    labels = clusters(coords, count)
    assert [np.flatnonzero(labels == label).tolist() for label in range(len(expected))] == expected


@layouts
def test_locations_are_numbered_as_they_first_appear(coords):
    rows = list(map(tuple, coords))
    distinct = list(dict.fromkeys(rows))
    first, which = locations(coords)
    assert first.tolist() == list(map(rows.index, distinct)) and which.tolist() == list(map(distinct.index, rows))


@layouts
def test_blocks_are_given_the_closest_earlier_sites(coords):
    own, near = conditional_blocks(coords, 8, 40)
    assert sorted(own[own >= 0]) == list(range(len(coords)))
    for row in range(1, len(own)):
        earlier, members, given = (sites[sites >= 0] for sites in (own[:row], own[row], near[row]))
        gaps = cdist(coords[members], coords).min(axis=0)
        assert set(given) <= set(earlier) and len(set(given)) == len(given)
        np.testing.assert_allclose(gaps[given] ** 2, np.sort(gaps[earlier])[:40] ** 2, atol=1e-6 * gaps.max() ** 2)
