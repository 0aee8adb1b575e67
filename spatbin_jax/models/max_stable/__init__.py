"""Rare events: a GEV link, and dependence from positive-stable effects on knots."""
