"""Checks on the arrays from which research code builds a likelihood's `data`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.geometry.graphs import Graph
from spatbin_jax.geometry.pairs import Pairs
from spatbin_jax.geometry.surfaces import Geometry
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import SENSITIVITY, SPECIFICITY, TIME, Grouping, Structure, Varying


def regression_arrays(y: Any, X: Any, offset: Any, trials: Any = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(y, X, offset) in X's floating type, as far as JAX's precision allows."""
    X = np.asarray(X)
    X = X.astype(jax.dtypes.canonicalize_dtype(X.dtype if X.dtype == np.float32 else float), copy=False)
    y = np.asarray(y, dtype=X.dtype)
    if X.ndim != 2 or y.shape != X.shape[:1]:
        raise InputError(f"y must be (sites,) and X (sites, terms), but they are {y.shape} and {X.shape}.")
    offset = np.zeros_like(y) if offset is None else np.asarray(offset, dtype=X.dtype)
    if offset.shape != y.shape:
        raise InputError(f"offset must have y's shape {y.shape}, but has {offset.shape}.")
    if not np.all((y >= 0) & (y <= trials) & (y == np.round(y))):
        raise InputError("y must be 0 or 1, or with trials a whole number from 0 to the trials.")
    if not (np.all(np.isfinite(X)) and np.all(np.isfinite(offset))):
        raise InputError("X and offset must be finite. Drop or fill the rows that are not.")
    return y, X, offset


def check_pairs(pairs: Pairs, weights: Any, sites: int) -> tuple[Pairs, np.ndarray | None, np.ndarray]:
    """The pairs and weights as arrays, and the total weight on each site."""
    first, second, distance = (np.asarray(column) for column in pairs)
    if not len(first):
        raise InputError("There are no pairs. Raise max_distance, or use neighbors.")
    if not first.shape == second.shape == distance.shape:
        raise InputError("The pairs' first sites, second sites and distances must have one length.")
    if min(first.min(), second.min()) < 0 or max(first.max(), second.max()) >= sites or np.any(first == second):
        raise InputError(f"Each pair must name two different sites, from 0 to {sites - 1}.")
    if not np.all(distance >= 0):
        raise InputError("The pairs' distances must be zero or more.")
    if weights is not None:
        weights = np.asarray(weights, dtype=float)
        if weights.shape != first.shape or not np.all(np.isfinite(weights) & (weights >= 0)):
            raise InputError("weights must hold one finite, non-negative number for each pair.")
    degree = np.bincount(first, weights, sites) + np.bincount(second, weights, sites)
    return Pairs(first, second, distance), weights, degree


def check_coords(coords: Any, sites: int) -> np.ndarray:
    coords = np.asarray(coords, dtype=float)
    if coords.shape not in ((sites, 2), (sites, 3)) or not np.all(np.isfinite(coords)):
        raise InputError(f"coords must be finite, and ({sites}, 2) or from `positions`, but is {coords.shape}.")
    return coords


def checked_sites(y: Any, X: Any, coords: Any, trials: Any, offset: Any) -> Sites:
    trials = np.ones(np.shape(y)) if trials is None else np.asarray(trials, dtype=float)
    if trials.shape != np.shape(y) or not np.all((trials >= 1) & (trials == np.round(trials))):
        raise InputError("trials must hold one whole number, 1 or more, for each response.")
    y, X, offset = regression_arrays(y, X, offset, trials)
    coords = check_coords(coords, len(y))
    return Sites(y, trials, X, offset, coords, Geometry.of_bare(coords))


def check_better_than_chance(sensitivity: Any, specificity: Any) -> None:
    if (least := float(np.min(np.add(sensitivity, specificity)))) <= 1:
        message = (
            "`sensitivity` and `specificity` add up to {:.3g}. At 1 or less, a positive result is no sign of a true "
            "yes. Give the chances of a right result, such as 0.8 and 0.95, and not the rates of error."
        )
        raise InputError(Message(message, least))


def checked_test(rows: int, sensitivity: Any, specificity: Any) -> dict[str, np.ndarray]:
    """The inputs of a test that errs; none for one that does not."""
    found = {SENSITIVITY: np.asarray(sensitivity, float), SPECIFICITY: np.asarray(specificity, float)}
    for name, values in found.items():
        if values.shape not in ((), (rows,)) or not np.all((values > 0) & (values <= 1)):
            raise InputError(f"{name} must be above 0 and at most 1: one number, or one for each response.")
    check_better_than_chance(*found.values())
    exact = all(np.all(values == 1) for values in found.values())
    return {} if exact else {name: values + np.zeros(rows) for name, values in found.items()}


def checked_graph(rows: int, areas: Any, pairs: Any) -> tuple[Graph, np.ndarray]:
    areas, pairs = np.asarray(areas), np.asarray(pairs)
    if areas.shape != (rows,) or areas.dtype.kind not in "iu" or areas.min() < 0:
        raise InputError("areas must hold each response's area, as a whole number from 0.")
    if pairs.shape[1:] != (2,) or not len(pairs) or pairs.dtype.kind not in "iu" or pairs.min() < 0:
        raise InputError("graph must be a (pairs, 2) array of the numbers of areas that are neighbours.")
    if np.any(pairs[:, 0] == pairs[:, 1]) or len(np.unique(np.sort(pairs), axis=0)) < len(pairs):
        raise InputError("graph must list each pair of neighbours once, and no area as its own neighbour.")
    return Graph(1 + int(max(areas.max(), pairs.max())), pairs), areas.astype(np.int64)


def checked_structure(
    rows: int, groups: Mapping[str, Any], slopes: Mapping[str, Mapping[str, Any]], time: Any, varying: Mapping[str, Any]
) -> tuple[Structure, dict[str, np.ndarray]]:
    """The structure that arrays by name describe, and its inputs."""

    def numbers(name: str, values: Any) -> np.ndarray:
        found = np.asarray(values)
        if found.shape != (rows,) or found.dtype.kind not in "biuf" or not np.all(np.isfinite(found)):
            raise InputError(f"{name!r} must hold one finite number for each response.")
        return found.astype(float)

    if unknown := slopes.keys() - groups.keys():
        raise InputError(f"There are slopes for {', '.join(sorted(unknown))}, but no such groups.")
    inputs, groupings = {} if time is None else {TIME: numbers("time", time)}, []
    for name, labels in groups.items():
        if np.shape(labels) != (rows,):
            raise InputError(f"The group {name!r} must hold one label for each response.")
        levels, codes = np.unique(np.asarray(labels), return_inverse=True)
        grouping = Grouping(name, len(levels), ("Intercept", *slopes.get(name, {})))
        groupings.append(grouping)
        inputs[grouping.codes] = codes
        if grouping.values:
            inputs[grouping.values] = np.column_stack([np.ones(rows), *(numbers(*one) for one in slopes[name].items())])
    fields = {Varying(f"field({name})"): numbers(name, values) for name, values in varying.items()}
    inputs |= {one.values: values for one, values in fields.items()}
    return Structure(tuple(groupings), (), tuple(fields), time is not None), inputs
