"""What a user may ask of a latent fit, and what the fit then chose."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True)
class LatentOptions:
    accelerate: bool = True
    knots: Any = None
    block_size: int | None = None
    block_neighbors: int | None = None
    block_method: str | None = None
    merge: bool | None = None

    @property
    def ask_for_blocks(self) -> bool:
        return bool(self.block_size or self.block_neighbors or self.block_method or self.merge)


class RowFactors(NamedTuple):
    """By row: the normal factor exp(shift f - precision f²/2) that stands for its responses, and its merged cell."""

    precision: np.ndarray
    shift: np.ndarray
    cells: np.ndarray | None

    def of_rows(self, rows: np.ndarray) -> "RowFactors":
        return RowFactors(self.precision[rows], self.shift[rows], None if self.cells is None else self.cells[rows])


class PenalisedEffects(NamedTuple):
    """The effects of the penalised groups' levels: normal, with a mean that moves with the coefficients."""

    mean: np.ndarray
    slope: np.ndarray  # (effects, coefficients)
    covariance: np.ndarray  # if the coefficients were known


class TreePlan(NamedTuple):
    """With the sites, this settles the tree's cuts and knots."""

    field: dict[str, float]  # the parameters of the field that the knots were chosen for
    precision: float  # of a typical trial's factor
    widths: tuple[int, ...]  # from the root down, the number of a node's own knots


@dataclass(frozen=True)
class LatentChoices:
    """Predictions, folds and profiles keep to these."""

    method: str  # a row of the table of methods; after MCMC or pairs, the one that conditions on the responses
    in_blocks: bool = False
    points: int | None = None  # of the Genz sampler
    knots: np.ndarray | None = None  # at which MCMC sampled the field, in local axes
    neighbours: int = 32  # that a block is given, unless the user says
    factors: RowFactors | None = None  # at the estimate
    penalised_groups: tuple[int, ...] = ()  # their places among the model's terms
    penalised_effects: PenalisedEffects | None = None
    point_effects: PenalisedEffects | None = None  # the same along a first axis, at each point of the mixture
    precision: str = "float64"  # of the work on each block, and on each patch of a prediction
    # A probit that was saved in format 1 or 2 keeps its intervals, which took the nugget to be larger by this much.
    added_noise: float = 0.0
    tree: TreePlan | None = None  # None for a dense fit, and for one in conditional blocks
