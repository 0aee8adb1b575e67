"""What the models with a latent Matérn field share."""
