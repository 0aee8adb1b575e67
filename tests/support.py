"""Data and plain references that several tests share."""

import contextlib
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import spatbin_jax as sb
from spatbin_jax.latent.fitting.layouts import Layouts

XY = ("x", "y")


def survey(n=150, seed=0, spread=0.15):
    """Sites on a square of side 10, with responses from a latent Gaussian field."""
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, 10, (n, 2))
    field = np.linalg.cholesky(0.7 * np.exp(-cdist(coords, coords) / (10 * spread)) + 0.3 * np.eye(n))
    table = pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "a": rng.normal(size=n)})
    table["year"] = rng.integers(2000, 2020, n)
    table["z"] = (0.6 * table.a - 0.2 + field @ rng.normal(size=n) > 0).astype(int)
    return table


@contextlib.contextmanager
def in_conditional_blocks():
    """As for a fine field or a model with other terms, which would take far longer to test."""
    with mock.patch.object(Layouts, "suits_tree", False):
        yield


def design(table):
    return np.column_stack([np.ones(len(table)), table.a])


def central_difference(function, at, step=1e-5):
    at = np.asarray(at, dtype=float)
    rows = [(function(at + step * along) - function(at - step * along)) / (2 * step) for along in np.eye(len(at))]
    return np.array(rows)


def assert_same_fit(one, other, rtol=1e-5, unit=1.0, lengths=()):
    """`lengths` are the spatial parameters that scale with the coordinates' `unit`."""
    np.testing.assert_allclose(other.loglik, one.loglik, rtol=1e-7)
    np.testing.assert_allclose(other.params, one.params, rtol=rtol, atol=rtol)
    np.testing.assert_allclose(other.bse, one.bse, rtol=100 * rtol)
    scale = np.where(one.spatial.index.isin(lengths), unit, 1)[:, None]
    np.testing.assert_allclose(other.spatial / scale, one.spatial, rtol=100 * rtol, atol=rtol)


def tensorflow_probability():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        from tensorflow_probability.substrates import jax as tfp

        assert tfp.math and tfp.mcmc  # they load on first use
    return tfp


def lattice(columns, rows):
    return pd.DataFrame(np.indices((columns, rows)).reshape(2, -1).T + 1, columns=["x", "y"])


def field(seed=0):
    """A 14 by 14 lattice, which suits every model, with responses from a latent Gaussian field."""
    rng, table = np.random.default_rng(seed), lattice(14, 14).astype(float)
    root = np.linalg.cholesky(0.6 * np.exp(-cdist(table, table) / 2) + 0.4 * np.eye(196))
    table["a"], table["soil"] = rng.normal(size=196), rng.choice(["clay", "loam", "sand"], 196)
    return table.assign(z=(0.6 * table.a - 0.3 + root @ rng.normal(size=196) > 0).astype(int))


# Each model, with options that make it quick on `field`.
QUICK = {
    "probit": {"model": sb.SpatialProbit(), "method": "ep"},
    "logit": {"model": sb.SpatialLogit()},
    "cross-ratio": {"model": sb.CrossRatio(neighbors=4), "std_errors": "hac"},
    "autologistic": {"model": sb.Autologistic(), "replicates": 40},
    "two-scale": {"model": sb.TwoScale(spacing=2), "replicates": 40},
    "max-stable": {"model": sb.MaxStable(knots=6, nearest=9, neighbors=4), "replicates": 40},
}
ANYWHERE = [name for name, options in QUICK.items() if not options["model"].on_lattice]


def quick_fit(name, table, formula="z ~ a", **options):
    return sb.fit(formula, table, **{"coords": XY} | QUICK[name] | options)
