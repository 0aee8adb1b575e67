"""Regression for spatial yes/no data."""

from spatbin_jax.runtime.collector import collector_paused as _collector_paused
from spatbin_jax.runtime.interrupts import command_exits_on_interrupt as _command_exits_on_interrupt

with _command_exits_on_interrupt(), _collector_paused():
    from importlib.metadata import version

    # First, to note the state of the package's files before the rest of them are loaded.
    from spatbin_jax.runtime import loaded_code as _loaded_code  # noqa: F401

    # isort: split
    from spatbin_jax import likelihoods, mvn, plots, priors
    from spatbin_jax.api import cross_validate, extremal_dependence, fit, lorelogram, simulate, spatial_odds_ratio
    from spatbin_jax.data import read_table
    from spatbin_jax.each.fits import Fits
    from spatbin_jax.each.fitting import fit_each
    from spatbin_jax.errors import ConvergenceWarning, DataWarning, InputError
    from spatbin_jax.explore.direct import direct_estimates
    from spatbin_jax.fit import Fit, load
    from spatbin_jax.inference.godambe import godambe
    from spatbin_jax.inference.maximize import maximize
    from spatbin_jax.models import Autologistic, CrossRatio, MaxStable, Occupancy, SpatialLogit, SpatialProbit, TwoScale
    from spatbin_jax.results.tables.correlations import binary_correlations
    from spatbin_jax.validation.comparison import compare
    from spatbin_jax.validation.two_scale_grids import compare_grids

    __version__ = version("spatbin-jax")

# `spatbin_jax.fit` names both a module and a function. Python binds the module here when it is first imported, which
# `api` does, so the function is bound after it and stays. Reach the module by `from spatbin_jax.fit import ...`.

__all__ = [
    "Autologistic",
    "ConvergenceWarning",
    "CrossRatio",
    "DataWarning",
    "Fit",
    "Fits",
    "InputError",
    "MaxStable",
    "Occupancy",
    "SpatialLogit",
    "SpatialProbit",
    "TwoScale",
    "binary_correlations",
    "compare",
    "compare_grids",
    "cross_validate",
    "direct_estimates",
    "extremal_dependence",
    "fit",
    "fit_each",
    "godambe",
    "likelihoods",
    "load",
    "lorelogram",
    "maximize",
    "mvn",
    "plots",
    "priors",
    "read_table",
    "simulate",
    "spatial_odds_ratio",
]
