"""Builds the manual's site from README.md and docs/. Run it with `make docs`."""
