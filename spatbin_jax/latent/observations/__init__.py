"""What a row's responses say about its latent value."""
