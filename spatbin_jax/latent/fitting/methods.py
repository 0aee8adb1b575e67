"""The table of methods: what each takes, when "auto" picks it, and what it falls back on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from spatbin_jax.latent.approximations.engine import Approximation
from spatbin_jax.latent.approximations.ep import EP
from spatbin_jax.latent.approximations.laplace import LAPLACE
from spatbin_jax.latent.fitting.searches import (
    LAPLACE_BREAKS_DOWN,
    NO_LIMIT,
    Found,
    Task,
    by_em,
    by_laplace,
    by_propagation,
    by_sampling,
)


class Size(NamedTuple):
    """What "auto" goes by."""

    link: str
    units: int
    trials: int
    typical_trials: float  # at a unit
    prevalence: float
    plain: bool = True  # with one field and no other term

    @property
    def many_trials(self) -> bool:
        """Whether a typical unit's latent value is nearly normal given its responses, as Laplace's method assumes."""
        return self.typical_trials >= 10 and self.typical_trials * min(self.prevalence, 1 - self.prevalence) >= 2


class Fallback(NamedTuple):
    method: str
    note: str  # says why, at the head of the summary's notes
    only_if_converged: bool = False


@dataclass(frozen=True)
class Method:
    approximation: Approximation
    search: Callable[[Task], Found]
    words: str  # follow "log-likelihood" in the summary
    options: tuple[str, ...] = ()  # beyond those of the optimiser
    suits: Callable[[Size], bool] = lambda size: False  # "auto" takes the first row that suits
    dense_up_to: int | None = None  # past this many units "auto" works in blocks; None if it has no block form
    fallback: Fallback | None = None  # taken if it breaks down, unless the user named it
    takes_terms: bool = False  # groups, smooths, times and varying coefficients


_BY_LAPLACE = ", by Laplace's approximation"

METHODS = {
    "genz": Method(
        EP, by_sampling, "", ("points",), lambda size: size.link == "probit" and size.trials <= 500 and size.plain
    ),
    "laplace": Method(
        LAPLACE,
        by_laplace,
        _BY_LAPLACE,
        suits=lambda size: size.link == "logit" and size.many_trials,
        dense_up_to=2000,
        takes_terms=True,
        fallback=Fallback("ep", f"{LAPLACE_BREAKS_DOWN} So the fit is by expectation propagation."),
    ),
    "ep": Method(
        EP,
        by_propagation,
        ", by expectation propagation",
        suits=lambda size: True,
        dense_up_to=1200,
        takes_terms=True,
        fallback=Fallback("em", f"{NO_LIMIT} So the fit is by EM, whose variance is too low here.", True),
    ),
    "em": Method(LAPLACE, by_em, _BY_LAPLACE, ("accelerate",), dense_up_to=2000),
}

# "blocks" is any row above that has a block form, and takes these options besides that row's.
BLOCK_OPTIONS = ("block_size", "block_neighbors")


def automatic(size: Size, in_blocks: bool) -> str:
    return next(name for name, row in METHODS.items() if row.suits(size) and (row.dense_up_to or not in_blocks))
