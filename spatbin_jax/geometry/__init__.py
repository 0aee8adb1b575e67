"""Distances, pairs and clusters of sites, in NumPy, computed once a fit."""
