"""The libraries of the `geo` extra, which are imported on use."""

import importlib
from typing import Any

from spatbin_jax.errors import InputError


def geo_library(name: str, work: str) -> Any:
    """`work` starts the sentence that says what needs the library."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"{work} needs {name}: pip install 'spatbin-jax[geo]'.") from None
