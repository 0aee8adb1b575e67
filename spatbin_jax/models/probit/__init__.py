"""A thresholded Matérn field: the multivariate probit."""
