"""How rows become latent units, blocks and batches, and the compiled work on those."""
