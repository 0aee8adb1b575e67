"""Progress of long work, shown on a terminal and nowhere else."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextvars import ContextVar

_display: ContextVar[Callable[[str], None] | None] = ContextVar("display", default=None)
_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


def report(text: str) -> None:
    """Say what is being done now."""
    stop = _stop.get()
    if stop is not None and stop.is_set():
        raise CancelledError
    display = _display.get()
    if display is not None:
        display(text)


@contextlib.contextmanager
def ending_together() -> Iterator[None]:
    """Threads that copied this block's context stop at their next report once it ends. Ctrl-C cannot reach them."""
    stop = threading.Event()
    token = _stop.set(stop)
    try:
        yield
    finally:
        stop.set()
        _stop.reset(token)


@contextlib.contextmanager
def within(stage: str) -> Iterator[None]:
    """Show the block's reports as the details of one stage."""
    outer = _display.get()
    token = _display.set(None if outer is None else lambda text: outer(f"{stage}: {text}"))
    try:
        yield
    finally:
        _display.reset(token)


@contextlib.contextmanager
def showing(wanted: bool | None) -> Iterator[None]:
    """Show reports on standard error: always, never, or with None if it is a terminal."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    with contextlib.ExitStack() as stack:
        display = _display.get()
        if not (terminal if wanted is None else wanted):
            display = None
        elif display is None:
            display = stack.enter_context(_spinner()) if terminal else _line_a_stage()
        stack.callback(_display.reset, _display.set(display))
        yield


@contextlib.contextmanager
def _spinner() -> Iterator[Callable[[str], None]]:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda text: bar.update(task, description=text)


def _line_a_stage() -> Callable[[str], None]:
    last_stage: dict[int, str] = {}  # of each thread

    def display(text: str) -> None:
        stage = text.partition(":")[0]
        if stage != last_stage.get(threading.get_ident()):
            last_stage[threading.get_ident()] = stage
            print(stage, file=sys.stderr)

    return display
