"""Nested dissection: the sites are quartered again and again, until each part is small enough to be a leaf."""

from typing import NamedTuple

import numpy as np

CHILDREN = 4

# A slight turn breaks the ties among a lattice's sites, so that every machine makes the same cuts.
_TIE_BREAKING_ANGLE = 1e-4


def turned(positions: np.ndarray, angle: float) -> np.ndarray:
    """Turned by `angle` radians in the plane of the first two axes."""
    turn = np.eye(positions.shape[1])
    turn[:2, :2] = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    return positions @ turn


class Cuts(NamedTuple):
    """One cut in each box of a level. The halves of box i are boxes 2i and 2i + 1 of the next."""

    axis: np.ndarray
    at: np.ndarray


class Dissection:
    """`depth` levels of nodes, each halved and halved again. `members` is (leaves, size), padded with -1."""

    def __init__(self, positions: np.ndarray, depth: int, angle: float = 0.0) -> None:
        self.depth = depth
        self.angle = angle + _TIE_BREAKING_ANGLE
        self.positions = turned(positions, self.angle)
        self.cuts: list[Cuts] = []
        count, leaves = len(positions), CHILDREN**depth
        # Copies of evenly spaced sites fill the leaves up, so that every level is one rectangular array.
        source = np.r_[:count, np.linspace(0, count - 1, -count % leaves).astype(int)]
        axes = np.ascontiguousarray(self.positions[source].T)
        rows = np.arange(len(source))[None]
        for _ in range(2 * depth):
            boxes, half = np.arange(len(rows)), rows.shape[1] // 2
            values = axes[:, rows]
            longest = np.argmax(np.ptp(values, axis=2), axis=0)
            across = values[longest, boxes]
            order = np.argpartition(across, (half - 1, half), axis=1)
            middle = np.take_along_axis(across, order[:, half - 1 : half + 1], axis=1)
            self.cuts.append(Cuts(longest, middle.mean(axis=1)))
            rows = np.take_along_axis(rows, order, axis=1).reshape(-1, half)
        rows = np.sort(rows, axis=1)
        self.members = np.where(rows < count, rows, -1)

    def boxes(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest corners of the nodes of a level, or of the leaves. The outer sides are infinite."""
        high = np.full((1, self.positions.shape[1]), np.inf)
        low = -high
        for axis, at in self.cuts[: 2 * level]:
            low, high = np.repeat(low, 2, axis=0), np.repeat(high, 2, axis=0)
            first = 2 * np.arange(len(at))
            high[first, axis] = at
            low[first + 1, axis] = at
        return low, high

    def distance_to_cuts(self, level: int) -> np.ndarray:
        """(nodes, sites in each): how far each of a node's `members` is from the nearest cut between its children."""
        distances = []
        for axis, at in self.cuts[2 * level : 2 * level + 2]:
            members = self.members.reshape(len(at), -1)
            distance = np.abs(self.positions[members, axis[:, None]] - at[:, None])
            distances.append(distance.reshape(CHILDREN**level, -1))
        return np.minimum(*distances)

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For new sites: the leaf that each falls in, and its distance from that leaf's nearest cut."""
        positions = turned(positions, self.angle)
        sites = np.arange(len(positions))
        box = np.zeros(len(positions), np.int64)
        inside = np.full(len(positions), np.inf)
        for axis, at in self.cuts:
            beyond = positions[sites, axis[box]] - at[box]
            inside = np.minimum(inside, np.abs(beyond))
            box = 2 * box + (beyond > 0)
        return box, inside
