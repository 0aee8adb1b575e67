"""Fixed points by Anderson's acceleration, differentiated implicitly."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from spatbin_jax.numerics.lapack import cholesky, solve_factored

_MEMORY, _LEAST_DAMPING = 6, 0.1


class Step(NamedTuple):
    proposal: Array
    scale: Array  # multiplies proposal - x, to give a residual free of units
    extra: Any  # whatever else was computed at x


class Solution(NamedTuple):
    x: Array
    extra: Any
    residual: Array
    following: Array  # one step on from x, which is the better start for a similar problem


def iterate(step: Callable[[Array], Step], start: Array, tolerance: Any, most: int, damping: Any) -> Solution:
    """Iterate until no scaled residual passes `tolerance`, or `most` times. Not for differentiating."""
    # The step is needed first for its results' shapes, and then in the loop. This way it is traced once.
    step = jax.jit(step)

    def advance(state: Any) -> Any:
        count, x, points, changes, known, last_norm, damping, _ = state
        proposal, scale, extra = step(x)
        change, scale = (proposal - x).ravel(), scale.ravel()
        scaled = change * scale
        norm = scaled @ scaled
        # Far from the solution, and after a step that lost ground, the history misleads.
        known = jnp.where((norm > last_norm) | (jnp.abs(scaled).max() > 2), 0, known)
        # Strongly correlated sites all answer to one error at once, and overshoot together.
        damping = jnp.where(norm > last_norm, jnp.maximum(0.7 * damping, _LEAST_DAMPING), damping)
        used = (jnp.arange(_MEMORY) < known)[:, None]
        moved, turned = jnp.where(used, x.ravel() - points, 0), jnp.where(used, change - changes, 0)
        gram = (turned * scale) @ (turned * scale).T
        ridge = 100 * jnp.finfo(x.dtype).eps * jnp.diag(gram) + (jnp.diag(gram) == 0)
        mix = solve_factored(cholesky(gram + jnp.diag(ridge)), (turned * scale) @ scaled)
        following = x + (damping * change - mix @ (moved + damping * turned)).reshape(x.shape)
        points, changes = (
            jnp.concatenate([new.ravel()[None], old[:-1]]) for new, old in ((x, points), (change, changes))
        )
        return (
            count + 1,
            following,
            points,
            changes,
            known + 1,
            norm,
            damping,
            Solution(x, extra, jnp.abs(scaled).max(), following),
        )

    history, far = jnp.zeros((_MEMORY, start.size), start.dtype), jnp.array(jnp.inf, start.dtype)
    extra = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, start).extra)
    state = (
        0,
        start,
        history,
        history,
        jnp.zeros((), int),
        far,
        jnp.asarray(damping, start.dtype),
        Solution(start, extra, far, start),
    )
    return lax.while_loop(lambda state: (state[-1].residual > tolerance) & (state[0] < most), advance, state)[-1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(step: Callable[[Array, Any], Step], x: Array, extra: Any, inputs: Any) -> tuple[Array, Any]:
    """Give a fixed point `x` of `step(x, inputs)`, and its `extra`, their derivatives in `inputs`."""
    return x, extra


@implicit.defjvp
def _implicit_jvp(step: Callable[[Array, Any], Step], primals: Any, tangents: Any) -> Any:
    inputs, change = primals[2], tangents[2]
    x, extra = implicit(step, *primals)
    push = jax.jvp(lambda inputs: step(x, inputs).proposal, (inputs,), (change,))[1]
    slope = jax.linearize(lambda x: step(x, inputs).proposal, x)[1]
    tolerance = float(jnp.finfo(x.dtype).eps) ** 0.6

    def solve(operator: Callable[[Array], Array], right: Array) -> Array:
        return gmres(operator, right, tol=tolerance, restart=30, maxiter=10, solve_method="incremental")[0]

    moved = lax.custom_linear_solve(lambda v: v - slope(v), push, solve, solve)
    return (x, extra), (
        moved,
        jax.jvp(lambda x, inputs: step(x, inputs).extra, (x, inputs), (moved, change))[1],
    )


class Accelerator:
    """The same acceleration in NumPy, for an iteration whose steps are called from the host."""

    def __init__(self) -> None:
        self.history: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.gram = np.zeros((0, 0))
        self.damping = 1.0

    def retreat(self) -> np.ndarray | None:
        """After a point that had no next step: a shorter step from the one before, or None if none is left to try."""
        if not self.history or self.damping <= _LEAST_DAMPING:
            return None
        self.damping = max(self.damping / 2, _LEAST_DAMPING)
        before, ahead, _ = self.history[0]
        return before + self.damping * (ahead - before)

    def following(self, x: np.ndarray, proposal: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """`residual` is proposal - x, scaled to be free of units."""
        residual = residual.ravel().astype(float, copy=False)
        norm, kept = residual @ residual, _MEMORY - 1
        if self.history and norm > self.gram[0, 0]:
            self.damping = max(0.7 * self.damping, _LEAST_DAMPING)
            kept = 0
        self.history = [(x, proposal, residual), *self.history[:kept]]
        count = len(self.history)
        self.gram = np.pad(self.gram[: count - 1, : count - 1], (1, 0))
        self.gram[0] = self.gram[:, 0] = [residual @ earlier for _, _, earlier in self.history]
        # The mixture of the steps so far whose residual is least.
        shares = np.linalg.solve(self.gram + np.diag(1e-6 * np.diag(self.gram) + 1e-300), np.ones(count))
        total = np.zeros_like(x)
        for share, (before, ahead, _) in zip(shares / shares.sum(), self.history, strict=True):
            total += float(share) * (ahead if self.damping == 1 else before + self.damping * (ahead - before))
        return total
