"""`TwoScale`: estimation, simulation and prediction."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.geometry.lattice import ROOK, Cells, Lattice, find_lattice
from spatbin_jax.geometry.surfaces import Geometry
from spatbin_jax.inference.arrays import check_coords, regression_arrays
from spatbin_jax.inference.estimate import Estimate, Prediction
from spatbin_jax.inference.fit_data import LaidOut
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.regression import critical_value
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.choices import LatentOptions
from spatbin_jax.models.lattice.gibbs import Law, graph, sample
from spatbin_jax.models.lattice.pseudo import lattice_of, predict_cells
from spatbin_jax.models.protocol import Margin, Model
from spatbin_jax.models.two_scale.background import Background
from spatbin_jax.models.two_scale.grid import GridData, estimate_grid, grid_data, grid_law
from spatbin_jax.models.two_scale.layout import FEWEST_SUGGESTED, Layout, placements, suggestions
from spatbin_jax.models.two_scale.own_likelihood import with_grid
from spatbin_jax.models.two_scale.parts import (
    TwoScaleChoices,
    background_estimate,
    background_params,
    join,
    part_settings,
)
from spatbin_jax.options import POSITIVE, REAL, Domain, check_flag, integer_from

_FEWEST_GRID_SITES = 4


@dataclass(frozen=True)
class TwoScale(Model):
    """A lattice whose Background is a latent logit, and whose coarse Grid is autologistic given the Background.

    `spacing` is the Grid's, in cells: one number, or (x, y); with none, the data suggest it and the origin.
    `origin` is the coordinates of a Grid site, or "search" for the largest odds ratio between Grid
    neighbours; by default one spacing in from the corner. `anisotropy` gives the Grid one β a direction.
    `accelerate=False` makes method "em" the plain iteration; `merge` and the block options are `SpatialLogit`'s.
    """

    spacing: int | tuple[int, int] | None = None
    origin: tuple[float, float] | str | None = None
    anisotropy: bool = False
    accelerate: bool = True
    block_size: int | None = None
    block_neighbors: int | None = None
    block_method: str | None = None
    merge: bool | None = None

    name: ClassVar[str] = "two-scale"
    title: ClassVar[str] = "Two-scale lattice model"
    methods: ClassVar[tuple[str, ...]] = ("laplace", "ep", "em", "blocks")
    on_lattice: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_flag("anisotropy", self.anisotropy)
        self._background.check()
        if self.spacing is not None:
            spacing = np.ravel(self.spacing).tolist()
            if len(spacing) not in (1, 2):
                raise InputError(f"spacing must be one number, or x and y, not {self.spacing!r}.")
            for one in spacing:
                integer_from(2).check("spacing, which counts cells,", one)
            object.__setattr__(self, "spacing", spacing[0] if len(spacing) == 1 else tuple(spacing))
        if self.origin is not None and not (isinstance(self.origin, str) and self.origin == "search"):
            origin = np.ravel(self.origin).tolist()
            if len(origin) != 2 or self.spacing is None:
                raise InputError(
                    "origin must be the (x, y) coordinates of a Grid site, or 'search', and needs a spacing."
                )
            for one in origin:
                REAL.check("origin", one)
            object.__setattr__(self, "origin", tuple(origin))

    @property
    def _grid_names(self) -> list[str]:
        return ["alpha", "beta_x", "beta_y"] if self.anisotropy else ["alpha", "beta"]

    @property
    def _background(self) -> Background:
        return Background(
            LatentOptions(self.accelerate, None, self.block_size, self.block_neighbors, self.block_method, self.merge)
        )

    @property
    def domains(self) -> Mapping[str, Domain]:
        return dict.fromkeys(self._grid_names, REAL) | {"variance": POSITIVE, "range": POSITIVE}

    def takes_priors(self, method: str) -> bool:
        return True

    def estimate(self, sites: Sites, settings: Settings) -> Estimate:
        lattice, n_coefficients = lattice_of(sites), sites.X.shape[1]
        kept: TwoScaleChoices | None = settings.kept_choices
        layout, chosen = self._choose(lattice.inside(kept.outline) if kept else lattice, sites.y, kept)
        on_grid = layout.on_grid(lattice.cells.positions)
        if n_coefficients and np.linalg.eigvalsh(sites.X[~on_grid].T @ sites.X[~on_grid] / len(sites))[0] < 1e-10:
            raise InputError("A term varies only on the Grid, and covariates act on the Background alone. Drop it.")
        for_grid, for_background = part_settings(settings, self._grid_names, n_coefficients)
        grid = estimate_grid(layout, sites.y, self._grid_names, for_grid)
        found = join(self._background.estimate(sites[~on_grid], for_background), *grid)
        corner = lattice.coordinates(min(map(tuple, lattice.cells.positions[on_grid])))  # type: ignore[arg-type]
        details: dict[str, Any] = {
            "spacing": tuple(layout.spacing.tolist()),
            "origin": corner,
            "grid_sites": int(on_grid.sum()),
        }
        choices = TwoScaleChoices(details["spacing"], corner, kept.outline if kept else lattice.outline, found.choices)
        note = (
            f"The Grid has {on_grid.sum():,} sites, {layout.spacing[0]} by {layout.spacing[1]} cells apart, from "
            f"({corner[0]:.10g}, {corner[1]:.10g}); the Background has {np.sum(~on_grid):,}."
        )
        cells = np.argwhere(np.ones(lattice.cells.positions.max(axis=0) + 1, bool))
        if holes := int(layout.on_grid(cells).sum() - on_grid.sum()):
            chosen.append(
                f"Missing Grid cells: {holes:,}. They add nothing to their neighbours' sums, which lowers beta."
            )
        return replace(
            found, notes=(note, *chosen, *found.notes), details={**found.details, **details}, choices=choices
        )

    def _background_of(self, estimate: Estimate, sites: Sites, settings: Settings) -> tuple[Estimate, Sites, Settings]:
        layout = self.layout(sites, estimate.choices)
        return (
            background_estimate(estimate, len(self._grid_names)),
            sites[~layout.on_grid(layout.lattice.cells.positions)],
            part_settings(settings, self._grid_names, sites.X.shape[1])[1],
        )

    def likelihood(self, estimate: Estimate, sites: Sites, settings: Settings) -> LaidOut:
        background = self._background.likelihood(*self._background_of(estimate, sites, settings))
        return with_grid(background, self.layout(sites, estimate.choices), sites.y)

    def priors(self, estimate: Estimate, sites: Sites, settings: Settings) -> Space:
        return self._background.priors(*self._background_of(estimate, sites, settings))

    def simulate(
        self,
        params: Mapping[str, Any],
        choices: TwoScaleChoices | None,
        sites: Sites,
        count: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        if not choices and (self.spacing is None or self.origin == "search"):
            raise InputError("With no responses to search, TwoScale needs its spacing, and an origin or the default.")
        layout = self.layout(sites, choices)
        positions = layout.lattice.cells.positions
        on_grid, y = layout.on_grid(positions), np.zeros((count, len(sites)), int)
        y[:, ~on_grid] = self._background.simulate(background_params(params), None, sites[~on_grid], count, rng)
        law = grid_law(params, layout.background_share(y, positions[on_grid]).T, np)
        y[:, on_grid] = sample(law, graph(Cells(layout.coarse(positions[on_grid])), ROOK), count, rng)
        return y

    def predict(self, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool) -> Prediction:
        layout = self.layout(sites, estimate.choices)
        positions = layout.lattice.locate(new.coords, "A new site")
        wanted, found = layout.on_grid(positions), np.empty((3, len(new)))
        if not wanted.all():
            background = sites[~layout.on_grid(layout.lattice.cells.positions)]
            part = background_estimate(estimate, len(self._grid_names))
            found[:, ~wanted] = self._background.predict(part, background, new[~wanted], level, marginal)
        if wanted.any():
            found[:, wanted] = self._predict_grid(estimate, sites, layout, positions[wanted], level, marginal)
        return Prediction(*found)

    def margin(self, params: Mapping[str, Any], choices: TwoScaleChoices | None, sites: Sites) -> Margin:
        """Over the Background, where the covariates act."""
        layout = self.layout(sites, choices)
        counted = replace(sites, trials=1.0 * ~layout.on_grid(layout.lattice.cells.positions))
        return self._background.margin(background_params(params), None, counted)

    def given(self, estimate: Estimate, sites: Sites, rows: np.ndarray) -> Estimate:
        layout, choices = self.layout(sites, estimate.choices), estimate.choices
        off_grid, part = (
            ~layout.on_grid(layout.lattice.cells.positions),
            background_estimate(estimate, len(self._grid_names)),
        )
        background = self._background.given(part, sites[off_grid], rows[off_grid]).choices
        return replace(estimate, mixture=None, choices=replace(choices, background=background))

    def unused_options(self, estimate: Estimate) -> list[str]:
        return self._background.unused_options(background_estimate(estimate, len(self._grid_names)))

    def _predict_grid(
        self, estimate: Estimate, sites: Sites, layout: Layout, positions: np.ndarray, level: float, marginal: bool
    ) -> np.ndarray:
        data, observed = grid_data(layout, sites.y)
        cells, y = observed.joined(layout.coarse(positions))[0], sites.y
        if marginal:
            y = self._background.simulate(
                background_params(estimate.params), None, sites, 400, np.random.default_rng(0)
            )
        share = layout.background_share(y, cells.positions * layout.spacing + layout.origin).T
        own = [estimate.space.index(name) for name in self._grid_names]

        def law_at(theta: np.ndarray) -> Law:
            return grid_law(dict(zip(self._grid_names, theta, strict=True)), share, np)

        covariance, critical = estimate.uncertainty.covariance[np.ix_(own, own)], critical_value(level, np.inf)
        found = predict_cells(
            law_at, estimate.optimum.theta[own], covariance, cells, ROOK, data.y[: 0 if marginal else None], critical
        )
        return np.array(found)[:, cells.find(layout.coarse(positions))]

    def _choose(self, lattice: Lattice, y: np.ndarray, kept: TwoScaleChoices | None = None) -> tuple[Layout, list[str]]:
        """The layout, and what to say about any search."""
        if self.spacing is None:
            if not (ranked := suggestions(lattice, y)):
                raise InputError(
                    Message("The lattice is too small to suggest a Grid of {} sites. Give `spacing`.", FEWEST_SUGGESTED)
                )
            best = ranked[0]
            clarity = "stands out most" if best.p_value * len(ranked) < 0.05 else "stands out most, but not clearly,"
            said = f"That Grid {clarity} among {len(ranked)} spacings (z = {best.z:.1f})."
        elif self.origin == "search":
            found = placements(lattice, y, tuple(np.broadcast_to(self.spacing, 2).tolist()))
            if not found:
                raise InputError(
                    "No Grid of this spacing has both responses among its neighbours. Choose a smaller one."
                )
            best = max(found, key=lambda one: one.odds_ratio)
            said = f"That origin has the largest odds ratio between Grid neighbours, {best.odds_ratio:.3g}."
        else:
            # A part of the lattice may have another corner, which would move the default origin.
            return self._layout(lattice, kept), []
        layout = _placed(lattice, best[:2], best[2:4])
        return layout, [f"{said} The standard errors do not allow for the search."]

    def layout(self, sites: Sites, choices: TwoScaleChoices | None) -> Layout:
        """Which of these sites are the Grid."""
        return self._layout(lattice_of(sites), choices)

    def _layout(self, lattice: Lattice, choices: TwoScaleChoices | None) -> Layout:
        if choices is None:
            return _placed(lattice, self.spacing, self.origin)
        return _placed(lattice.inside(choices.outline), choices.spacing, choices.origin)


def _placed(lattice: Lattice, spacing: Any, origin: Any) -> Layout:
    spacing = np.broadcast_to(spacing, 2)
    position = spacing if origin is None else lattice.locate(np.array([origin], dtype=float), "The origin")[0]
    layout = Layout(lattice, spacing, position)
    if (size := layout.on_grid(lattice.cells.positions).sum()) < _FEWEST_GRID_SITES:
        across = lattice.cells.positions.max(axis=0) + 1
        raise InputError(
            f"A spacing of {spacing[0]} by {spacing[1]} leaves {size} Grid sites on this {across[0]} by "
            f"{across[1]} lattice. The spacing counts cells, whatever the units: choose a smaller one."
        )
    return layout


def two_scale_grid_data(y: Any, coords: Any, spacing: Any, origin: Any = None) -> tuple[GridData, np.ndarray]:
    """The `data` of `two_scale_grid`, and which rows are the Grid. The others are the Background, a latent logit."""
    y = regression_arrays(y, np.zeros((len(y), 0)), None)[0]
    coords = check_coords(coords, len(y))
    layout = TwoScale(spacing, origin)._choose(find_lattice(coords, Geometry.of_bare(coords)), y)[0]
    return grid_data(layout, y)[0], layout.on_grid(layout.lattice.cells.positions)
