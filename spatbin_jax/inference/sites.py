"""The arrays that a model sees."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.distances import Scales, scales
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

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Any) -> "Sites":
        return Sites(self.y[rows], self.trials[rows], self.X[rows], self.offset[rows], self.coords[rows], self.geometry)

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


def site_scales(sites: Sites) -> Scales:
    found = scales(sites.coords)
    if found.diameter == 0:
        raise InputError("All rows are at one location, so there is no spatial dependence to fit. Check `coords`.")
    return found
