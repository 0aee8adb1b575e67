"""The engine behind every model that adds a latent normal effect to a regression. docs/architecture.md has its map."""
