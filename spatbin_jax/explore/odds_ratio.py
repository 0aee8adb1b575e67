"""The spatial odds ratio on a lattice, by lag and direction."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.data import prepare
from spatbin_jax.errors import DataWarning, InputError, warn
from spatbin_jax.explore.lorelogram import response_formula
from spatbin_jax.geometry.lattice import Lattice, find_lattice
from spatbin_jax.geometry.surfaces import Geometry, positions
from spatbin_jax.models.lattice.odds import lag_pairs, without_zeros
from spatbin_jax.models.two_scale.layout import Placement, placements, suggestions
from spatbin_jax.models.two_scale.model import TwoScale
from spatbin_jax.options import check_choice, integer_from
from spatbin_jax.wording import number

DIRECTIONS = {"x": (1, 0), "y": (0, 1), "diagonal": (1, 1), "antidiagonal": (1, -1)}


@dataclass(frozen=True, repr=False, eq=False)
class OddsRatioRecord:
    """`table` has a row for each direction and lag, in cells."""

    table: pd.DataFrame
    lattice: Lattice
    y: np.ndarray | None
    simulations: np.ndarray | None = None

    @property
    def suggestions(self) -> pd.DataFrame:
        """Spacings for `TwoScale`, each at its best origin; the Grid that stands out most from the map is first."""
        return pd.DataFrame(suggestions(self.lattice, self._observed()), columns=Placement._fields)

    def origins(self, spacing: int | tuple[int, int]) -> pd.DataFrame:
        """Each origin of a Grid with this spacing, by the odds ratio between its neighbours, the largest first."""
        x, y = np.broadcast_to(np.asarray(TwoScale(spacing).spacing), 2).tolist()
        found = pd.DataFrame(placements(self.lattice, self._observed(), (x, y)), columns=Placement._fields)
        return found.sort_values("odds_ratio", ascending=False, kind="stable", ignore_index=True)

    def by_site(self, lag: int = 1, direction: str = "x") -> pd.DataFrame:
        """Each site's own measures with the site `lag` cells on in that direction, over the simulations."""
        integer_from(1).check("lag", lag)
        check_choice("direction", direction, list(DIRECTIONS))
        if self.simulations is None or len(self.simulations) < 2:
            raise InputError("One map has a single pair at each site, which makes no table. Give `simulations`.")
        first, second = lag_pairs(self.lattice.cells, (lag * DIRECTIONS[direction][0], lag * DIRECTIONS[direction][1]))
        x, y = (self.lattice.corner + self.lattice.step * self.lattice.cells.positions[first]).T
        return pd.DataFrame({"x": x, "y": y} | _measures(self.simulations[:, first], self.simulations[:, second]))

    def _observed(self) -> np.ndarray:
        if self.y is None:
            raise InputError("The search for a Grid needs one observed map. Name the response.")
        return self.y

    def __repr__(self) -> str:
        wide = self.table.pivot(index="lag", columns="direction", values="odds_ratio")
        wide = wide[[name for name in DIRECTIONS if name in wide]].rename_axis(columns=None).reset_index()
        text = f"Spatial odds ratio\n{wide.to_string(index=False, float_format=number, na_rep='')}"
        if self.y is not None and len(ranked := self.suggestions):
            shown = ranked.head(5).to_string(index=False, float_format=lambda value: f"{round(value, 3):.10g}")
            text += f"\n\nSuggested Grids\n{shown}"
        return text


def _measures(first: np.ndarray, second: np.ndarray) -> dict[str, np.ndarray]:
    """From (maps, pairs) responses. One map pools its pairs; several give each pair its own table."""
    axis = 1 if len(first) == 1 else 0
    kinds = 2 * first + second
    tables = np.stack([np.sum(kinds == kind, axis=axis) for kind in range(4)])
    shares = tables / tables.sum(axis=0)
    # With several maps the pairs' ratios are averaged. Adding 1 to each count in the denominator removes most of the
    # bias that a small table's ratio has, and that averaging would keep.
    (neither, later, earlier, both), extra = (without_zeros(tables), 0) if len(first) == 1 else (tables, 1)
    return {
        "odds_ratio": neither * both / ((later + extra) * (earlier + extra)),
        "covariance": shares[0] * shares[3] - shares[1] * shares[2],
        "relative_risk": both / np.maximum(both + earlier, 1) * (later + neither + extra) / (later + extra),
    }


def odds_ratios_by_lag(
    response: str | None, data: Any, coords: Any, lonlat: bool | None, max_lag: int, simulations: Any
) -> OddsRatioRecord:
    integer_from(1).check("max_lag", max_lag)
    if response is None and simulations is None:
        raise InputError("Name the response's column, or give `simulations`.")
    design, rows = prepare(
        "~ 1" if response is None else response_formula(response), data, coords=coords, lonlat=lonlat
    )
    if rows.trials.max() > 1:
        raise InputError("The odds ratio needs one yes or no a cell, not counts. For presence, write I(count > 0).")
    lattice = find_lattice(positions(rows.coords, design.lonlat), Geometry.of(design.lonlat))
    maps = np.atleast_2d(np.asarray(rows.y if simulations is None else simulations))
    if maps.shape[1:] != (len(rows.coords),) or not np.all((maps == 0) | (maps == 1)):
        raise InputError(f"simulations must be an (n, {len(rows.coords)}) array of 0 and 1, but is {maps.shape}.")
    if len(maps) > 1 and len(maps) * maps.mean() * (1 - maps.mean()) < 4:
        warn(
            f"{len(maps)} simulations are too few for each pair's table, so the ratios are too low. Use more.",
            DataWarning,
        )
    # No two cells are further apart than the lattice is wide.
    max_lag = min(max_lag, int(np.ptp(lattice.cells.positions, axis=0).max()))
    maps, found = maps.astype(np.int8), []
    for direction, (x, y) in DIRECTIONS.items():
        for lag in range(1, max_lag + 1):
            first, second = lag_pairs(lattice.cells, (lag * x, lag * y))
            if len(first):
                found.append(
                    {"direction": direction, "lag": lag, "pairs": len(first)}
                    | {name: one.mean() for name, one in _measures(maps[:, first], maps[:, second]).items()}
                )
    return OddsRatioRecord(pd.DataFrame(found), lattice, rows.y, None if simulations is None else maps)
