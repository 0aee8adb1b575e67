"""Figures. Importing this registers them with the results' `plot` methods; matplotlib loads on first use."""

from spatbin_jax.plots import dependence, fit, odds_ratio, prediction, profile, validation

__all__ = ["dependence", "fit", "odds_ratio", "prediction", "profile", "validation"]
