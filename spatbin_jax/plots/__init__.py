"""Figures of the plain records, and the HTML report that gathers them. matplotlib loads on first use."""

from spatbin_jax.plots import dependence, fit, odds_ratio, prediction, profile, validation

__all__ = ["dependence", "fit", "odds_ratio", "prediction", "profile", "validation"]
