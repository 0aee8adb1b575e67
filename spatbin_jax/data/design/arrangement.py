"""From a table's rows to the sites that a model sees, and back."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spatbin_jax.data.design.design import Design
from spatbin_jax.data.design.rows import Rows
from spatbin_jax.data.design.triangles import triangle
from spatbin_jax.geometry.distances import spatial_order
from spatbin_jax.geometry.surfaces import Geometry
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import DETECTION


def as_sites(rows: Rows, design: Design, basis: np.ndarray | None = None) -> Sites:
    y = np.zeros(len(rows.X)) if rows.y is None else rows.y
    X = rows.X if basis is None else rows.X @ basis
    geometry = Geometry.of(design.lonlat)
    inputs = rows.inputs
    if basis is not None and DETECTION in inputs:
        inputs = {**inputs, DETECTION: inputs[DETECTION] @ basis}
    return Sites(y, rows.trials, X, rows.offset, geometry.positions(rows.coords), geometry, inputs, design.unit)


def _orthonormal_basis(X: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """B such that the columns of X @ B are uncorrelated and of unit size, whatever their units."""
    if not X.shape[1]:
        return np.zeros((0, 0))
    upper = triangle(X if np.all(trials == 1) else X * np.sqrt(trials)[:, None]) / np.sqrt(trials.sum())
    return linalg.solve_triangular(upper * np.sign(np.diag(upper))[:, None], np.eye(X.shape[1]))


@dataclass(frozen=True)
class Arrangement:
    """Sites sorted by position, with an orthonormalised design, so that row order and units do not affect a fit."""

    sites: Sites
    order: np.ndarray  # the row of each site, among the rows used
    basis: np.ndarray  # the user's coefficients are basis @ the model's

    def in_row_order(self, values: np.ndarray) -> np.ndarray:
        """Undo the ordering along the last axis."""
        restored = np.empty_like(values)
        restored[..., self.order] = values
        return restored


def arrange(rows: Rows, design: Design) -> Arrangement:
    # Penalised columns stay as they are, since their coefficients must remain independent and of one variance.
    basis, free = np.eye(rows.X.shape[1]), design.unpenalised
    basis[:free, :free] = _orthonormal_basis(rows.X[:, :free], rows.trials)
    if (detection := design.structure.detection) is not None:
        own = slice(detection.start, detection.stop)
        basis[own, own] = _orthonormal_basis(rows.inputs[DETECTION][:, own], rows.trials)
    sites = as_sites(rows, design, basis)
    inputs = (column for values in rows.inputs.values() for column in np.atleast_2d(values.T))
    order = spatial_order(sites.coords, sites.y, sites.trials, sites.offset, *rows.X.T, *inputs)
    return Arrangement(sites[order], order, basis)
