"""`Autologistic`: estimation, simulation and prediction."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import numpy as np

from spatbin_jax.errors import InputError
from spatbin_jax.geometry.lattice import Cells
from spatbin_jax.inference.composite import Composite, composite_uncertainty
from spatbin_jax.inference.estimate import Estimate, Prediction
from spatbin_jax.inference.fit_data import LaidOut, Regression
from spatbin_jax.inference.parameters import Parameter
from spatbin_jax.inference.regression import critical_value, independence_fit
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.models.autologistic.likelihood import (
    MOVES,
    AutologisticData,
    autologistic,
    autologistic_by_site,
    check_options,
    law,
)
from spatbin_jax.models.autologistic.margin import SampledMargin
from spatbin_jax.models.lattice.gibbs import SIMULATED_UP_TO, Law, graph, sample, sweeps_to_forget
from spatbin_jax.models.lattice.pseudo import lattice_of, predict_cells, runaway
from spatbin_jax.models.protocol import Margin, Model
from spatbin_jax.options import REAL, Domain


@dataclass(frozen=True)
class Autologistic(Model):
    """On a lattice, each cell's logit gains `association` × the sum of its neighbours' centred responses.

    They are centred at one half, or with `centering="mean"` at their probabilities under independence,
    which keeps the coefficients near their marginal meaning. `neighbors` is 4 or 8.
    """

    centering: str = "half"
    neighbors: int = 4

    name: ClassVar[str] = "autologistic"
    title: ClassVar[str] = "Autologistic model"
    methods: ClassVar[tuple[str, ...]] = ("pseudo",)
    on_lattice: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_options(self.centering, self.neighbors)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {"association": REAL}

    def estimate(self, sites: Sites, settings: Settings) -> Estimate:
        cells, rng = lattice_of(sites).cells, np.random.default_rng(settings.seed)
        data, layout = (
            jax.device_put(self._data(cells, sites.X, sites.offset, sites.y)),
            graph(cells, MOVES[self.neighbors]),
        )
        space = settings.space(sites.X.shape[1], (Parameter("association", 0.0, -20.0, 20.0),))

        def simulate(params: dict[str, Any], count: int) -> Iterator[Any]:
            return (replace(data, y=y.astype(np.int32)) for y in sample(_law(params, data), layout, count, rng))

        composite = Composite(space, autologistic, autologistic_by_site, data, sites.coords, simulate)
        objective, start = composite.objective(), settings.start(space.start(independence_fit(sites).beta))
        starts = [start, *(_rival_starts(sites, start, self.neighbors) if self.centering == "mean" else [])]
        found = settings.maximise_from(objective, space, starts)
        optimum = runaway(found[0], space)
        notes = [
            f"{self.neighbors} neighbours, centred at {'one half' if self.centering == 'half' else 'their means'}."
        ]
        if rivals := [one.value for one in found if not one.failure and one.value < optimum.value - 1e-3]:
            notes.append(
                f"The pseudolikelihood has another maximum, {optimum.value - max(rivals):.3g} lower. When the "
                "association is this strong, centring at the means leaves the coefficients poorly defined."
            )
        errors = settings.errors("simulation")
        if errors == "simulation" and settings.std_errors == "auto":
            if len(sites) > SIMULATED_UP_TO:
                errors, reason = "hac", "there are too many cells to simulate quickly"
            elif sweeps_to_forget(_law(space.values(optimum.theta), data), layout, sites.y, rng) is None:
                errors, reason = "hac", "the association is too strong for the Gibbs sampler to mix"
            notes += [f"Standard errors are by HAC, because {reason}."] if errors == "hac" else []
        uncertainty = composite_uncertainty(composite, optimum, errors, settings.replicates)
        return Estimate("pseudo", "log pseudolikelihood", True, space, optimum, uncertainty, tuple(notes))

    def likelihood(self, estimate: Estimate, sites: Sites, settings: Settings) -> LaidOut:
        return LaidOut(_of_regression, self._data(lattice_of(sites).cells, sites.X, sites.offset, sites.y))

    def simulate(
        self, params: Mapping[str, Any], choices: None, sites: Sites, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        cells = lattice_of(sites).cells
        data = self._data(cells, sites.X, sites.offset, sites.y)
        return sample(_law(params, data), graph(cells, MOVES[self.neighbors]), count, rng)

    def predict(self, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool) -> Prediction:
        lattice, uncertainty = lattice_of(sites), estimate.uncertainty
        positions = lattice.locate(new.coords, "A new site")
        cells, added = lattice.cells.joined(positions)
        X, offset, at = np.r_[sites.X, new.X[added]], np.r_[sites.offset, new.offset[added]], cells.find(positions)
        # New covariates at an observed cell take the place of the old.
        X[at], offset[at] = new.X, new.offset
        if not np.allclose(np.c_[X[at], offset[at]], np.c_[new.X, new.offset]):
            raise InputError("Two new rows give one cell different covariates. Predict each scenario apart.")
        data = self._data(cells, X, offset, np.zeros(len(cells)))
        found = predict_cells(
            lambda theta: _law(estimate.space.values(theta), data),
            estimate.optimum.theta,
            uncertainty.covariance,
            cells,
            MOVES[self.neighbors],
            sites.y[:0] if marginal else sites.y,
            critical_value(level, uncertainty.df),
        )
        return Prediction(*(column[at] for column in found))

    def margin(self, params: Mapping[str, Any], choices: None, sites: Sites) -> Margin:
        cells = lattice_of(sites).cells
        data = self._data(cells, np.zeros((len(cells), 0)), sites.offset, sites.y)
        return SampledMargin(float(params["association"]), data, graph(cells, MOVES[self.neighbors]))

    def _data(self, cells: Cells, X: np.ndarray, offset: np.ndarray, y: np.ndarray) -> AutologisticData:
        near = cells.neighbours(MOVES[self.neighbors]).astype(np.int32)
        return AutologisticData(y.astype(np.int32), X, offset, near, self.centering)


def _of_regression(params: Mapping[str, Any], rows: Regression, data: AutologisticData) -> jax.Array:
    return autologistic(params, replace(data, y=rows.y.astype(np.int32), X=rows.X, offset=rows.offset))


def _law(params: Mapping[str, Any], data: AutologisticData) -> Law:
    return jax.device_get(law({"beta": params["beta"], "association": float(params["association"])}, data))


def _rival_starts(sites: Sites, start: np.ndarray, neighbors: int) -> list[np.ndarray]:
    """Strong association with a high or a low mean can fit as well as weak association with a middling one."""
    beta, level = start[:-1], np.linalg.lstsq(sites.X, np.ones(len(sites)))[0]
    return [np.r_[slope * beta + shift * level, 6 / neighbors] for slope in (1, -1) for shift in (-3, 3)]
