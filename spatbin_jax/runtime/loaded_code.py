"""A hash of the package's code as Python loads it. It is taken before the rest of the package is imported."""

import hashlib
import marshal
import os
import sys
from importlib.machinery import SourceFileLoader
from importlib.util import cache_from_source
from pathlib import Path

PACKAGE = Path(__file__).parent.parent

# Later versions of marshal's format record which objects are shared, and that differs between processes.
_REPEATABLE_FORMAT = 2


def _stamp(path: str) -> tuple[int | bytes, ...]:
    """What changes when a file does. A copy can keep an old modification time, but not an old time of change."""
    status = os.stat(path)
    # Windows gives the time of creation in place of the time of change.
    content = Path(path).read_bytes() if os.name == "nt" else b""
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns, content


def _stamps() -> dict[str, tuple[int | bytes, ...]]:
    stamps: dict[str, tuple[int | bytes, ...]] = {}
    for folder, inner, names in os.walk(PACKAGE):
        inner[:] = [name for name in inner if name != "__pycache__"]
        paths = [os.path.join(folder, name) for name in names if name.endswith(".py")]
        stamps |= {path: _stamp(path) for path in paths}
    return stamps


def _code(path: str) -> bytes:
    """What an import would run. Python prefers saved bytecode, even of another source with the same size and time."""
    saves_bytecode = not sys.dont_write_bytecode and os.access(os.path.dirname(path), os.W_OK)
    if saves_bytecode or os.path.exists(cache_from_source(path)):
        code = SourceFileLoader("module", path).get_code("module")
        return marshal.dumps(code, _REPEATABLE_FORMAT)
    # The import will compile the source, and doing so here as well would slow every start.
    return Path(path).read_bytes()


class _Snapshot:
    """The code of every module, including those that are imported on use, and the state of their files."""

    def __init__(self) -> None:
        self.stamps = _stamps()
        digest = hashlib.sha256()
        for path in sorted(self.stamps):
            digest.update(os.fsencode(path.removeprefix(str(PACKAGE))))
            digest.update(hashlib.sha256(_code(path)).digest())
        self.digest = digest.hexdigest()


try:
    _AT_IMPORT: _Snapshot | None = _Snapshot()
except (OSError, SyntaxError, ValueError, EOFError, ImportError):
    # A damaged file is for its own import to report, and may never be needed.
    _AT_IMPORT = None


def code_digest() -> str | None:
    """None if there is no source, or once a file has changed: a module loaded since then may be of either version."""
    if _AT_IMPORT is None or not _AT_IMPORT.stamps:
        return None
    try:
        return _AT_IMPORT.digest if _stamps() == _AT_IMPORT.stamps else None
    except OSError:
        return None
