"""Rectangles whose probability is known by one-dimensional integration."""

import numpy as np
from scipy import special


def _log_mass(lower, upper):
    mirrored = lower > -upper
    low, high = special.log_ndtr(np.where(mirrored, [-upper, -lower], [lower, upper]))
    return high + np.log(-np.expm1(low - high))


def limits(rng, n, two_sided):
    edge, kind = rng.normal(size=n), rng.integers(0, 3 if two_sided else 2, n)
    width = np.where(kind == 2, rng.uniform(0.2, 2.5, n), np.inf)
    return np.where(kind == 0, -np.inf, edge - 0.7), np.where(kind == 0, edge + 0.7, edge - 0.7 + width)


def one_factor(rng, n, two_sided):
    """(lower, upper, cov, log-probability), with loadings of both signs."""
    loading, (lower, upper) = rng.uniform(-0.9, 0.9, n), limits(rng, n, two_sided)
    factor, spread = np.linspace(-9, 9, 1801)[:, None], np.sqrt(1 - loading**2)
    terms = _log_mass((lower - loading * factor) / spread, (upper - loading * factor) / spread).sum(axis=1)
    value = special.logsumexp(terms - factor[:, 0] ** 2 / 2) + np.log(0.01 / np.sqrt(2 * np.pi))
    return lower, upper, np.outer(loading, loading) + np.diag(spread**2), value


def markov(rng, n, two_sided):
    """Likewise for a chain whose steps have correlations of both signs."""
    steps, (lower, upper) = rng.uniform(-0.9, 0.9, n), limits(rng, n, two_sided)
    nodes, weights = np.polynomial.legendre.leggauss(90)
    cov, previous, mass, value = np.eye(n), np.zeros(1), np.ones(1), 0.0
    for i, rho in enumerate(np.r_[0, steps[1:]]):
        if i:
            cov[i, :i] = cov[:i, i] = rho * cov[i - 1, :i]
        low, high = max(lower[i], -9), min(upper[i], 9)
        here, variance = low + (high - low) * (1 + nodes) / 2, 1 - rho**2
        kernel = np.exp(-((here[:, None] - rho * previous) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        mass = kernel @ mass * weights * (high - low) / 2
        previous, value, mass = here, value + np.log(mass.sum()), mass / mass.sum()
    return lower, upper, cov, value
