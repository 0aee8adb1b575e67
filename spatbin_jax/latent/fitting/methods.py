"""The table of methods: what each takes, and when it is picked for the user."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from spatbin_jax.latent.approximations.engine import Approximation
from spatbin_jax.latent.approximations.ep import EP
from spatbin_jax.latent.approximations.laplace import LAPLACE
from spatbin_jax.latent.fitting.searches import (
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
    needs_sampler: bool = False  # the probit has next to no noise, or the user set the sampler's points
    may_use_laplace: bool = False  # the user named "blocks", with no priors

    @property
    def many_trials(self) -> bool:
        """Whether a typical unit's latent value is nearly normal given its responses, as Laplace's method assumes."""
        return self.typical_trials >= 10 and self.typical_trials * min(self.prevalence, 1 - self.prevalence) >= 2


@dataclass(frozen=True)
class Method:
    approximation: Approximation
    search: Callable[[Task], Found]
    words: str  # follow "log-likelihood" in the summary
    options: tuple[str, ...] = ()  # beyond those of the optimiser
    suits: Callable[[Size], bool] = lambda size: False  # "auto" takes the first row that suits
    dense_up_to: int | None = None  # past this many units "auto" works in blocks; None if it has no block form
    takes_terms: bool = False  # groups, smooths, times and varying coefficients


_BY_LAPLACE = ", by Laplace's approximation"

METHODS = {
    "genz": Method(
        EP, by_sampling, "", ("points",), suits=lambda size: size.needs_sampler and size.trials <= 500 and size.plain
    ),
    "laplace": Method(
        LAPLACE,
        by_laplace,
        _BY_LAPLACE,
        suits=lambda size: size.may_use_laplace and size.link == "logit" and size.many_trials,
        dense_up_to=2000,
        takes_terms=True,
    ),
    "ep": Method(
        EP,
        by_propagation,
        ", by expectation propagation",
        suits=lambda size: True,
        dense_up_to=1200,
        takes_terms=True,
    ),
    "em": Method(LAPLACE, by_em, _BY_LAPLACE, ("accelerate",), dense_up_to=2000),
}

# "blocks" is any row above that has a block form, and takes these options besides that row's.
BLOCK_OPTIONS = ("block_size", "block_neighbors")


def automatic(size: Size, in_blocks: bool) -> str:
    return next(name for name, row in METHODS.items() if row.suits(size) and (row.dense_up_to or not in_blocks))
