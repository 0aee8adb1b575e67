"""The prior of one spatial parameter.

A penalised-complexity prior (Simpson and others 2017) measures how far a value lies from a simpler model, such as one
with no field, and makes that distance exponential. A statement about one tail sets its rate.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from spatbin_jax.wording import measure

CELLS = 4000


class Prior(ABC):
    """Each is stated on an unbounded scale that rises with the parameter. MCMC samples on that scale.

    An estimate is the posterior's mode on those scales, so it never lies at a variance of zero or a nugget of one.
    `xp` is NumPy or `jax.numpy`.
    """

    @abstractmethod
    def unbounded(self, value: Any, xp: Any = np) -> Any: ...

    @abstractmethod
    def natural(self, unbounded: Any, xp: Any = np) -> Any: ...

    @abstractmethod
    def log_density(self, unbounded: Any, xp: Any = np) -> Any:
        """On the unbounded scale, up to a constant."""

    @abstractmethod
    def words(self, name: str, unit: str) -> str:
        """For the parameter of this name. `unit` is that of distances."""

    def cells(self, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Between these values: the middles of cells on the unbounded scale, and the logarithms of their masses."""
        middles = np.interp((np.arange(CELLS) + 0.5) / CELLS, [0, 1], self.unbounded(limits))
        return middles, np.maximum(self.log_density(middles), -1e12)


def _log_exponential(log_distance: Any, probability: float, xp: Any) -> Any:
    """The log-density of the logarithm of an exponential distance that exceeds one with this probability."""
    scaled = log_distance + np.log(-np.log(probability))
    return scaled - xp.exp(scaled)


def _chance(probability: float) -> str:
    return f"a chance of {100 * probability:.3g}%"


def _owner(name: str) -> str:
    """Whose parameter this is: "range" is the field's, and "range[time]" is that of the times."""
    _, bracket, label = name.partition("[")
    return f"for {label.removesuffix(']')}" if bracket else "of the field"


@dataclass(frozen=True)
class SdPrior(Prior):
    """For a variance, whose square root is `above` this value with this probability. It shrinks towards zero."""

    above: float
    probability: float

    def unbounded(self, value: Any, xp: Any = np) -> Any:
        return xp.log(value) / 2

    def natural(self, unbounded: Any, xp: Any = np) -> Any:
        return xp.exp(2 * unbounded)

    def log_density(self, unbounded: Any, xp: Any = np) -> Any:
        return _log_exponential(unbounded - np.log(self.above), self.probability, xp)

    def words(self, name: str, unit: str) -> str:
        return f"{_chance(self.probability)} that the standard deviation {_owner(name)} is above {self.above:.3g}"


@dataclass(frozen=True)
class NuggetPrior(SdPrior):
    """The same for the probit's field, whose standard deviation is measured in those of the noise."""

    def unbounded(self, value: Any, xp: Any = np) -> Any:
        return (xp.log(value) - xp.log1p(-value)) / 2

    def natural(self, unbounded: Any, xp: Any = np) -> Any:
        return 1 / (1 + xp.exp(-2 * unbounded))

    def log_density(self, unbounded: Any, xp: Any = np) -> Any:
        return super().log_density(-unbounded, xp)

    def words(self, name: str, unit: str) -> str:
        return f"{super().words(name, unit)} times the noise's (a nugget below {1 / (1 + self.above**2):.2g})"


@dataclass(frozen=True)
class RangePrior(Prior):
    """For a field in the plane, whose practical range is `below` this with this probability (Fuglstad and others 2019).

    It shrinks towards an endless range, at which the field is a constant. Where the sites are clustered at several
    scales, one such prior would choose among them, so it is an equal mixture of one for each.
    """

    below: float
    probability: float
    practical: float = 1.0  # the practical range at a range of one
    coarser: tuple[float, ...] = ()  # the same as `below`, for each further scale

    def unbounded(self, value: Any, xp: Any = np) -> Any:
        return xp.log(value)

    def natural(self, unbounded: Any, xp: Any = np) -> Any:
        return xp.exp(unbounded)

    def log_density(self, unbounded: Any, xp: Any = np) -> Any:
        shortest = np.log(np.array([self.below, *self.coarser]) / self.practical)
        return reduce(xp.logaddexp, [_log_exponential(one - unbounded, self.probability, xp) for one in shortest])

    def words(self, name: str, unit: str) -> str:
        below, *coarser = (measure(float(f"{one:.3g}"), unit) for one in (self.below, *self.coarser))
        others = f" (or equally {' or '.join(coarser)}, since the sites are clustered)" if coarser else ""
        return f"{_chance(self.probability)} that the practical range {_owner(name)} is below {below}{others}"


