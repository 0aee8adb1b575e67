"""What the pairwise likelihoods share."""
