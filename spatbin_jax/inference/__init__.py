"""Optimisation and uncertainty. Knows no model."""
