"""Logistic regression with a latent Matérn field."""
