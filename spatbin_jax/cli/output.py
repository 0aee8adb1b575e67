"""Writing results."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from spatbin_jax.errors import InputError
from spatbin_jax.files import replacing

FIGURES = (".png", ".pdf", ".svg")


def check_destination(path: Path | None, source: Path, suffixes: tuple[str, ...]) -> None:
    """Refuse before the work is done, not after."""
    if path is None:
        return
    if path.exists() and source.exists() and path.samefile(source):
        raise InputError(f"{path} is the input, and would be overwritten. Choose another name.")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"The name {path.name} must end in {', '.join(suffixes)}.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")


def write_figure(result: Any, path: Path | None) -> None:
    if path is not None:
        with replacing(path) as draft:
            result.plot().savefig(draft, dpi=150)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def print_json(value: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    print(json.dumps(_plain(value), indent=2))
