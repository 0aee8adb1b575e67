"""The saved form of a fit, which docs/saving.md describes."""
