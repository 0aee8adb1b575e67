"""Looking at dependence, before and after a fit."""
