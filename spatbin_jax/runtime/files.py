"""Finding files, and writing them whole or not at all."""

import contextlib
import os
import secrets
import shutil
import signal
import stat
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from spatbin_jax.errors import InputError


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if _is_stream(path):
        return
    if path.is_symlink():
        path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"The folder {path.parent} cannot be written to. Choose another.")


def _is_stream(path: Path) -> bool:
    """Whether this is a pipe or a device, which can be written to but must not be replaced."""
    return path.is_fifo() or path.is_char_device()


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
def unwinding_when_terminated() -> Iterator[None]:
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
    """A draft to write to, which takes the place of `path` only if the block finishes.

    A symbolic link is followed, and a file that exists keeps its permissions and, where allowed, its owner.
    """
    path = Path(os.path.expanduser(path))
    check_writable(path)
    if _is_stream(path):
        with unwinding_when_terminated(), tempfile.TemporaryDirectory() as folder:
            yield (draft := Path(folder, path.name))
            with draft.open("rb") as source, path.open("wb") as destination:
                shutil.copyfileobj(source, destination)
        return
    target = Path(os.path.realpath(path))
    # Writers choose the format by the suffix. The stem is cut so that a long name still fits the file system.
    draft = target.with_name(f".{path.stem[:40]}.{secrets.token_hex(4)}{path.suffix}")
    old = target.stat() if target.exists() else None
    with unwinding_when_terminated():
        try:
            # Whoever may not read the old file must not read its draft either.
            draft.touch(0o666 if old is None else 0o600, exist_ok=False)
            yield draft
            # Otherwise a power cut could keep the new name and lose the contents.
            with draft.open("r+b") as stream:
                os.fsync(stream.fileno())
            if old is not None:
                _copy_access(old, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)


def _copy_access(old: os.stat_result, draft: Path) -> None:
    if hasattr(os, "chown"):
        # Any member of a group may give it a file, but only root may give a file to another owner.
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(draft, owner, group)
    # Some file systems, such as a memory stick's, have no permissions to set.
    with contextlib.suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))
