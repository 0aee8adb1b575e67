"""Errors and warnings as the command line words them: with flags where Python has arguments."""

import shlex
from collections.abc import Container
from typing import Any

import typer

from spatbin_jax.errors import Mention, PythonOnly, parts_of


def flags_of(app: typer.Typer) -> set[str]:
    commands = typer.main.get_command(app).commands.values()  # type: ignore[attr-defined]
    return {flag for command in commands for one in command.params for flag in (*one.opts, *one.secondary_opts)}


def worded(message: Any, flags: Container[str]) -> str:
    """A message, error or warning. An option with no flag among `flags` keeps Python's spelling."""
    parts = (part for part in parts_of(message) if not isinstance(part, PythonOnly))
    return "".join(_as_flag(part, flags) if isinstance(part, Mention) else part for part in parts)


def _as_flag(mention: Mention, flags: Container[str]) -> str:
    name, value = mention
    flag = ("--no-" if value is False else "--") + name.replace("_", "-")
    if flag not in flags:
        return str(mention)
    if value is None or isinstance(value, bool):
        return flag
    return f"{flag} {shlex.quote(','.join(value) if isinstance(value, tuple) else str(value))}"
