"""Optimiser steps in whitened coordinates: L-BFGS, or the user's own optimiser."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.objective import Objective


class Point(NamedTuple):
    angle: np.ndarray
    value: float
    gradient: np.ndarray  # in the parameters


class Chart(NamedTuple):
    """Coordinates x about a point, angle = origin + axes @ x, in which the curvature is near the identity."""

    box: Box
    origin: np.ndarray
    axes: np.ndarray

    def evaluate(self, objective: Objective, x: np.ndarray) -> Point:
        angle = self.origin + self.axes @ x
        return Point(angle, *objective(self.box.point(angle)))

    def uphill(self, point: Point) -> np.ndarray:
        return self.axes.T @ np.where(self.box.free, point.gradient * self.box.slope(point.angle), 0)


class Lbfgs:
    """The inverse curvature that the latest steps imply, starting from the identity or from a given one."""

    def __init__(self, memory: int = 15) -> None:
        self.pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=memory)
        self.last: tuple[np.ndarray, np.ndarray] | None = None

    def direction(self, x: np.ndarray, uphill: np.ndarray, inverse: np.ndarray | None = None) -> np.ndarray:
        """Take in the gradient at a new point, and give the step from there, by the two-loop recursion."""
        if self.last is not None:
            step, fall = x - self.last[0], self.last[1] - uphill
            curvature = float(step @ fall)
            # A step of negative curvature can turn later directions downhill. Callers that give `inverse` have no
            # line search to recover from that, so for them the step is not remembered.
            usable = curvature != 0 if inverse is None else curvature > 0
            self.pairs.append((step, fall, 1 / curvature if usable else 0.0))
        self.last = x, uphill
        direction, shares = uphill, []
        for step, fall, weight in reversed(self.pairs):
            shares.append(weight * (step @ direction))
            direction = direction - shares[-1] * fall
        direction = direction if inverse is None else inverse @ direction
        for step, fall, weight in self.pairs:
            direction = direction + (shares.pop() - weight * (fall @ direction)) * step
        return direction


def lbfgs_steps(objective: Objective, chart: Chart, point: Point) -> Iterator[Point]:
    """Climb until no step helps.

    The line search runs on the host, so that the likelihood is compiled once, not again inside the
    search, and every trial point warms the next.
    """
    x = np.zeros(chart.axes.shape[1])
    memory = Lbfgs()
    while True:
        found = _line_search(objective, chart, x, memory.direction(x, chart.uphill(point)), point)
        if found is None:
            return
        x, point = found
        yield point


def _line_search(
    objective: Objective, chart: Chart, x: np.ndarray, direction: np.ndarray, start: Point
) -> tuple[np.ndarray, Point] | None:
    """A step that meets Wolfe's conditions, or failing that any step that gains."""
    rise = float(chart.uphill(start) @ direction)
    if not rise > 0:
        return None
    # Half a radian is a fair share of a bounded parameter's whole range.
    turn = np.abs(chart.axes @ direction)[chart.box.bounded].max(initial=1e-12)
    short, long, best = 0.0, np.inf, None
    length = min(1.0, 0.5 / turn)
    for _ in range(25):
        point = chart.evaluate(objective, x + length * direction)
        gain, slope = point.value - start.value, float(chart.uphill(point) @ direction)
        # Next to the maximum the gain is lost in rounding, and the slope is the better witness.
        rounding = objective.precision.rounding * abs(start.value)
        level = abs(gain) < rounding and abs(slope) < 0.9 * rise
        if np.isfinite(slope) and (gain >= 1e-4 * length * rise or level):
            best = x + length * direction, point
            if slope < 0.9 * rise or length * turn >= 0.499:
                break
            short = length
            length = min(3 * length, 0.5 / turn) if np.isinf(long) else (short + long) / 2
        elif slope >= 0.9 * rise and length * rise < rounding and np.isfinite(long):
            break  # the gain from any shorter step would be lost in rounding too
        else:
            long = length
            peak = rise * length / (2 * (rise * length - gain)) if np.isfinite(gain) and not short else 0.3
            length = short + (long - short) * float(np.clip(peak, 0.1, 0.5))
    return best


def optax_steps(optimizer: Any, objective: Objective, chart: Chart, point: Point) -> Iterator[Point]:
    """Steps of the user's optimiser, which may bring a line search of its own."""
    # Importing optax is slow, and only its users need it.
    from spatbin_jax.inference.optimisers import Descent

    loglik = objective.traceable()[0]

    def loss(x: Any, arguments: Any) -> Any:
        return -loglik(chart.box.point(chart.origin + jnp.dot(chart.axes, x), jnp), *arguments)[0]

    descent = Descent(optimizer, loss, jnp.zeros(chart.axes.shape[1]), objective.traceable()[1])
    update, progress = jax.jit(descent.update), descent.first
    while True:
        progress = update(progress, np.float64(-point.value), -chart.uphill(point), objective.traceable()[1])
        point = chart.evaluate(objective, np.asarray(descent.point(progress)))
        if not np.isfinite(point.value):
            return
        yield point
