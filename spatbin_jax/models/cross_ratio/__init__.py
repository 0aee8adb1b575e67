"""Marginal logistic regression, with cross-ratios that fall with distance."""
