"""Keeping compiled code on disk for later processes."""

import contextlib
import importlib
import os
import re
import zlib
from pathlib import Path

import jax

# The folder may be one of the user's own, so only files that are named as JAX names its entries are ever removed.
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_CHECKED = "checked-entries.txt"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def keep_compiled_code() -> None:
    """Save what is compiled in the user's cache folder, unless JAX has been given a cache already."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("SPATBIN_CACHE", os.path.join(home, "spatbin"))
    if not folder or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError):
        os.makedirs(folder, mode=0o700, exist_ok=True)
    if os.path.isdir(folder) and os.access(folder, os.R_OK | os.W_OK):
        remove_damaged_entries(Path(folder))
        jax.config.update("jax_compilation_cache_dir", folder)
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
