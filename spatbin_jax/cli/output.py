"""Writing results."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.errors import InputError
from spatbin_jax.runtime.files import check_writable, replacing

FIGURES, PAGES = (".png", ".pdf", ".svg"), (".html", ".htm")


def check_destinations(inputs: Sequence[Path | None], *outputs: tuple[Path | None, tuple[str, ...]]) -> None:
    """Refuse before the work is done, not after. Each output comes with its suffixes, or none if any will do."""
    sources, taken = [path.expanduser() for path in inputs if path is not None], set()
    for path, suffixes in ((path.expanduser(), suffixes) for path, suffixes in outputs if path is not None):
        if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
            raise InputError(f"{path} is an input, and would be overwritten. Choose another name.")
        if path.resolve() in taken:
            raise InputError(f"{path} is named for two outputs. Give each its own name.")
        if suffixes and path.suffix.lower() not in suffixes:
            raise InputError(f"The name {path.name} must end in {', '.join(suffixes)}.")
        check_writable(path)
        taken.add(path.resolve())


def save_figure(draw: Callable[[], Any], path: Path | None) -> None:
    if path is not None:
        with replacing(path) as draft:
            draw().savefig(draft, dpi=150)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and not np.isfinite(value)):
        return None
    return value if isinstance(value, str | int | float) else str(value)


def print_json(value: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    print(json.dumps(_plain(value), indent=2))
