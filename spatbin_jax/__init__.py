"""Regression for spatial yes/no data."""

from importlib.metadata import version

from spatbin_jax import likelihoods, mvn, plots
from spatbin_jax.api import cross_validate, fit, simulate
from spatbin_jax.data import read_table
from spatbin_jax.errors import ConvergenceWarning, DataWarning, InputError
from spatbin_jax.explore.comparison import compare
from spatbin_jax.explore.correlations import binary_correlations
from spatbin_jax.explore.extremal import extremal_dependence
from spatbin_jax.explore.lorelogram import lorelogram
from spatbin_jax.explore.odds_ratio import spatial_odds_ratio
from spatbin_jax.inference.godambe import godambe
from spatbin_jax.models import Autologistic, CrossRatio, MaxStable, SpatialLogit, SpatialProbit, TwoScale
from spatbin_jax.results.fit import Fit, load

__version__ = version("spatbin-jax")

__all__ = [
    "Autologistic",
    "ConvergenceWarning",
    "CrossRatio",
    "DataWarning",
    "Fit",
    "InputError",
    "MaxStable",
    "SpatialLogit",
    "SpatialProbit",
    "TwoScale",
    "binary_correlations",
    "compare",
    "cross_validate",
    "extremal_dependence",
    "fit",
    "godambe",
    "likelihoods",
    "load",
    "lorelogram",
    "mvn",
    "plots",
    "read_table",
    "simulate",
    "spatial_odds_ratio",
]