@dataclass(frozen=True)
class SharePrior(Prior):
    """For the share of areas' variance that is spatial. It shrinks towards none (Riebler and others 2016).

    It gives a chance of two in three to a share below a half. Its density depends on the graph, so it is kept as a
    polynomial for the logarithm, over a span of the share's logit.
    """

    polynomial: tuple[float, ...]
    span: float

    @classmethod
    def of(cls, shares: np.ndarray, distances: np.ndarray) -> "SharePrior":
        """From each share's distance from a share of zero. The shares run from next to zero to next to one."""
        distances = distances / distances[-1]
        half, rates = np.interp(0.5, shares, distances), np.linspace(-10, 30, 4000)
        rate = np.interp(2 / 3, np.expm1(-rates * half) / np.expm1(-rates), rates)
        logits = np.log(shares / (1 - shares))
        middles = (logits[1:] + logits[:-1]) / 2
        heights = np.log(np.abs(np.diff(np.exp(-rate * distances))) / np.diff(shares))
        return cls(tuple(np.polyfit(middles / middles[-1], heights, 9).tolist()), float(middles[-1]))

    def unbounded(self, value: Any, xp: Any = np) -> Any:
        return xp.log(value) - xp.log1p(-value)

    def natural(self, unbounded: Any, xp: Any = np) -> Any:
        return 1 / (1 + xp.exp(-unbounded))

    def log_density(self, unbounded: Any, xp: Any = np) -> Any:
        of_share = xp.polyval(xp.asarray(self.polynomial), xp.clip(unbounded / self.span, -1, 1))
        return of_share - xp.logaddexp(0, unbounded) - xp.logaddexp(0, -unbounded)

    def words(self, name: str, unit: str) -> str:
        return f"{_chance(2 / 3)} that the spatial share {_owner(name)} is below a half"


def _distance_of(correlation: Any, xp: Any) -> Any:
    """From a pair of independent normals to a pair with this correlation."""
    return xp.sqrt(-xp.log1p(-(correlation**2)))


@dataclass(frozen=True)
class PersistencePrior(Prior):
    """For the correlation across one unit of time. It shrinks that across a typical `gap` towards independence."""

    gap: float
    above: float = 0.9
    probability: float = 0.1

    def unbounded(self, value: Any, xp: Any = np) -> Any:
        return xp.log(_distance_of(value**self.gap, xp))

    def natural(self, unbounded: Any, xp: Any = np) -> Any:
        return (-xp.expm1(-xp.exp(2 * unbounded))) ** (0.5 / self.gap)

    def log_density(self, unbounded: Any, xp: Any = np) -> Any:
        return _log_exponential(unbounded - np.log(_distance_of(self.above, np)), self.probability, xp)

    def words(self, name: str, unit: str) -> str:
        return f"{_chance(self.probability)} that times {self.gap:.3g} apart have a correlation above {self.above:g}"


@dataclass(frozen=True)
class CorrelationPrior(Prior):
    """For a correlation of either sign. It shrinks towards zero.

    An exponential distance would have a sharp point at zero, where a search for the mode would stall. So the point is
    rounded off. The rate leaves a chance of 10% beyond ±0.9.
    """

    rate: float = 1.89
    rounding: float = 0.25

    def unbounded(self, value: Any, xp: Any = np) -> Any:
        return xp.arctanh(value)

    def natural(self, unbounded: Any, xp: Any = np) -> Any:
        return xp.tanh(unbounded)

    def log_density(self, unbounded: Any, xp: Any = np) -> Any:
        # At zero the distance's slope is 0/0. This moves off it by far less than any standard error.
        size = xp.sqrt(unbounded**2 + 1e-8)
        squared_distance = xp.log1p(xp.sinh(size) ** 2)
        log_slope = xp.log(xp.tanh(size)) - xp.log(squared_distance) / 2
        return log_slope - self.rate * xp.sqrt(squared_distance + self.rounding**2)

    def words(self, name: str, unit: str) -> str:
        return f"{_chance(0.1)} that {name} is beyond ±0.9"


