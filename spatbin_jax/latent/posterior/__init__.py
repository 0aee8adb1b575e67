"""The latent values given the responses: predictions and draws."""
