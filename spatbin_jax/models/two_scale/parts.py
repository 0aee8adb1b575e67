"""One fit from the Background's and the Grid's, which share no parameter and whose scores are uncorrelated.

The joint vector holds the coefficients, then the Grid's parameters, then the field's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from spatbin_jax.errors import InputError, Message
from spatbin_jax.geometry.lattice import Outline
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.settings import Refit, Settings
from spatbin_jax.inference.uncertainty import Uncertainty
from spatbin_jax.latent.choices import LatentChoices


@dataclass(frozen=True)
class TwoScaleChoices:
    spacing: tuple[int, int]
    origin: tuple[float, float]  # the coordinates of a Grid site
    outline: Outline  # of the whole field, whose perimeter a fold keeps
    background: LatentChoices


def background_params(params: Mapping[str, Any]) -> dict[str, Any]:
    beta = params["coefficients"] if "coefficients" in params else params["beta"]
    return {"beta": beta, "variance": params["variance"], "range": params["range"]}


def part_settings(settings: Settings, grid_names: list[str], n_coefficients: int) -> tuple[Settings, Settings]:
    """For the Grid, and for the Background."""

    def part(on_grid: bool) -> Settings:
        fixed, initial = (
            {name: value for name, value in values.items() if (name in grid_names) == on_grid}
            for values in (settings.fixed, settings.initial)
        )
        near = settings.near
        if near is not None:
            near = near[np.isin(np.arange(len(near)), n_coefficients + np.arange(len(grid_names))) == on_grid]
        refit = settings.refit and Refit(None if on_grid else settings.refit.choices.background, near)
        return replace(settings, fixed=fixed, initial=initial, refit=refit)

    if named := [name for name in settings.priors if name in ("beta", *grid_names)]:
        message = "`priors` are for the Background's variance, range and coefficients. The Grid takes none: not {!r}."
        raise InputError(Message(message, named[0]))
    # In this model "beta" is the Grid's association, so the coefficients go by another name.
    priors = {"beta" if name == "coefficients" else name: prior for name, prior in settings.priors.items()}
    return part(True), replace(part(False), std_errors="auto", priors=priors)


def join(background: Estimate, grid: Space, optimum: Optimum, uncertainty: Uncertainty) -> Estimate:
    n_coefficients, first, errors = background.space.coefficients, background.optimum, background.uncertainty
    size = len(first.theta)
    order = np.r_[:n_coefficients, size : size + len(optimum.theta), n_coefficients:size]

    def both(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.r_[one, other][order] if one.ndim == 1 else block_diag(one, other)[np.ix_(order, order)]

    joint = Optimum(
        both(first.theta, optimum.theta),
        first.value + optimum.value,
        both(first.gradient, optimum.gradient),
        both(first.information, optimum.information),
        first.steps,
        " ".join(filter(None, (first.failure, optimum.failure))) or None,
    )
    spread = Uncertainty(
        both(errors.covariance, uncertainty.covariance),
        both(errors.centre, uncertainty.centre),
        both(errors.undetermined, uncertainty.undetermined),
        uncertainty.method,
        f"Background: {errors.description}. Grid: {uncertainty.description}",
        # A sandwich on few degrees of freedom needs its t intervals, though they widen the other part's too.
        df if (df := min(uncertainty.df, errors.df)) < 100 else np.inf,
        errors.effective_parameters + uncertainty.effective_parameters,
        sensitivity=errors.sensitivity,
        recentring=errors.recentring,
    )
    space = Space(n_coefficients, (*grid.spatial, *background.space.spatial))
    kind = f"the Background's {background.kind}, plus the Grid's log pseudolikelihood"
    details = {**background.details, "background_loglik": first.value, "grid_loglik": optimum.value}
    return replace(
        background, kind=kind, composite=True, space=space, optimum=joint, uncertainty=spread, details=details
    )


def background_estimate(estimate: Estimate, grid_size: int) -> Estimate:
    """As much of the Background's own fit as prediction needs."""
    n_coefficients = estimate.space.coefficients
    own = np.r_[:n_coefficients, n_coefficients + grid_size : len(estimate.optimum.theta)]
    return replace(
        estimate,
        space=Space(n_coefficients, estimate.space.spatial[grid_size:]),
        choices=estimate.choices.background,
        optimum=replace(estimate.optimum, theta=estimate.optimum.theta[own]),
        uncertainty=replace(estimate.uncertainty, covariance=estimate.uncertainty.covariance[np.ix_(own, own)]),
    )
