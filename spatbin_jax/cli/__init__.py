"""The `spatbin` command."""

from spatbin_jax.runtime.interrupts import command_exits_on_interrupt

with command_exits_on_interrupt():
    from spatbin_jax.cli.app import main

__all__ = ["main"]
