"""Predictions at new sites, and totals by area."""
