"""What the models that run on the latent engine share."""
