"""The figures by which Hardouin and Cressie compare Grids, as in their Tables 2 and 3."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from scipy.spatial.distance import cdist

from spatbin_jax.errors import InputError
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.lattice.odds import lag_pairs, log_odds_ratio
from spatbin_jax.models.two_scale.grid import grid_data
from spatbin_jax.models.two_scale.model import TwoScale
from spatbin_jax.models.two_scale.parts import background_params
from spatbin_jax.results.record import FitRecord

_MOST_BACKGROUND = 6000


def expected_loglik(sites: Sites, params: dict[str, Any]) -> float:
    """The expected log-likelihood of the responses and the field together, by Laplace's approximation.

    It is EM's objective, with the expectation taken at the parameters themselves.
    """
    covariance = params["variance"] * np.exp(-cdist(sites.coords, sites.coords) / params["range"])
    precision, fixed, mode = np.linalg.inv(covariance), sites.predictor(params["beta"]), np.zeros(len(sites))
    for _ in range(100):
        chance = special.expit(fixed + mode)
        step = linalg.solve(
            precision + np.diag(chance * (1 - chance)), sites.y - chance - precision @ mode, assume_a="pos"
        )
        mode += step / max(1, np.abs(step).max() / 2)
        if np.abs(step).max() < 1e-8:
            break
    given_field = sites.y @ (fixed + mode) - np.logaddexp(0, fixed + mode).sum()
    # The terms in the field's conditional covariance add up to half the number of sites.
    constant = len(sites) * (1 + np.log(2 * np.pi))
    return float(given_field - (mode @ precision @ mode + np.linalg.slogdet(covariance)[1] + constant) / 2)


def _row(fit: FitRecord) -> tuple[str, dict[str, float]]:
    if not isinstance(fit, FitRecord) or not isinstance(fit.model, TwoScale):
        raise InputError("compare_grids takes fits of TwoScale. For other models, use `compare`.")
    sites, details, params = fit.arrangement.sites, fit.details, fit.estimate.params
    layout = fit.model.layout(sites, fit.estimate.choices)
    (data, cells), background = grid_data(layout, sites.y), sites[~layout.on_grid(layout.lattice.cells.positions)]
    if len(background) > _MOST_BACKGROUND:
        raise InputError(
            f"The expected log-likelihood takes at most {_MOST_BACKGROUND:,} Background sites, and here are "
            f"{len(background):,}. Compare the Grids by `cross_validate`."
        )
    row = {"grid_sites": details["grid_sites"]} | {one.name: params[one.name] for one in fit.estimate.space.spatial}
    row["grid_loglik_per_site"] = details["grid_loglik"] / details["grid_sites"]
    row["expected_loglik"] = expected_loglik(background, background_params(params))
    for name, move in (("x", (1, 0)), ("y", (0, 1))):
        first, second = data.y[lag_pairs(cells, move)]
        row[f"odds_ratio_{name}"] = np.exp(log_odds_ratio(np.bincount(2 * first + second, minlength=4))[0])
    (across, up), (x, y) = details["spacing"], details["origin"]
    return f"{across} by {up} from ({x:.10g}, {y:.10g})" + ", by direction" * fit.model.anisotropy, row


def compare_grids(*fits: FitRecord) -> pd.DataFrame:
    """A row for each `TwoScale` fit, with its estimates and the figures by which its paper compares Grids.

    `grid_loglik_per_site` is the Grid's log pseudolikelihood a site, and `expected_loglik` is EM's objective for the
    Background. The paper's tables leave a constant out of that: to compare with them, add log(2π)/2 for each
    Background site. The odds ratios are between Grid neighbours, along each axis. Different Grids leave different
    sites to the Background, so these figures describe the fits and do not rank them fairly; `cross_validate` does.
    """
    if not fits:
        raise InputError("Give one or more fits of TwoScale.")
    names, rows = zip(*map(_row, fits), strict=True)
    return pd.DataFrame(rows, pd.Index(names, name="grid"))
