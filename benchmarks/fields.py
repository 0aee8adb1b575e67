"""Simulated surveys for the large-data benchmarks.

`drawn` makes its exponential fields exactly and without the package, so that a fault shared by the package's simulator
and its fits cannot hide. `survey` uses the package's simulator, for benchmarks that only compare one fit with another.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import fft, special
from scipy.spatial.distance import cdist

SLOPE = 0.5
LINKS = ("logit", "probit")
LOGISTIC_SCALE = 1.7  # logistic(1.7 x) is within 0.01 of Φ(x)
MOST_BY_CHOLESKY = 1500


class Setting(NamedTuple):
    """Sites on the unit square, and a field and intercept on the logit's scale."""

    sites: int
    reach: float
    variance: float
    intercept: float
    fine: bool = False

    def resized(self, sites: int) -> "Setting":
        """A fine field stays fine: its range keeps its ratio to the sites' spacing."""
        return self._replace(sites=sites, reach=self.reach * (self.sites / sites) ** 0.5 if self.fine else self.reach)

    def truth(self, link: str) -> dict[str, float]:
        """The probit's coefficients are marginal, and its nugget stands for the logistic noise."""
        if link == "logit":
            return {"Intercept": self.intercept, "a": SLOPE, "variance": self.variance, "range": self.reach}
        spread = (self.variance + LOGISTIC_SCALE**2) ** 0.5
        nugget = (LOGISTIC_SCALE / spread) ** 2
        return {"Intercept": self.intercept / spread, "a": SLOPE / spread, "range": self.reach, "nugget": nugget}


SETTINGS = {
    "fine": Setting(50_000, 0.01, 2.0, -1.0, fine=True),
    "broad": Setting(50_000, 0.15, 0.5, -0.8),
    "rare": Setting(50_000, 0.15, 0.5, -3.5),
}
MILLION = {"fine": Setting(1_000_000, 0.004, 2.0, -1.0, fine=True), "broad": Setting(1_000_000, 0.1, 0.5, -3.0)}


@functools.lru_cache(maxsize=1)
def _embedding(nodes: int, reach: float) -> np.ndarray:
    """Square roots of the covariance's eigenvalues, on a torus that holds the grid.

    A draw is exact only if no eigenvalue is negative, so the torus grows until none is.
    """
    for widths in itertools.count(2):
        side = 2 * fft.next_fast_len(-(-widths * nodes // 2), real=True)
        lags = np.minimum(np.arange(side), side - np.arange(side)) / nodes
        eigenvalues = fft.rfft2(np.exp(np.hypot(lags[:, None], lags) / -reach)).real
        if eigenvalues.min() >= 0:
            break
    return np.sqrt(eigenvalues)


def grid_field(nodes: int, reach: float, rng: np.random.Generator) -> np.ndarray:
    """A field of unit variance on a nodes × nodes grid over the unit square, by circulant embedding."""
    roots = _embedding(nodes, reach)
    noise = rng.standard_normal((len(roots), len(roots)))
    return fft.irfft2(roots * fft.rfft2(noise), noise.shape)[:nodes, :nodes]


def _sites_and_field(sites: int, held: int | None, reach: float, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Coordinates, the sites to fit coming first, and a field of unit variance at them."""
    if held is not None and sites + held <= MOST_BY_CHOLESKY:
        coords = rng.random((sites + held, 2))
        return coords, np.linalg.cholesky(np.exp(cdist(coords, coords) / -reach)) @ rng.standard_normal(len(coords))
    # Most nodes stay empty, so the sites lie nearly as uniform ones would. The largest grids are coarser, for memory.
    cells, step = round(max(sites, held or 0) ** 0.5), 5 if sites <= 200_000 else 3
    nodes = cells * step
    if held is None:
        mapped = np.zeros((nodes, nodes), bool)
        mapped[step // 2 :: step, step // 2 :: step] = True
        chosen = np.concatenate([rng.choice(np.flatnonzero(~mapped), sites, replace=False), np.flatnonzero(mapped)])
    else:
        chosen = rng.choice(nodes**2, sites + held, replace=False)
    rows, columns = np.divmod(chosen, nodes)
    return (np.column_stack([rows, columns]) + 0.5) / nodes, grid_field(nodes, reach, rng)[rows, columns]


@functools.lru_cache(maxsize=1)
def _latent(setting: Setting, held: int | None, seed: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """What the two links share: the sites with their covariate, the logit's predictor, and uniform noise."""
    rng = np.random.default_rng(seed)
    coords, field = _sites_and_field(setting.sites, held, setting.reach, rng)
    table = pd.DataFrame(coords, columns=["x", "y"]).assign(a=rng.standard_normal(len(field)))
    predictor = setting.intercept + SLOPE * table.a.to_numpy() + np.sqrt(setting.variance) * field
    return table, predictor, rng.random(setting.sites)


def drawn(
    setting: Setting, link: str, held: int | None = None, seed: int = 0, with_chances: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Sites to fit, with a covariate `a` and a response `z`; new sites; and the true probabilities at the new ones.

    The new sites are `held` random ones, or else a square map of about as many cells as there are sites to fit.
    """
    table, predictor, noise = _latent(setting, held, seed)
    chance = special.expit(predictor) if link == "logit" else special.ndtr(predictor / LOGISTIC_SCALE)
    sites = setting.sites
    train = table[:sites].assign(z=(noise < chance[:sites]).astype(int))
    train = train.assign(chance=chance[:sites]) if with_chances else train
    return train, table[sites:].reset_index(drop=True), chance[sites:]


def truth_of(link: str, reach: float, prevalence: float, share: float = 0.7) -> dict[str, float]:
    """Nearly the same law for either link. `share` is the field's part of the latent variance."""
    intercept = float(special.ndtri(prevalence) * np.sqrt(1 + SLOPE**2))
    if link == "probit":
        return {"Intercept": intercept, "a": SLOPE, "range": reach, "nugget": 1 - share}
    scale = LOGISTIC_SCALE / np.sqrt(1 - share)
    return {"Intercept": scale * intercept, "a": scale * SLOPE, "variance": share * scale**2, "range": reach}


def model_of(link: str) -> Any:
    import spatbin_jax as sb

    return sb.SpatialProbit() if link == "probit" else sb.SpatialLogit()


def survey(sites: int, link: str, truth: dict[str, float], seed: int = 0) -> pd.DataFrame:
    """Uniform sites, one to a unit of area, with a covariate `a` and a response `z`."""
    import spatbin_jax as sb

    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, np.sqrt(sites), (sites, 2)), columns=["x", "y"])
    table["a"] = rng.normal(size=sites)
    params = {term: truth[term] for term in ("Intercept", "a")}
    spatial = {name: value for name, value in truth.items() if name not in params}
    responses = sb.simulate(
        "~ a", table, coords=("x", "y"), model=model_of(link), params=params, spatial=spatial, seed=seed
    )
    return table.assign(z=responses[0])
