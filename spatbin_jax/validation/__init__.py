"""Judging fits by their predictions and their criteria: folds, scores, cross-validation and comparison."""
