"""The terms of the latent effect's covariance, and how each is simulated."""
