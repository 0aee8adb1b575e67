"""Looking at dependence before a fit: the lorelogram and the spatial odds ratio."""
