"""Transforms that learn from the fitted data, and repeat what they learnt on new data.

Each takes a column and a dict of plain JSON values, which it fills if it is empty.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from spatbin_jax.data.formulas.formulaic_calls import basis_splines, orthogonal_polynomials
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
    _check_size("degree", degree, 20)
    if raw:
        return {k: x**k for k in range(1, degree + 1)}
    if not state and len(np.unique(x)) <= degree:
        raise ValueError("the degree must be less than the number of distinct values")
    return dict(enumerate(orthogonal_polynomials(x, state, degree).T, start=1))


def bs(x: np.ndarray, state: State, df: int | None = None, degree: int = 3, **options: Any) -> Basis:
    _check_size("degree", degree, 20)
    if df is not None:
        _check_size("df", df, 200)
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = _boundary(options.pop("Boundary_knots"))
    if unknown := set(options) - {"knots", "lower_bound", "upper_bound", "extrapolation"}:
        raise ValueError(f"there is no option {unknown.pop()!r}")
    # Refusing would stop a whole map, or a fold of cross-validation, for one value just out of range.
    if state and "extrapolation" not in options:
        warn_of_extrapolation("bs()", x, state["lower_bound"], state["upper_bound"])
    return basis_splines(x, state, df=df, degree=degree, **{"extrapolation": "extend", **options})


def ns(x: np.ndarray, state: State, df: int | None = None, knots: Any = None, **options: Any) -> Basis:
    """Natural cubic splines, which are straight beyond their boundary knots. The basis is R's."""
    from scipy.interpolate import BSpline

    if unknown := set(options) - {"Boundary_knots"}:
        raise ValueError(f"there is no option {unknown.pop()!r}")
    if state:
        warn_of_extrapolation("ns()", x, *state["range"])
    else:
        low, high = _boundary(options["Boundary_knots"]) if options else (float(x.min()), float(x.max()))
        state["knots"] = [low, *_inner_knots(x[(low <= x) & (x <= high)], df, knots), high]
        state["range"] = [min(low, float(x.min())), max(high, float(x.max()))]
        if np.any(np.diff(state["knots"]) <= 0):
            raise ValueError("the knots must differ and lie inside the column's range; lower `df`, or give `knots`")
    low, *inner, high = state["knots"]
    # The first B-spline is left out, since the intercept stands for it.
    splines = BSpline(np.r_[[low] * 4, inner, [high] * 4], np.eye(len(inner) + 4)[:, 1:], 3)
    # These combinations of the rest have no curvature at either boundary.
    natural = np.linalg.qr(splines([low, high], nu=2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, low, high)
    basis = (splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)) @ natural
    return dict(enumerate(basis.T, start=1))


def _inner_knots(x: np.ndarray, df: int | None, knots: Any) -> list[float]:
    if knots is not None:
        given = sorted(map(float, np.ravel(knots)))
        _check_size("df", len(given) + 1, 200)
        if df not in (None, len(given) + 1):
            raise ValueError("give `df` or `knots`, not both")
        return given
    if df is None:
        return []
    _check_size("df", df, 200)
    return np.quantile(x, np.arange(1, df) / df).tolist()


def _boundary(knots: Any) -> tuple[float, float]:
    if np.shape(knots) != (2,):
        raise ValueError("Boundary.knots must be two numbers, as in c(0, 10)")
    return float(min(knots)), float(max(knots))


def warn_of_extrapolation(name: str, x: np.ndarray, low: float, high: float) -> None:
    if outside := np.count_nonzero((x < low) | (x > high)):
        warn(
            f"{name} was fitted from {low:.6g} to {high:.6g}, and is extrapolated for {outside:,} of the "
            "new rows. Treat those predictions with care.",
            DataWarning,
        )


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
    **{function.__name__: function for function in (scale, center, standardize, poly, bs, ns)},
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max")},
    **{f"np.{name}": _summary(getattr(np, name)) for name in ("mean", "median", "min", "max", "std")},
    "sd": _summary(lambda x: np.sqrt(np.sum((x - x.mean()) ** 2) / (len(x) - 1))),
}
