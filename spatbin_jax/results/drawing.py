"""The hook through which results are plotted."""

from functools import singledispatch
from typing import Any


@singledispatch
def draw(result: Any, **options: Any) -> Any:
    """The figure of a result. `plots` registers each kind, so that results need not import it."""
    raise TypeError(f"There is no plot of a {type(result).__name__}.")
