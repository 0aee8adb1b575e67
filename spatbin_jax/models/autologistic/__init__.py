"""Logistic regression on the neighbouring responses."""
