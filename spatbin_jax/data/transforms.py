"""Transforms that learn from the fitted data, and repeat what they learnt on new data.

Each takes a column and a dict of plain JSON values, which it fills if it is empty.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from spatbin_jax.errors import DataWarning, warn

State = dict[str, Any]
Basis = dict[Any, np.ndarray]


def scale(x: np.ndarray, state: State, center: Any = True, scale: Any = True, ddof: int = 1) -> np.ndarray:
    if not state:
        state["center"] = float(x.mean() if center is True else center)
        spread = np.sqrt(np.sum((x - state["center"]) ** 2) / (len(x) - ddof))
        state["scale"] = float(spread if scale is True else 1 if scale is False else scale)
        if not state["scale"] > 0:
            raise ValueError("the column is constant")
    return (x - state["center"]) / state["scale"]


def center(x: np.ndarray, state: State) -> np.ndarray:
    return scale(x, state, scale=False)


def standardize(x: np.ndarray, state: State) -> np.ndarray:
    return scale(x, state, ddof=0)


def poly(x: np.ndarray, state: State, degree: int = 1, raw: bool = False) -> Basis:
    from formulaic.transforms import poly as orthogonal

    _check_size("degree", degree, 20)
    if raw:
        return {k: x**k for k in range(1, degree + 1)}
    if not state and len(np.unique(x)) <= degree:
        raise ValueError("the degree must be less than the number of distinct values")
    # formulaic keys its recurrence by integers, which JSON would turn to text.
    learnt = {key: dict(enumerate(values)) for key, values in state.items()}
    basis = np.asarray(orthogonal(x, degree, _state=learnt))
    state.update({key: [float(values[k]) for k in sorted(values)] for key, values in learnt.items()})
    return dict(enumerate(basis.T, start=1))


def bs(x: np.ndarray, state: State, df: int | None = None, degree: int = 3, **options: Any) -> Basis:
    from formulaic.transforms import basis_spline

    _check_size("degree", degree, 20)
    if df is not None:
        _check_size("df", df, 200)
    if unknown := set(options) - {"knots", "lower_bound", "upper_bound", "extrapolation"}:
        raise ValueError(f"there is no option {unknown.pop()!r}")
    # Refusing would stop a whole map, or a fold of cross-validation, for one value just out of range.
    if state and "extrapolation" not in options:
        low, high = state["lower_bound"], state["upper_bound"]
        if outside := np.count_nonzero((x < low) | (x > high)):
            warn(
                f"bs() was fitted from {low:.6g} to {high:.6g}, and is extrapolated for {outside:,} of the "
                "new rows. Treat those predictions with care.",
                DataWarning,
            )
    return dict(basis_spline(x, df=df, degree=degree, _state=state, **{"extrapolation": "extend", **options}))


def _summary(statistic: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray, State], np.float64]:
    def remembered(x: np.ndarray, state: State) -> np.float64:
        if not state:
            state["value"] = float(statistic(x))
        return np.float64(state["value"])

    return remembered


def _check_size(name: str, value: Any, limit: int) -> None:
    if not isinstance(value, int) or not 1 <= value <= limit:
        raise ValueError(f"`{name}` must be a whole number from 1 to {limit}")


STATEFUL: dict[str, Callable[..., Any]] = {
    **{function.__name__: function for function in (scale, center, standardize, poly, bs)},
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    **{f"np.{name}": _summary(getattr(np, name)) for name in ("mean", "median", "min", "max", "std")},
    "sd": _summary(lambda x: np.sqrt(np.sum((x - x.mean()) ** 2) / (len(x) - 1))),
}
