"""Simulated surveys with groups, smooths, times and varying coefficients, drawn without the package.

Every survey has a covariate `a`, a response `z` and a lasting exponential field on the unit square. Each kind of term
adds columns to the table and a part to the predictor, which is on the logit's scale.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from fields import LOGISTIC_SCALE, SLOPE, grid_field
from scipy import special
from scipy.spatial import KDTree

INTERCEPT, VARIANCE = -0.5, 1.0
UNEVEN_YEARS = (2010, 2011, 2013, 2014, 2017, 2019)


@dataclass
class Survey:
    """A table as it is built, with the truth behind it. Its first `rows` rows are to be fitted, and the rest mapped."""

    table: pd.DataFrame
    rows: int
    reach: float
    nodes: int  # a side of the grid on which the sites lie and the fields are drawn
    rng: np.random.Generator
    predictor: Any = 0.0
    terms: list[str] = field(default_factory=lambda: ["a"])
    temporal: str | None = None
    truth: dict[str, float] = field(default_factory=dict)
    levels: dict[str, pd.DataFrame] = field(default_factory=dict)  # by grouping: a row a level, a column an effect
    curve: Callable[[np.ndarray], np.ndarray] | None = None
    slope: np.ndarray | None = None  # at each row, if it varies over space

    @property
    def formula(self) -> str:
        return "z ~ " + " + ".join(self.terms)

    @property
    def train(self) -> pd.DataFrame:
        return self.table[: self.rows]

    def draw_field(self, variance: float, reach: float) -> np.ndarray:
        cells = (self.table[["x", "y"]].to_numpy() * self.nodes).astype(int)
        return np.sqrt(variance) * grid_field(self.nodes, reach, self.rng)[cells[:, 0], cells[:, 1]]

    def add_intercepts(self, name: str, codes: np.ndarray, variance: float) -> None:
        effects = self.rng.normal(0, np.sqrt(variance), codes.max() + 1)
        self.table[name], self.levels[name] = codes, pd.DataFrame({"Intercept": effects})
        self.predictor += effects[codes]
        self.terms.append(f"(1 | {name})")
        self.truth[f"variance[{name}]"] = variance

    def add_years(self, years: Sequence[int], rho: float) -> None:
        variance, reach = 0.8, 1.5 * self.reach
        which = self.rng.integers(len(years), size=len(self.table))
        root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(years, years)))
        self.predictor += sum(weights[which] * self.draw_field(variance, reach) for weights in root.T)
        self.table["year"], self.temporal = np.take(years, which), "ar1" if rho else "iid"
        self.truth |= {"variance[time]": variance, "range[time]": reach} | ({"rho[time]": rho} if rho else {})

    def chance(self, link: str) -> np.ndarray:
        return special.expit(self.predictor) if link == "logit" else special.ndtr(self.predictor / LOGISTIC_SCALE)

    def respond(self, link: str, trials: int = 1) -> "Survey":
        self.table["z"] = self.rng.binomial(trials, self.chance(link))
        return self


def _villages(survey: Survey) -> None:
    """Local groups: each site belongs to the nearest village, which has about ten."""
    centres = survey.rng.random((max(survey.rows // 10, 2), 2))
    survey.add_intercepts("village", KDTree(centres).query(survey.table[["x", "y"]])[1], 0.6)


def _observer_codes(survey: Survey) -> np.ndarray:
    """Each observer has about 40 rows from all over the region, until there are 400 observers."""
    return survey.rng.integers(np.clip(survey.rows // 40, 5, 400), size=len(survey.table))


def _observers(survey: Survey) -> None:
    survey.add_intercepts("observer", _observer_codes(survey), 0.5)


def _slopes(survey: Survey) -> None:
    codes, variances, correlation = _observer_codes(survey), np.array([0.5, 0.4]), 0.4
    root = np.sqrt(variances)[:, None] * np.linalg.cholesky([[1, correlation], [correlation, 1]])
    effects = survey.rng.standard_normal((codes.max() + 1, 2)) @ root.T
    survey.table["observer"], survey.levels["observer"] = codes, pd.DataFrame(effects, columns=["Intercept", "a"])
    survey.predictor += effects[codes, 0] + effects[codes, 1] * survey.table.a.to_numpy()
    survey.terms.append("(a | observer)")
    names = "variance[observer]", "variance[a|observer]", "correlation[observer]"
    survey.truth |= dict(zip(names, (*variances, correlation), strict=True))


def _smooth(survey: Survey) -> None:
    def shape(w: np.ndarray) -> np.ndarray:
        return 0.8 * np.sin(2 * np.pi * w) + w

    w = survey.table["w"] = survey.rng.random(len(survey.table))
    # A fitted curve averages zero over the fitted rows. The true one must too, or the intercepts would differ.
    centre = shape(w[: survey.rows]).mean()
    survey.curve = lambda at: shape(at) - centre
    survey.predictor += survey.curve(w)
    survey.terms.append("s(w)")


def _varying(survey: Survey) -> None:
    variance, reach = 0.6, 1.5 * survey.reach
    survey.slope = SLOPE + survey.draw_field(variance, reach)
    survey.predictor += (survey.slope - SLOPE) * survey.table.a.to_numpy()
    survey.terms.append("field(a)")
    survey.truth |= {"variance[field(a)]": variance, "range[field(a)]": reach}


KINDS: dict[str, Callable[[Survey], None]] = {
    "villages": _villages,
    "observers": _observers,
    "slopes": _slopes,
    "smooth": _smooth,
    "iid": lambda survey: survey.add_years(range(2010, 2015), 0.0),
    "ar1": lambda survey: survey.add_years(UNEVEN_YEARS, 0.6),
    "varying": _varying,
}


def _start(cells: np.ndarray, nodes: int, rows: int, reach: float, rng: np.random.Generator) -> Survey:
    """The covariate and the lasting field, at these (rows, 2) cells of the grid."""
    table = pd.DataFrame((cells + 0.5) / nodes, columns=["x", "y"]).assign(a=rng.standard_normal(len(cells)))
    survey = Survey(table, rows, reach, nodes, rng)
    survey.predictor = INTERCEPT + SLOPE * table.a.to_numpy() + survey.draw_field(VARIANCE, reach)
    survey.truth = {"Intercept": INTERCEPT, "a": SLOPE, "variance": VARIANCE, "range": reach}
    return survey


def _distinct_cells(count: int, nodes: int, rng: np.random.Generator) -> np.ndarray:
    return np.column_stack(np.divmod(rng.choice(nodes**2, count, replace=False), nodes))


def scattered(kinds: Sequence[str], rows: int, reach: float, held: int = 0, seed: int = 0) -> Survey:
    """Every row at a site of its own. The sites fill one cell in 25, so they lie nearly as uniform ones would."""
    rng, nodes = np.random.default_rng(seed), 5 * round((rows + held) ** 0.5)
    survey = _start(_distinct_cells(rows + held, nodes, rng), nodes, rows, reach, rng)
    for kind in kinds:
        KINDS[kind](survey)
    return survey


def revisited(rows: int, villages: int, rho: float, households: bool, seed: int = 0) -> Survey:
    """Villages over ten years. The range is three times their spacing, so a larger survey is like a wider region.

    Rows lie at their village's location, or with `households` up to a fifth of the villages' spacing from it.
    """
    rng, step = np.random.default_rng(seed), 15 if households else 5
    nodes, codes = step * round(villages**0.5), np.arange(rows) % villages
    cells = _distinct_cells(villages, nodes, rng)[codes]
    if households:
        cells = np.clip(cells + rng.integers(-step // 5, step // 5 + 1, cells.shape), 0, nodes - 1)
    survey = _start(cells, nodes, rows, 3 / villages**0.5, rng)
    survey.add_intercepts("village", codes, 0.3)
    survey.add_years(range(2010, 2020), rho)
    return survey


def fitted(formula: str, table: pd.DataFrame, link: str, temporal: str | None, **options: Any) -> Any:
    """Our fit. An option `block_method` goes to the model, and the others to `fit`."""
    import spatbin_jax as sb

    settings = {"temporal": temporal, "block_method": options.pop("block_method", None)}
    kind = sb.SpatialLogit if link == "logit" else sb.SpatialProbit
    model = kind(**{name: value for name, value in settings.items() if value})
    return sb.fit(formula, table, coords=("x", "y"), model=model, time="year" if temporal else None, **options)
