"""Checks that the data can determine every coefficient."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from spatbin_jax.data.checks.separation import separating_direction
from spatbin_jax.data.design.triangles import triangle
from spatbin_jax.data.messages import listing, plural, shortened
from spatbin_jax.errors import InputError


def check_estimable(
    X: np.ndarray,
    y: np.ndarray | None,
    trials: np.ndarray,
    response: str | None,
    terms: Sequence[str],
    groups: Mapping[str, pd.Categorical],
) -> None:
    if y is not None and not (y.any() and (y < trials).any()):
        raise InputError(
            f"The response {response!r} is {'yes' if y.any() else 'no'} in every row used. "
            "A fit needs both outcomes: check the column and any filter on the rows."
        )
    if X.shape[1] > len(X):
        raise InputError(
            f"The formula has {X.shape[1]:,} terms but the data have only {plural(len(X), 'usable row')}. "
            "Remove terms, or merge the levels of factors."
        )
    for name, factor in groups.items():
        if len(factor.categories) == 1:
            raise InputError(f"{name!r} has one level, {factor.categories[0]!r}, in the rows used. Remove it.")
        if y is not None:
            _check_levels(name, factor, y, trials)
    if X.shape[1] == 0:
        return
    R = triangle(X)
    _check_rank(R, terms)
    if y is not None:
        _check_overlap(X, R, y > 0, y < trials, terms)


def _check_levels(name: str, factor: pd.Categorical, y: np.ndarray, trials: np.ndarray) -> None:
    size = len(factor.categories)
    successes, total = (np.bincount(factor.codes, weights, size) for weights in (y, trials))
    for pure, outcome in ((successes == 0, "zeros"), (successes == total, "ones")):
        if (pure := pure & (total > 0)).any():
            raise InputError(
                f"The response has only {outcome} where {name!r} is {listing(factor.categories[pure])} "
                f"({plural(int(pure[factor.codes].sum()), 'row')}), so that effect has no finite estimate. "
                "Merge such levels with others, or remove their rows. Or, with the probit or the logit, write "
                f"(1 | {shortened(name)}) in its place, which draws each level towards the rest."
            )


def _check_rank(R: np.ndarray, terms: Sequence[str]) -> None:
    """Judge columns of length 1, so that units do not matter."""
    _check_triangle(R, terms, 1e-12)
    # Without the intercept's row and column, R is that of the centred columns. There a looser limit can
    # catch shares that add up to 1 in single precision, and still pass a year beside its square.
    if terms[0] == "Intercept" and len(terms) > 2:
        _check_triangle(R[1:, 1:], terms[1:], 1e-7)


def _check_triangle(R: np.ndarray, terms: Sequence[str], limit: float) -> None:
    lengths = np.hypot.reduce(R, axis=0)
    if not lengths.all():
        name = terms[int(np.argmin(lengths))]
        raise InputError(f"The term {name!r} is 0 in every row used. Remove it, or merge the levels in it.")
    _, values, vectors = np.linalg.svd(R / lengths)
    if values[-1] >= limit:
        return
    weights = np.abs(vectors[-1])
    involved = [term for term, weight in zip(terms, weights, strict=True) if weight > 1e-7]
    if len(involved) == 2 and involved[0] == "Intercept":
        raise InputError(f"The term {involved[1]!r} is constant in the rows used. Remove it.")
    raise InputError(
        f"The terms {listing(involved, 10)} are collinear: one is a combination of the others. "
        "Remove one; for powers of a covariate far from 0, use poly()."
    )


def _check_overlap(X: np.ndarray, R: np.ndarray, yes: np.ndarray, no: np.ndarray, terms: Sequence[str]) -> None:
    direction = separating_direction(X, R, yes, no)
    if direction is None:
        return
    weights = np.abs(direction) * X.std(axis=0)
    involved = [j for j in range(len(terms)) if weights[j] >= 1e-6 * weights.max()]
    # A separating direction tends to involve many terms. For a clearer message, look for one that separates alone.
    for j in involved:
        ones, zeros = X[yes, j], X[no, j]
        if np.ptp(X[:, j]) > 0 and (ones.min() >= zeros.max() or ones.max() <= zeros.min()):
            involved = [j]
            break
    raise InputError(
        f"The responses are separated by {listing([terms[j] for j in involved], 10)}: beyond some value "
        "they are all the same, so the coefficients have no finite estimate. Remove or coarsen a term."
    )
