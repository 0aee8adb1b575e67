"""Ctrl-C while the command is still loading. This module must import nothing slow."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator
from pathlib import PurePath

INTERRUPTED = 130  # the exit code


def _is_command() -> bool:
    """Whether this process is `spatbin` or `python -m spatbin_jax`. Both import the package before any other code."""
    if sys.argv[:1] == ["-m"]:
        # Python has not yet put the module's file here. Its name comes just before the command's own arguments.
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "spatbin_jax"
    program = PurePath(*sys.argv[:1])
    return program.name in ("spatbin", "spatbin.exe") or program.parts[-2:] == ("spatbin_jax", "__main__.py")


@contextlib.contextmanager
def command_exits_on_interrupt() -> Iterator[None]:
    """For imports, which leave nothing to clean up. A program that imports the package is left alone.

    Catching KeyboardInterrupt would not do: a compiled module that is loading may turn it into another error.
    """
    ours = _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
