"""A latent logit on the Background of a lattice, and an autologistic on a coarse Grid within it."""
