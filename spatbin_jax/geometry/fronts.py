"""The knots of a dissection: the sites that carry what one side of a cut needs to know of the other.

A node's own knots lie about the cuts between its children. Its front is those knots of its ancestors that lie near it.
Both are filled with the worthiest candidates, up to a width that the whole level shares, so padding is never wasted.
"""

from typing import NamedTuple

import numpy as np

from spatbin_jax.geometry.dissection import CHILDREN, Dissection

# A site's worth falls by a factor of e over this share of its own scale, because nearer sites screen it.
_SCREENING = 1 / 8
_NARROWEST = 16
_FRONTS_A_KNOT = 2.0


class Worth(NamedTuple):
    """How much would be lost if a site were not a knot, by its distance from where it would serve."""

    importance: np.ndarray  # by site: the logarithm of its worth at no distance
    scale: np.ndarray  # by site
    fading: float  # the worth of any site also falls by a factor of e over this distance

    def at(self, sites: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """As a logarithm. Site -1 is padding."""
        length = np.maximum(_SCREENING * self.scale[sites], 1e-100)
        return np.where(sites < 0, -np.inf, self.importance[sites] - distance / length - distance / self.fading)


class Knots(NamedTuple):
    """Those of one level's nodes, with -1 for padding."""

    sites: np.ndarray  # (nodes, front + own)
    handed: np.ndarray  # (nodes, children, a child's front): places among `sites`


def standard_width(count: float) -> int:
    """The nearest of 16, 24, 32, 48, 64 and so on, so that trees share compiled code."""
    steps = round(2 * np.log2(max(count, _NARROWEST) / _NARROWEST))
    return (_NARROWEST + _NARROWEST // 2 * (steps % 2)) << (steps // 2)


def wider_than(count: int) -> int:
    """The least standard width above `count`."""
    width = standard_width(count)
    return width if width > count else standard_width(width * 2**0.5)


def needed_widths(dissection: Dissection, worth: Worth, least_worth: float, fewest: int) -> tuple[int, ...]:
    """From the root down, how many own knots a node needs, on average, to have all that are worth this much.

    No level is wider than the one above it, since a front must fit within its parent's points.
    """
    taken = np.zeros(dissection.members.size, bool)
    counts = []
    for level in range(dissection.depth):
        members = dissection.members.reshape(CHILDREN**level, -1)
        wanted = worth.at(members, dissection.distance_to_cuts(level)).ravel() > np.log(least_worth)
        counts.append(np.count_nonzero(wanted & ~taken) / len(members))
        taken |= wanted
    if counts:
        # The last width is also that of a leaf's front. Every knot is in the fronts of two leaves or more.
        counts[-1] = max(counts[-1], _FRONTS_A_KNOT * np.count_nonzero(taken) / len(dissection.members))
    widths = [max(standard_width(count), fewest) for count in np.maximum.accumulate(counts[::-1])[::-1]]
    return tuple(widths)


def _best(worth: np.ndarray, count: int, kept: float) -> np.ndarray:
    """The places of the `count` worthiest in each row, the best first. All but a share `kept` of them are -1."""
    worth = np.pad(worth, ((0, 0), (0, max(count - worth.shape[1], 0))), constant_values=-np.inf)
    places = np.argpartition(-worth, count - 1, axis=1)[:, :count]
    places = np.take_along_axis(places, np.argsort(-np.take_along_axis(worth, places, axis=1), axis=1), axis=1)
    usable = (np.take_along_axis(worth, places, axis=1) > -np.inf) & (np.arange(count) < kept * count)
    return np.where(usable, places, -1)


def _picked(sites: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.where(places < 0, -1, np.take_along_axis(sites, places, axis=1))


def chosen_knots(
    dissection: Dissection, worth: Worth, widths: tuple[int, ...], kept: float = 1.0
) -> tuple[list[Knots], np.ndarray]:
    """The knots of each level from the root down, and the leaves' fronts. `kept` below one leaves places empty."""
    # A node has twice as much boundary as it has cuts inside it, and a leaf half as much as its parent.
    # The root's children have half of their boundary on the outside.
    fronts = [*widths[1:2], *(2 * width for width in widths[2:]), *widths[-1:]]
    is_free = np.ones(len(dissection.positions) + 1, bool)
    front = np.zeros((1, 0), np.int64)
    levels = []
    for level, (width, handed_width) in enumerate(zip(widths, fronts, strict=True)):
        members = dissection.members.reshape(len(front), -1)
        members = np.where(is_free[members], members, -1)
        own = _picked(members, _best(worth.at(members, dissection.distance_to_cuts(level)), width, kept))
        is_free[own] = False
        sites = np.hstack([front, own])

        offered = np.repeat(sites, CHILDREN, axis=0)
        low, high = dissection.boxes(level + 1)
        positions = dissection.positions[offered]
        outside = np.maximum(np.maximum(low[:, None] - positions, positions - high[:, None]), 0)
        handed = _best(worth.at(offered, np.linalg.norm(outside, axis=2)), handed_width, kept)
        levels.append(Knots(sites, handed.reshape(len(sites), CHILDREN, -1)))
        front = _picked(offered, handed)
    return levels, front
