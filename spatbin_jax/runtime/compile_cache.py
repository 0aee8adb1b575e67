"""The folder that keeps compiled code for later processes: private to the user, and capped in size."""

import atexit
import contextlib
import functools
import hashlib
import importlib
import os
import re
import stat
import tempfile
import zlib
from pathlib import Path

import jax

from spatbin_jax.errors import warn

MOST_BYTES = 512 * 2**20

# The folder may be one of the user's own, so only files that are named as entries are ever removed.
# JAX's own end in "cache". Ours end in "kernel", and have a further ending while they are being written.
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_ANY_ENTRY = re.compile(r".+-[0-9a-f]{64}-(cache|kernel|kernel\w+\.part)")
_CHECKED = "checked-entries.txt"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_DIGEST_BYTES = 32


def cache_folder() -> Path | None:
    """The folder, made if need be; or None if the cache is off or cannot be used."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    name = os.environ.get("SPATBIN_CACHE", os.path.join(home, "spatbin"))
    if not name:
        return None
    folder = Path(os.path.expanduser(name)).absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _private(folder.stat()):
            reason = "other users own it or can write to it, and so could have their code run"
        elif not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            reason = "it cannot be both read and written"
        else:
            return folder
    except OSError as error:
        reason = str(error.strerror)
    _warn_once(folder, reason)
    return None


def _private(status: os.stat_result) -> bool:
    # Windows has neither these owners nor these modes.
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _warn_once(folder: Path, reason: str) -> None:
    warn(
        f"Compiled code is not kept in {str(folder)!r} ({reason}), so each run compiles again. "
        "Set SPATBIN_CACHE to a folder that only you can write to, or to nothing to keep none.",
        UserWarning,
    )


def read_entry(path: Path) -> bytes | None:
    """What `write_entry` saved, or None if it is absent, damaged or open to other users."""
    try:
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            digest, content = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    if not _private(status) or hashlib.sha256(content).digest() != digest:
        return None
    # Many file systems do not record reading by themselves.
    with contextlib.suppress(OSError):
        os.utime(path)
    return content


def write_entry(path: Path, content: bytes) -> None:
    """Other processes see the whole entry or none of it."""
    try:
        handle, partial = tempfile.mkstemp(".part", path.name, path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(hashlib.sha256(content).digest() + content)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
    except OSError as error:
        _warn_once(path.parent, str(error.strerror))
    trim(path.parent)


def trim(folder: Path) -> None:
    """Remove the entries that have gone unused the longest, until the rest fit under the cap."""
    entries = []
    # Another process may be removing the same files, and the user the whole folder.
    with contextlib.suppress(OSError):
        for name in filter(_ANY_ENTRY.fullmatch, os.listdir(folder)):
            with contextlib.suppress(OSError):
                status = os.stat(os.path.join(folder, name))
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, name))
    total = 0
    for _, size, name in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                (folder / name).unlink()


def keep_compiled_code() -> None:
    """Have JAX save everything else that it compiles in the folder too, unless it has been given a cache already.

    This changes JAX's settings, so it is for the command line alone.
    """
    if jax.config.jax_compilation_cache_dir or (folder := cache_folder()) is None:  # type: ignore[attr-defined]
        return
    remove_damaged_entries(folder)
    atexit.register(trim, folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def remove_damaged_entries(folder: Path) -> None:
    """JAX never replaces an entry, so one that a full disk or an interruption cut short would fail for ever.

    Sound entries are listed with their sizes and times, so that each is read only once unless it changes.
    """
    checked, sound = set(), set()
    with contextlib.suppress(OSError):
        checked = set((folder / _CHECKED).read_text("utf-8", errors="replace").splitlines())
    for entry in folder.iterdir():
        if not _ENTRY.fullmatch(entry.name):
            continue
        # Another process may be removing the same file.
        with contextlib.suppress(OSError):
            status = entry.stat()
            line = f"{entry.name} {status.st_size} {status.st_mtime_ns}"
            if line in checked or not _damaged(entry.read_bytes()):
                sound.add(line)
            else:
                entry.unlink()
    if sound != checked:
        with contextlib.suppress(OSError):
            (folder / _CHECKED).write_text("\n".join(sorted(sound)), "utf-8")


def _damaged(content: bytes) -> bool:
    """Whether an entry fails to decompress. JAX compresses with Zstandard if Python has it, and otherwise with zlib."""
    for name in ("compression.zstd", "zstandard") if content.startswith(_ZSTANDARD) else ("zlib",):
        try:
            codec = importlib.import_module(name)
        except ImportError:
            continue
        try:
            codec.decompress(content)
        except getattr(codec, "ZstdError", zlib.error):
            return True
        return False
    # Another installation wrote this entry, and this one will not read it.
    return False
