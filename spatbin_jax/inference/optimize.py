"""Maximising a log-likelihood, with a convergence test that does not depend on units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.objective import Objective
from spatbin_jax.inference.steps import Chart, Point, lbfgs_steps, optax_steps
from spatbin_jax.runtime import progress

MAX_STEPS = 500

# L-BFGS takes at most this many steps before the curvature is measured again.
ROUND = 40

# Squared distances to the maximum, in standard errors: what is asked for, and what will do when no step can gain.
TOLERANCE, STALLED_WITHIN = 1e-8, 1e-4

# Curvature that is added along bounded coordinates, which the data may leave flat: enough to keep steps
# short when choosing coordinates, and next to none when testing for convergence.
STEADY, SLIGHT = 1.0, 1e-2


class UndefinedAtStart(InputError):
    """A caller that knows of a safer start may try again from there."""


@dataclass(frozen=True)
class Optimum:
    theta: np.ndarray
    value: float
    gradient: np.ndarray
    information: np.ndarray  # minus the Hessian
    steps: int
    failure: str | None  # why it did not converge, with the remedy


def whitening(curvature: Any, xp: Any = np) -> tuple[Any, Any]:
    """Axes along which the curvature's magnitude is one, and whether it is that of a maximum."""
    scale = xp.sqrt(xp.abs(xp.diag(curvature)))
    scale = xp.where(scale == 0, 1, scale)
    values, vectors = xp.linalg.eigh(curvature / xp.outer(scale, scale))
    return vectors / xp.sqrt(xp.maximum(xp.abs(values), 1e-10)) / scale[:, None], xp.all(values > 0)


def _chart(box: Box, point: Point, information: np.ndarray, added: float) -> tuple[Chart, bool]:
    curvature = box.information(point.angle, point.gradient, information) + np.diag(added * box.bounded[box.free])
    axes = np.zeros((len(box.free), len(curvature)))
    axes[box.free], peaked = whitening(curvature)
    return Chart(box, point.angle, axes), bool(peaked)


def _decrement(chart: Chart, point: Point) -> float:
    """Twice the gain that a Newton step promises: a squared distance to the maximum, in standard errors."""
    return float(np.sum(chart.uphill(point) ** 2))


def maximise(
    objective: Objective,
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    *,
    optimizer: Any = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    information: np.ndarray | None = None,
    abandon: Callable[[np.ndarray], bool] = lambda theta: False,
) -> Optimum:
    """Climb from `start` until the Newton decrement, by the true Hessian, is below `tolerance`.

    `information` is a guess at the curvature, which saves computing it at the start. A step to a point to
    `abandon` ends the climb at once, with only such a guess.
    """
    box, tolerance = Box(*bounds), max(tolerance, objective.precision.tolerance)
    progress.report("Compiling")
    angle = box.angle(start)
    point = Point(angle, *objective(box.point(angle)))
    if not np.isfinite(point.value) or not np.all(np.isfinite(point.gradient[box.free])):
        raise UndefinedAtStart(
            Message(
                "The likelihood is zero or undefined at the starting values. Check the values in `fixed`, look for "
                "extreme offsets or covariates, and give a smooth field a nugget."
            )
        )
    if information is None:
        information = objective.rough_information(box.point(angle), point.gradient, box.free)
    steps, guessed, stalled = 0, information is not None, False
    while True:
        theta = box.point(point.angle)
        if not guessed:
            information = objective.information(theta, point.gradient, box.free)
        assert information is not None
        if not np.all(np.isfinite(information[np.ix_(box.free, box.free)])):
            failure: str | None = "The curvature of the likelihood is not finite. Hold a parameter with `fixed`."
            break
        strict, peaked = _chart(box, point, information, SLIGHT)
        distance = _decrement(strict, point)
        if not guessed and (distance < tolerance or stalled or steps >= max_steps):
            failure = _diagnose(distance, tolerance, peaked, steps, max_steps)
            break
        chart, before = _chart(box, point, information, STEADY)[0], steps
        if optimizer is None:
            climb = islice(lbfgs_steps(objective, chart, point), ROUND)
        else:
            climb = optax_steps(optimizer, objective, chart, point)  # type: ignore[assignment]
        aim = min(tolerance, _decrement(chart, point) * 0.3) / objective.caution
        for point in islice(climb, max_steps - steps):
            steps += 1
            progress.report(f"Optimising: step {steps}, objective {point.value:,.3f}")
            if abandon(theta := box.point(point.angle)):
                rough = objective.rough_information(theta, point.gradient, box.free)
                guess = information if rough is None else rough
                return Optimum(theta, point.value, point.gradient, guess, steps, "Abandoned.")
            if _decrement(chart, point) < aim:
                break
        guessed, stalled = False, steps == before
    return Optimum(theta, point.value, point.gradient, information, steps, failure)


def one_step_on(optimum: Optimum, bounds: tuple[np.ndarray, np.ndarray]) -> Optimum:
    """After one more Newton step, with the value and gradient that the curvature predicts there."""
    box = Box(*bounds)
    point = Point(box.angle(optimum.theta, inset=0), optimum.value, optimum.gradient)
    chart = _chart(box, point, optimum.information, STEADY)[0]
    uphill = chart.uphill(point)
    theta = np.where(box.free, box.point(point.angle + chart.axes @ uphill), optimum.theta)
    gradient = optimum.gradient - optimum.information @ (theta - optimum.theta)
    return replace(optimum, theta=theta, value=optimum.value + uphill @ uphill / 2, gradient=gradient)


def _diagnose(distance: float, tolerance: float, peaked: bool, steps: int, max_steps: int) -> str | None:
    if distance >= tolerance and steps >= max_steps:
        return f"No convergence after {steps} steps. Raise `max_steps`, or use the default optimiser."
    if distance >= max(tolerance, STALLED_WITHIN):
        return (
            "The optimiser stalled short of a maximum. Hold a spatial parameter with `fixed`, "
            "or drop terms that nearly separate the responses."
        )
    if not peaked:
        return "The likelihood has no single peak here. Hold a spatial parameter with `fixed`, or drop a term."
    return None


def steady_axes(box: Box, angle: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Directions in the angles along which this curvature is about one."""
    return _chart(box, Point(angle, np.nan, np.zeros_like(angle)), information, STEADY)[0].axes
