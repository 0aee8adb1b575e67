"""Finding files, and writing them whole or not at all."""

import contextlib
import os
import secrets
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from spatbin_jax.errors import InputError


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder {path.parent} cannot be written to. Choose another.")


def local_file(path: str | os.PathLike[str]) -> Path:
    """The absolute path of a file that exists."""
    if "://" in os.fspath(path):
        raise InputError(f"Only local files are read. Download {path} first.")
    file = Path(os.path.expanduser(path)).absolute()
    if os.path.isdir(file):
        raise InputError(f"{path} is a folder. Name a file in it.")
    if not os.path.exists(file):
        raise InputError(f"There is no file {path}. Check the name and the working folder.")
    return file


@contextlib.contextmanager
def _unwinding_when_terminated() -> Iterator[None]:
    """By default SIGTERM ends Python with no clean-up. A program's own handler is left alone."""
    ours = threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if ours:
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft to write to, which takes the place of `path` only if the block finishes."""
    path = Path(os.path.expanduser(path))
    check_writable(path)
    draft = path.with_name(f".{path.stem}.{secrets.token_hex(4)}{path.suffix}")
    with _unwinding_when_terminated():
        try:
            yield draft
            # Otherwise a power cut could keep the new name and lose the contents.
            with draft.open("r+b") as stream:
                os.fsync(stream.fileno())
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
