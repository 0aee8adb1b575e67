"""Pausing Python's collector of reference cycles."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """For imports and tracing. They make many objects that last, which the collector would search again and again."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            # This moves them straight to the oldest generation, which is seldom searched.
            gc.freeze()
            gc.unfreeze()
        if was_running:
            gc.enable()
