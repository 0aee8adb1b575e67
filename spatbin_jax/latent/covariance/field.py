"""The Matérn field: its options, its parameters and its correlations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from spatbin_jax.errors import InputError, Message
from spatbin_jax.geometry.distances import locations
from spatbin_jax.geometry.pairs import PairFinder
from spatbin_jax.inference.lorelogram import bin_pairs, log_cross_ratios
from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.priors import LogNormalPrior, NuggetPrior, Prior, RangePrior, RatioPrior, SdPrior
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.covariance.terms import LARGE_SD, TAIL, Term
from spatbin_jax.latent.layout.units import Inputs, Params
from spatbin_jax.numerics.matern import MAX_SMOOTHNESS, Matern, matern_at, matern_on_host
from spatbin_jax.options import POSITIVE, REAL, SHARE, Domain, check_choice, check_flag

SMOOTHNESS = Domain(f"above 0 and at most {MAX_SMOOTHNESS:g}", lambda value: 0 < value <= MAX_SMOOTHNESS)
_RATIO = Domain("1 or more", lambda value: 1 <= value < np.inf)


# The default prior takes a practical range to be unlikely below the lesser of these.
_SHORT_IN_SPACINGS, _SHORT_IN_DIAMETERS = 5, 1 / 20
DEFAULT_GRID = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0)


def grid_option(given: Any) -> tuple[float, ...] | None:
    """Check the values of smoothness that a profile is to try, and put them in order."""
    if given is None:
        return None
    for value in (values := np.ravel(given).tolist()):
        SMOOTHNESS.check("Each value in smoothness_grid", value)
    if len(set(values)) < 2:
        raise InputError(Message("`smoothness_grid` needs two or more different values. For one, give `smoothness`."))
    return tuple(sorted(map(float, set(values))))


def scaled_distance(params: Params, gaps: Sequence[Any], extent: Any = 0, xp: Any = jnp) -> Any:
    """Distance over range, from the differences along each axis; with zero derivatives where it is zero.

    Between merged cells, the sum of their `extent` is added to the squared distance. That gives nearly the
    correlation of their averages, and keeps the matrix positive definite.
    """
    if "ratio" in params:
        angle = params["angle"] * (np.pi / 180)
        cosine, sine = xp.cos(angle), xp.sin(angle)
        gaps = [cosine * gaps[0] + sine * gaps[1], params["ratio"] * (cosine * gaps[1] - sine * gaps[0]), *gaps[2:]]
        extent = extent * (1 + params["ratio"] ** 2) / 2
    squared = sum(gap * gap for gap in gaps) + extent
    apart = squared > 0
    return xp.where(apart, xp.sqrt(xp.where(apart, squared, 1)), 0) * (1 / params["range"])


def kernel(params: Params, smoothness: float | None, dtype: Any) -> Matern:
    """A smoothness among the parameters takes the place of the stated one."""
    return matern_at(params["smoothness"] if smoothness is None else params.get("smoothness", smoothness), dtype)


def practical_range(smoothness: float) -> float:
    """The distance, in ranges, at which the correlation falls to 0.05."""
    if smoothness == 0.5:
        return float(np.log(20))

    def excess(x: float) -> float:
        log_bessel = np.log(special.kve(smoothness, x)) - x
        return smoothness * np.log(x / 2) + log_bessel + np.log(2 / 0.05) - special.gammaln(smoothness)

    low, high = 0.0 if smoothness < 0.5 else 1.0, 60.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    return high


def _first_reach(sites: Sites) -> float:
    """The distance at which the lorelogram fades, as a first guess at the practical range."""
    first, which = locations(sites.coords)
    share = np.bincount(which, sites.y) / np.bincount(which, sites.trials)
    y = share if len(first) == len(sites) and sites.trials.max() == 1 else 1.0 * (share > share.mean())
    faded = log_cross_ratios(y, bin_pairs(PairFinder(sites.coords[first]), most=400_000)).cutoff
    return max(faded, 3 * sites.scales.spacing)


@dataclass(frozen=True)
class Field(Term):
    """`smoothness` is a number, "estimate" or "profile".

    `size` says how its variance is set: by a parameter "variance"; as what a parameter "nugget" leaves of one; or
    at "one".
    """

    smoothness: float | str = 0.5
    anisotropy: bool = False
    size: Literal["variance", "nugget", "one"] = "variance"
    # The values that "profile" tries. They do not change the compiled code.
    grid: tuple[float, ...] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        check_flag("anisotropy", self.anisotropy)
        if self.grid is not None and self.smoothness != "profile":
            raise InputError(Message("`smoothness_grid` is for smoothness='profile'. Give that too."))
        if isinstance(self.smoothness, str):
            check_choice("If it is not a number, smoothness", self.smoothness, ("estimate", "profile"))
        else:
            SMOOTHNESS.check("smoothness", self.smoothness)

    @property
    def stated(self) -> float | None:
        """The smoothness, unless it is a parameter."""
        return None if isinstance(self.smoothness, str) else float(self.smoothness)

    @property
    def domains(self) -> Mapping[str, Domain]:
        found = {"variance": POSITIVE} if self.size == "variance" else {}
        found |= {"range": POSITIVE} | ({"nugget": SHARE} if self.size == "nugget" else {})
        found |= {"smoothness": SMOOTHNESS} if self.stated is None else {}
        return found | ({"angle": REAL, "ratio": _RATIO} if self.anisotropy else {})

    def parameters(self, sites: Sites, reach: float | None = None) -> tuple[Parameter, ...]:
        """`reach` is a guess at the practical range, if the caller has one."""
        start = (reach or _first_reach(sites)) / practical_range(self.stated or 1.0)
        every = (
            Parameter("variance", 1.0, 1e-4, 1e3, log=True),
            Parameter("range", start, sites.finest_scale / 50, 10 * sites.scales.diameter, log=True),
            # The least nugget keeps the covariance invertible however smooth the field and close the sites.
            Parameter("nugget", 0.4, 1e-6, 1.0),
            Parameter("smoothness", 1.0, 0.1, 10.0, log=True),
            Parameter("angle", 0.0, -90.0, 90.0),
            Parameter("ratio", 1.5, 1.0, 30.0, log=True),
        )
        return tuple(one for one in every if one.name in self.domains)

    def priors(self, sites: Sites, fixed: Params) -> dict[str, Prior]:
        # Dependence over a few spacings cannot be told from noise. Among few sites, those would span the whole region.
        longest = _SHORT_IN_DIAMETERS * sites.scales.diameter
        finest, *coarser = [min(scale / 2, longest) for scale in sites.separate_scales] or [longest]
        short = min(_SHORT_IN_SPACINGS * sites.scales.spacing, finest)
        smoothness = fixed.get("smoothness", self.stated or 1.0)
        every = {
            "variance": SdPrior(LARGE_SD, TAIL),
            "range": RangePrior(short, TAIL, practical=practical_range(smoothness), coarser=tuple(coarser)),
            "nugget": NuggetPrior(LARGE_SD, TAIL),
            "smoothness": LogNormalPrior(0.25, 4.0),
            "ratio": RatioPrior(),
        }
        return {name: prior for name, prior in every.items() if name in self.domains}

    def variance(self, params: Params) -> Any:
        return params["variance"] if self.size == "variance" else 1 - params.get("nugget", 0.0)

    def correlation(self, params: Params, one: Array, other: Array, extent: Any = 0) -> Array:
        """Between two sets of positions."""
        gaps = [a[:, None] - b for a, b in zip(one.T, other.T, strict=True)]
        return kernel(params, self.stated, one.dtype)(scaled_distance(params, gaps, extent))

    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array:
        extent = one["extent"][:, None] + other["extent"] if "extent" in one else 0
        variance = self.variance(params)
        # A nugget of one leaves no variance. This trace of it lets the knots of a tree have a Cholesky factor.
        variance = variance + 1e-20 * (variance == 0)
        return variance * self.correlation(params, one["position"], other["position"], extent)

    def hidden(self, params: Params, at: Inputs) -> Any:
        if "extent" not in at:
            return 0.0
        distance = scaled_distance(params, [0.0, 0.0], 2 * at["extent"])
        return self.variance(params) * (1 - kernel(params, self.stated, distance.dtype)(distance))

    def diagonal(self, params: Params, at: Inputs) -> Any:
        return self.variance(params)

    def reach(self, params: Params) -> float:
        return float(params["range"] * practical_range(params.get("smoothness", self.stated)))

    def correlation_at(self, params: Params, gaps: Any, extent: Any = 0) -> np.ndarray:
        """In NumPy, for differences of position that are given as (axes, ...) in local axes."""
        distance = scaled_distance(params, list(gaps), extent, np)
        return matern_on_host(distance, float(params.get("smoothness", self.stated)))


@dataclass(frozen=True)
class NoField(Field):
    """In the place of the lasting field, for a model that has none."""

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {}

    def parameters(self, sites: Sites, reach: float | None = None) -> tuple[Parameter, ...]:
        return ()

    def priors(self, sites: Sites, fixed: Params) -> dict[str, Prior]:
        return {}

    def variance(self, params: Params) -> Any:
        return 0.0

    def matrix(self, params: Params, one: Inputs, other: Inputs) -> Array:
        return jnp.zeros((len(one["position"]), len(other["position"])), one["position"].dtype)

    def reach(self, params: Params) -> float:
        return 0.0

    def draw(self, params: Params, at: Inputs, count: int, rng: np.random.Generator, quick: bool = False) -> np.ndarray:
        return np.zeros((count, len(at["position"])))
