"""The arrays that a model sees."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.geometry.distances import Scales, scales, separate_scales
from spatbin_jax.geometry.surfaces import Geometry


@dataclass(frozen=True)
class Sites:
    """One row a site. Several rows may share a location."""

    y: np.ndarray  # successes; zeros at sites that are to be predicted or simulated
    trials: np.ndarray
    X: np.ndarray  # (rows, terms)
    offset: np.ndarray
    coords: np.ndarray  # the Cartesian positions of `geometry`
    geometry: Geometry = Geometry.PLANE
    inputs: Mapping[str, np.ndarray] = field(default_factory=dict)  # what else a covariance term depends on, by row
    unit: str = ""  # of distance, if it is known

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> "Sites":
        y, trials, X, offset, coords = (one[rows] for one in (self.y, self.trials, self.X, self.offset, self.coords))
        inputs = {name: one[rows] for name, one in self.inputs.items()}
        return Sites(y, trials, X, offset, coords, self.geometry, inputs, self.unit)

    @cached_property
    def scales(self) -> Scales:
        found = scales(self.coords)
        if found.diameter == 0:
            raise InputError(
                Message("All rows are at one location, so there is no spatial dependence to fit. Check `coords`.")
            )
        return found

    @cached_property
    def separate_scales(self) -> list[float]:
        return separate_scales(self.coords)

    @property
    def finest_scale(self) -> float:
        return min([self.scales.spacing, *self.separate_scales])

    def predictor(self, beta: np.ndarray) -> np.ndarray:
        return self.X @ beta + self.offset

    def one_trial_each(self) -> "Sites":
        """The same data with a 0/1 row for each trial."""
        if np.all(self.trials == 1):
            return self
        counts = self.trials.astype(int)
        rows = np.repeat(np.arange(len(self)), counts)
        place = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        y = (place >= (self.trials - self.y)[rows]).astype(float)
        return replace(self[rows], y=y, trials=np.ones(len(rows)))

    def sum_trials(self, outcomes: np.ndarray) -> np.ndarray:
        """Successes in each row, from (sets, trials) outcomes for the rows of `one_trial_each`."""
        running = np.cumsum(np.pad(outcomes, ((0, 0), (1, 0))), axis=1)
        return np.diff(running[:, np.r_[0, np.cumsum(self.trials.astype(int))]], axis=1)
