"""Weighted points that stand for a posterior of a few dimensions, whose prior is a standard normal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

_MOST_ROUNDS = 8
# For a posterior of any shape: the effective size that is sought, and the most rounds that are spent on it.
_WIDE_SIZE, _MOST_WIDE_ROUNDS = 100, 30


class Explored(NamedTuple):
    points: np.ndarray  # (points, dimensions)
    weights: np.ndarray

    @property
    def effective_size(self) -> float:
        """The number of equally weighted points that would be as precise."""
        return float(1 / (self.weights @ self.weights))


def _even_normals(count: int, dimensions: int, skipped: int) -> np.ndarray:
    """Mirrored pairs from an evenly spread sequence, whose covariance is then made exactly the identity."""
    # The powers of this root are far from any simple fraction, as the golden ratio is in one dimension.
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (dimensions + 1))
    numbers = 1 + skipped // 2 + np.arange(count // 2)
    half = special.ndtri((0.5 + np.outer(numbers, root ** -np.arange(1.0, dimensions + 1))) % 1)
    left, _, right = np.linalg.svd(half, full_matrices=False)
    half = left @ right * np.sqrt(len(half))
    return np.vstack([half, -half])


def _log_normal(points: np.ndarray, mean: np.ndarray, root: np.ndarray) -> np.ndarray:
    white = np.linalg.solve(root, (points - mean).T)
    return -np.sum(white**2, axis=0) / 2 - np.log(np.diag(root)).sum()


def _rounded(mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A coarser guess, so that the last digits of a search, which depend on the data's layout, move no point."""
    scale = 2 ** np.round(np.log2(np.diag(covariance)) / 2)
    root = np.round(16 * np.linalg.cholesky(covariance) / scale[:, None])
    root = scale[:, None] * (root + np.diag(np.diag(root) == 0)) / 16
    return scale * np.round(4 * mean / scale) / 4, root @ root.T


class _Rounds:
    """The points so far, each weighed against the mixture of all the normals that proposed them."""

    def __init__(self, loglik: Callable[[np.ndarray], np.ndarray], dimensions: int) -> None:
        self.loglik = loglik
        self.points, self.heights = np.zeros((0, dimensions)), np.zeros(0)
        self.proposals: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, mean: np.ndarray, root: np.ndarray) -> Explored:
        """One more round, from the normal with this mean and this root of its covariance."""
        self.proposals.append((mean, root))
        new = mean + _even_normals(8 + 4 * len(mean), len(mean), skipped=len(self.points)) @ root.T
        self.points = np.vstack([self.points, new])
        self.heights = np.r_[self.heights, self.loglik(new) - np.sum(new**2, axis=1) / 2]
        proposed = special.logsumexp([_log_normal(self.points, *one) for one in self.proposals], axis=0)
        return Explored(self.points, special.softmax(self.heights - proposed))


def explore(loglik: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, covariance: np.ndarray) -> Explored:
    """Adaptive importance sampling (Cornuet and others 2012), from a normal guess at the posterior.

    Each round spreads points over a normal that is fitted to the rounds before it. Every point is weighed against the
    mixture of all those normals, so that none is wasted. `loglik` takes a round's points at once.
    """
    dimensions = len(mean)
    mean, covariance = _rounded(mean, covariance)
    rounds, enough = _Rounds(loglik, dimensions), 24 + 2 * dimensions
    # A proposal must be wider than its target, but in many dimensions a wide one wastes most of its points.
    widening = 1 + 0.4 / np.sqrt(dimensions)
    for _ in range(_MOST_ROUNDS):
        root = widening * np.linalg.cholesky(covariance)
        found = rounds.add(mean, root)
        if found.effective_size >= enough:
            break
        mean = found.weights @ found.points
        measured = (found.points - mean).T * found.weights @ (found.points - mean)
        # A few heavy points cannot show a covariance, so the last proposal counts as several points more.
        trust = (found.effective_size - 1) / (found.effective_size + dimensions + 1)
        covariance = trust * measured + (1 - trust) * root @ root.T
    return found


def explore_widely(loglik: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, covariance: np.ndarray) -> Explored:
    """Incremental mixture importance sampling (Raftery and Bao 2010), for a posterior with ridges or several peaks.

    The first rounds cover the guess, the prior, and the way between them. Each later one is centred on the heaviest
    point, which is where the rounds before it left too few.
    """
    dimensions = len(mean)
    mean, covariance = _rounded(mean, covariance)
    rounds, identity = _Rounds(loglik, dimensions), np.eye(dimensions)
    between = (covariance + identity) / 2 + np.outer(mean, mean) / 9
    planned = [(mean, 1.5 * covariance), (mean, 4 * covariance), (mean / 2, between), (0 * mean, 1.5 * identity)]
    for done in range(_MOST_WIDE_ROUNDS):
        centre, spread = planned[done]
        explored = rounds.add(centre, np.linalg.cholesky(spread))
        if explored.effective_size >= _WIDE_SIZE:
            break
        if len(planned) == done + 1:
            planned.append(_around_heaviest(explored, covariance))
    return explored


def _around_heaviest(explored: Explored, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That point, and the covariance about it of the nearer half of the points."""
    points, weights = explored
    centre = points[np.argmax(weights)]
    gaps = points - centre
    nearest = np.argsort(np.sum(gaps**2 / np.diag(metric), axis=1))[: len(points) // 2]
    shares = weights[nearest] + 1 / len(points)
    return centre, gaps[nearest].T * shares @ gaps[nearest] / shares.sum()


def thinned(errors: np.ndarray, tolerance: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """A few of the points, and new weights under which the `errors` nearly cancel, as they do over all the points.

    `errors` is (points, features): each point's value of a feature, less its posterior mean. Points are added one at
    a time, each the one that leaves the least error, until the root of its sum of squares is within `tolerance`.
    """
    products = errors @ errors.T
    products += 1e-9 * np.diag(np.diag(products) + tolerance**2)
    chosen, weights = np.array([np.argmin(np.diag(products))]), np.ones(1)
    for _ in range(3 * most):
        least = weights @ products[np.ix_(chosen, chosen)] @ weights
        if least <= tolerance**2 or len(chosen) >= most:
            break
        others = np.setdiff1d(np.arange(len(errors)), chosen)
        trials = [_best_weights(products, np.append(chosen, one)) for one in others]
        left, places, shares = min(trials, key=lambda trial: trial[0], default=(least, chosen, weights))
        if left >= least:
            break
        chosen, weights = places, shares
    return chosen, weights


def _best_weights(products: np.ndarray, places: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The least squared error that these points can leave; those that then have a weight; and their weights."""
    while True:
        solved = np.linalg.solve(products[np.ix_(places, places)], np.ones(len(places)))
        if solved.min() > 0:
            return 1 / solved.sum(), places, solved / solved.sum()
        places = np.delete(places, np.argmin(solved))
