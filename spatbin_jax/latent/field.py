"""The Matérn field: its options, its parameters and its correlations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, special
from scipy.linalg import solve_triangular

from spatbin_jax.geometry.blocks import conditional_blocks
from spatbin_jax.geometry.distances import Scales, locations
from spatbin_jax.geometry.pairs import PairFinder
from spatbin_jax.geometry.surfaces import Geometry
from spatbin_jax.inference.lorelogram import bin_pairs, log_cross_ratios
from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.sites import Sites
from spatbin_jax.numerics.matern import MAX_SMOOTHNESS, Matern, matern_at
from spatbin_jax.options import REAL, Domain, check_choice, check_flag
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.compiling import blas_threads_for
from spatbin_jax.runtime.devices import bucket

_DRAWN_WHOLE, _DRAWN_BLOCK, _DRAWN_GIVEN = 4000, 64, 128

SMOOTHNESS = Domain(f"above 0 and at most {MAX_SMOOTHNESS:g}", lambda value: 0 < value <= MAX_SMOOTHNESS)
_RATIO = Domain("1 or more", lambda value: 1 <= value < np.inf)


def scaled_distance(params: Mapping[str, Any], gaps: Sequence[Array]) -> Array:
    """Distance over range, from the differences along each axis; with zero derivatives where it is zero."""
    if "ratio" in params:
        angle = params["angle"] * (np.pi / 180)
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        gaps = [cosine * gaps[0] + sine * gaps[1], params["ratio"] * (cosine * gaps[1] - sine * gaps[0]), *gaps[2:]]
    squared = sum(gap * gap for gap in gaps)
    apart = squared > 0
    return jnp.where(apart, jnp.sqrt(jnp.where(apart, squared, 1)), 0) * (1 / params["range"])


def kernel(params: Mapping[str, Any], smoothness: float | None, dtype: Any) -> Matern:
    """A smoothness among the parameters takes the place of the stated one."""
    return matern_at(params.get("smoothness", smoothness), dtype)


def correlation(params: Mapping[str, Any], matern: Matern, one: Array, other: Array) -> Array:
    return matern(scaled_distance(params, [a[:, None] - b for a, b in zip(one.T, other.T, strict=True)]))


@partial(jax.jit, static_argnums=0)
def _correlation_at(smoothness: float | None, params: Mapping[str, Any], gaps: Array) -> Array:
    return kernel(params, smoothness, gaps.dtype)(scaled_distance(params, list(gaps)))


def practical_range(smoothness: float) -> float:
    """The distance, in ranges, at which the correlation falls to 0.05."""

    def excess(x: float) -> float:
        log_bessel = np.log(special.kve(smoothness, x)) - x
        return smoothness * np.log(x / 2) + log_bessel + np.log(2 / 0.05) - special.gammaln(smoothness)

    return float(optimize.brentq(excess, 1e-300 if smoothness < 0.5 else 1, 60))


@dataclass(frozen=True)
class Field:
    smoothness: float | str
    anisotropy: bool

    def check(self) -> None:
        check_flag("anisotropy", self.anisotropy)
        if isinstance(self.smoothness, str):
            check_choice("If it is not a number, smoothness", self.smoothness, ("estimate", "profile"))
        else:
            SMOOTHNESS.check("smoothness", self.smoothness)

    @property
    def stated(self) -> float | None:
        """The smoothness, unless it is a parameter."""
        return None if isinstance(self.smoothness, str) else float(self.smoothness)

    @property
    def domains(self) -> dict[str, Domain]:
        """Of the parameters beyond the range."""
        free = {"smoothness": SMOOTHNESS} if self.stated is None else {}
        return free | ({"angle": REAL, "ratio": _RATIO} if self.anisotropy else {})

    def parameters(self, sites: Sites, scales: Scales, ranges: list[float]) -> tuple[Parameter, ...]:
        """The range, then the rest. The lorelogram suggests where to start."""
        first, which = locations(sites.coords)
        share = np.bincount(which, sites.y) / np.bincount(which, sites.trials)
        y = share if len(first) == len(sites) and sites.trials.max() == 1 else 1.0 * (share > share.mean())
        faded = log_cross_ratios(y, bin_pairs(PairFinder(sites.coords[first]), most=400_000)).cutoff
        start = max(faded, 3 * scales.spacing) / practical_range(self.stated or 1.0)
        found = [Parameter("range", start, min([scales.spacing, *ranges]) / 50, 10 * scales.diameter, log=True)]
        if self.stated is None:
            found.append(Parameter("smoothness", 1.0, 0.1, 10.0, log=True))
        if self.anisotropy:
            found += [Parameter("angle", 0.0, -90.0, 90.0), Parameter("ratio", 1.5, 1.0, 30.0, log=True)]
        return tuple(found)

    def practical_range(self, params: Mapping[str, Any]) -> float:
        return float(params["range"] * practical_range(params.get("smoothness", self.stated)))

    def correlation_at(self, params: Mapping[str, Any], gaps: np.ndarray) -> np.ndarray:
        """For differences of position, given as (axes, ...) in local axes."""
        spatial = {name: np.float64(value) for name, value in params.items() if name != "beta"}
        flat = gaps.reshape(len(gaps), -1)
        padded = np.pad(flat, ((0, 0), (0, bucket(flat.shape[1]) - flat.shape[1])))
        return np.asarray(_correlation_at(self.stated, spatial, padded))[: flat.shape[1]].reshape(gaps.shape[1:])

    def draw(self, params: Mapping[str, Any], coords: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, rows) values of the field with unit variance."""
        first, which = locations(coords)
        if len(first) > _DRAWN_WHOLE:
            return self._draw_in_blocks(params, Geometry.of_bare(coords).local_axes(coords[first], coords), count, rng)[
                :, which
            ]
        axes = Geometry.of_bare(coords).local_axes(coords[first], coords).T
        bands = np.array_split(axes, 1 + len(first) ** 2 // 4_000_000, axis=1)
        matrix = np.concatenate([self.correlation_at(params, band[:, :, None] - axes[:, None]) for band in bands])
        try:
            factor = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            # A smooth field at close sites is singular to rounding, and still has this square root.
            values, vectors = np.linalg.eigh(matrix)
            factor = vectors * np.sqrt(np.maximum(values, 0))
        return (rng.standard_normal((count, len(first))) @ factor.T)[:, which]

    def _draw_in_blocks(
        self, params: Mapping[str, Any], coords: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Each block given the nearest sites drawn before it, in linear time."""
        own, near = conditional_blocks(coords, _DRAWN_BLOCK, _DRAWN_GIVEN)
        field, batch = np.zeros((len(coords), count)), 16
        for start in range(0, len(own), batch):
            progress.report(f"Simulating: block {start:,} of {len(own):,}")
            rows = np.minimum(np.arange(start, start + batch), len(own) - 1)
            places = np.hstack([near[rows], own[rows]])
            axes = np.moveaxis(coords[places], 2, 0)
            matrices = self.correlation_at(params, axes[..., None] - axes[..., None, :])
            with blas_threads_for(places.shape[1]):
                for row, sites, matrix in zip(range(start, len(own)), places, matrices, strict=False):
                    given, drawn, real = near[row][near[row] >= 0], own[row][own[row] >= 0], sites >= 0
                    # A share of 1e-10 of the variance is independent, or a smooth field would be singular.
                    factor = np.linalg.cholesky(matrix[real][:, real] + 1e-10 * np.eye(real.sum()))
                    known = solve_triangular(
                        factor[: len(given), : len(given)], field[given], lower=True, check_finite=False
                    )
                    field[drawn] = factor[len(given) :] @ np.vstack([known, rng.standard_normal((len(drawn), count))])
        return field.T


def aimed(space: Space, start: np.ndarray, value_at: Callable[[np.ndarray], float]) -> tuple[Space, np.ndarray]:
    """Centre the search for a free angle on the best of four directions, since an angle has no natural ends."""
    if not any(one.name == "angle" and not one.fixed for one in space.spatial):
        return space, start
    index = space.index("angle")
    starts = [np.where(np.arange(len(start)) == index, angle, start) for angle in (0.0, 45.0, 90.0, 135.0)]
    best = max(starts, key=lambda theta: np.nan_to_num(value_at(theta), nan=-np.inf))
    around = Parameter("angle", best[index], best[index] - 90, best[index] + 90)
    return replace(space, spatial=tuple(around if one.name == "angle" else one for one in space.spatial)), best
