"""Ways to integrate the latent effect out of the likelihood."""