@dataclass(frozen=True)
class RatioPrior(Prior):
    """For the ratio of a field's longest range to its shortest. It shrinks towards one."""

    above: float = 5.0
    probability: float = 0.05

    def unbounded(self, value: Any, xp: Any = np) -> Any:
        return xp.log(xp.log(value))

    def natural(self, unbounded: Any, xp: Any = np) -> Any:
        return xp.exp(xp.exp(unbounded))

    def log_density(self, unbounded: Any, xp: Any = np) -> Any:
        return _log_exponential(unbounded - np.log(np.log(self.above)), self.probability, xp)

    def words(self, name: str, unit: str) -> str:
        return f"{_chance(self.probability)} that the {name} is above {self.above:g}"


@dataclass(frozen=True)
class LogNormalPrior(Prior):
    """With a chance of 95% between these ends."""

    lower: float
    upper: float

    def unbounded(self, value: Any, xp: Any = np) -> Any:
        return xp.log(value)

    def natural(self, unbounded: Any, xp: Any = np) -> Any:
        return xp.exp(unbounded)

    def log_density(self, unbounded: Any, xp: Any = np) -> Any:
        centre = np.log(self.lower * self.upper) / 2
        spread = np.log(self.upper / self.lower) / (2 * 1.96)
        return -(((unbounded - centre) / spread) ** 2) / 2

    def words(self, name: str, unit: str) -> str:
        return f"{_chance(0.95)} that the {name} is between {self.lower:g} and {self.upper:g}"


def distribution_in_words(distribution: Any) -> str:
    """Such as "Beta(2, 2)", for a NumPyro distribution."""
    kind, arguments = type(distribution).__name__, []
    if kind.endswith("Distribution") or kind == "Independent":
        # NumPyro's truncated, transformed and folded distributions wrap another, which holds most of the numbers.
        inner = getattr(distribution, "base_dist", None)
        arguments += [] if inner is None else [distribution_in_words(inner)]
        arguments += [type(one).__name__ for one in getattr(distribution, "transforms", ())]
    for name in distribution.arg_constraints:
        arguments.append("/".join(f"{one:.6g}" for one in np.ravel(getattr(distribution, name, np.nan))))
    return f"{kind}({', '.join(arguments)})"


@dataclass(frozen=True)
class NumPyroPrior(Prior):
    distribution: Any

    @property
    def _transform(self) -> Any:
        from numpyro.distributions import biject_to

        return biject_to(self.distribution.support)

    @property
    def _direction(self) -> float:
        """NumPyro's scale falls as the parameter rises where there is only an upper limit."""
        return -1.0 if getattr(self.distribution.support, "lower_bound", None) is None and self._has_upper else 1.0

    @property
    def _has_upper(self) -> bool:
        return hasattr(self.distribution.support, "upper_bound")

    def unbounded(self, value: Any, xp: Any = np) -> Any:
        return self._direction * xp.asarray(self._transform.inv(value))

    def natural(self, unbounded: Any, xp: Any = np) -> Any:
        return xp.asarray(self._transform(self._direction * unbounded))

    def log_density(self, unbounded: Any, xp: Any = np) -> Any:
        position = self._direction * unbounded
        value = self._transform(position)
        with warnings.catch_warnings():
            # Far out on the unbounded scale a value rounds onto the end of its support, where it has no density.
            warnings.filterwarnings("ignore", "Out-of-support values")
            density = self.distribution.log_prob(value)
        return xp.asarray(density + self._transform.log_abs_det_jacobian(position, value))

    def words(self, name: str, unit: str) -> str:
        return f"{name} ~ {distribution_in_words(self.distribution)}"


@dataclass(frozen=True, eq=False)
class CoefficientPrior:
    """A normal prior for the unpenalised coefficients of the orthonormalised design."""

    mean: np.ndarray
    precision: np.ndarray
    words: str


def priors_in_words(priors: Mapping[str, Prior | None], coefficients: str | None, unit: str) -> str:
    """A sentence for the summary. A prior of None is flat, and so are the `coefficients` if there are no words."""
    claims: dict[str, list[str]] = {}  # by the chance that they are given, which is then said once
    for name, prior in priors.items():
        if prior is not None:
            chance, that, claim = prior.words(name, unit).partition(" that ")
            claims.setdefault(chance, []).append(that + claim)
    stated = [
        f"{chance} each{','.join(said[:-1])} and{said[-1]}" if len(said) > 1 else chance + said[0]
        for chance, said in claims.items()
    ]
    flat = [name for name, prior in priors.items() if prior is None]
    if coefficients is None:
        flat.append("the coefficients")
    else:
        stated.append(coefficients)
    if flat:
        stated.append(f"flat for {' and '.join(flat)}")
    return f"Priors: {'; '.join(stated)}."
