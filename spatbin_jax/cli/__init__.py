"""The `spatbin` command."""

from spatbin_jax.cli.app import main

__all__ = ["main"]
