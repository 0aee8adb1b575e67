"""Putting a GeoPackage in place, though another program may have the old one open."""

import contextlib
import os
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from spatbin_jax.errors import InputError
from spatbin_jax.runtime.files import replacing, unwinding_when_terminated

_SECONDS_TO_WAIT = 5.0


@contextlib.contextmanager
def replacing_geopackage(path: Path) -> Iterator[Path]:
    """Like `replacing`. The draft is in a folder of its own, since pyogrio cuts a path short at a ! or a semicolon."""
    target = Path(os.path.realpath(path.expanduser()))
    with unwinding_when_terminated(), tempfile.TemporaryDirectory() as folder:
        yield (draft := Path(folder, "draft.gpkg"))
        # SQLite keeps recent changes in these files, and would apply them to any new file of the same name.
        logs = [Path(f"{target}-{ending}") for ending in ("wal", "shm", "journal")]
        if target.is_file() and any(map(os.path.exists, logs)) and _copied_by_sqlite(draft, target):
            return
        with replacing(path) as beside, draft.open("rb") as source, beside.open("wb") as copy:
            shutil.copyfileobj(source, copy)
            for log in filter(os.path.exists, logs):
                log.unlink()


def _copied_by_sqlite(draft: Path, target: Path) -> bool:
    """Overwrite the database in one transaction, which its other readers see. False if it is not a sound database."""
    deadline = time.monotonic() + _SECONDS_TO_WAIT
    remedy = "Close it in the program that has it open, or choose another name."

    # Left alone, a backup waits for a lock for ever.
    def give_up_if_locked(status: int, *_: int) -> None:
        if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED) and time.monotonic() > deadline:
            raise InputError(f"{target.name} is being edited, and was left as it was. {remedy}")

    try:
        with (
            contextlib.closing(sqlite3.connect(draft)) as new,
            contextlib.closing(sqlite3.connect(target, timeout=_SECONDS_TO_WAIT)) as old,
        ):
            # A database with a write-ahead log cannot change the size of its pages.
            old.execute("SELECT count(*) FROM sqlite_master").fetchall()
            if (size := old.execute("PRAGMA page_size").fetchone()) != new.execute("PRAGMA page_size").fetchone():
                new.executescript(f"PRAGMA page_size = {size[0]}; VACUUM")
            new.backup(old, progress=give_up_if_locked)
            # This moves the new pages out of the log, so that a copy of the file alone has them.
            old.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
    except sqlite3.OperationalError as error:
        raise InputError(f"{target.name} cannot be replaced ({error}). {remedy}") from None
    except sqlite3.DatabaseError:
        return False
    return True
