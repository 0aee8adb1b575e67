"""From a fit with its penalised coefficients integrated out, to an estimate that holds them and their uncertainty.

Smooths' coefficients join the ordinary ones, so that predictions and effects treat them alike. Penalised groups'
effects are kept apart, since new levels have none.
"""

from dataclasses import replace

import numpy as np

from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.latent.choices import PenalisedEffects
from spatbin_jax.latent.fitting.penalised import PenalisedObjective, without
from spatbin_jax.latent.fitting.tree_objective import TreeObjective
from spatbin_jax.latent.regression import LatentRegression


def expanded(estimate: Estimate, objective: PenalisedObjective | TreeObjective, model: LatentRegression) -> Estimate:
    optimum, uncertainty, n_coefficients = estimate.optimum, estimate.uncertainty, estimate.space.coefficients
    joint = objective.joint_information(optimum.theta)
    penalty = objective.penalty(optimum.theta)
    places = objective.places
    columns, u = n_coefficients + model.penalised_columns, objective.u
    groups, shown = slice(columns, places.stop), u[: model.penalised_columns]

    # u is normal about its mode, which moves with the other parameters. So it takes on their uncertainty too.
    follow = np.insert(np.eye(len(optimum.theta)), n_coefficients, without(joint, places)[1], axis=0)
    known, others = uncertainty.covariance, np.delete(np.arange(len(joint)), places)
    # An undetermined coefficient's infinite variance stays its own.
    covariance = follow @ np.where(np.isfinite(known), known, 0) @ follow.T
    covariance[places, places] += penalty.covariance
    covariance[np.ix_(others, others)] = uncertainty.covariance
    kept = np.delete(np.arange(len(joint)), groups)

    def widened(values: np.ndarray, added: np.ndarray) -> np.ndarray:
        return np.insert(values, n_coefficients, added)

    def carried(matrices: np.ndarray | None) -> np.ndarray | None:
        moved = follow[:columns, :n_coefficients]
        return None if matrices is None else moved @ matrices @ moved.T

    optimum = replace(
        optimum,
        theta=widened(optimum.theta, shown),
        gradient=widened(optimum.gradient, 0 * shown),
        information=without(joint, groups)[0],
    )
    uncertainty = replace(
        uncertainty,
        covariance=covariance[np.ix_(kept, kept)],
        centre=widened(uncertainty.centre, shown),
        undetermined=widened(uncertainty.undetermined, np.zeros(len(shown), bool)),
        sensitivity=carried(uncertainty.sensitivity),
        recentring=carried(uncertainty.recentring),
    )
    effects = given_coefficients(u[len(shown) :], covariance, columns, groups) if model.effect_groups else None
    edf = {
        one.name: float(penalty.informed[one.start - n_coefficients : one.stop - n_coefficients].sum())
        for one in model.smooths
    }
    return replace(
        estimate,
        space=replace(estimate.space, coefficients=columns),
        optimum=optimum,
        uncertainty=uncertainty,
        details={**estimate.details, **({"penalised_edf": edf} if edf else {})},
        choices=replace(estimate.choices, penalised_effects=effects),
    )


def given_coefficients(mean: np.ndarray, covariance: np.ndarray, columns: int, groups: slice) -> PenalisedEffects:
    """The penalised groups' effects: their regression on the coefficients, and what is left."""
    own, cross = covariance[:columns, :columns], covariance[groups, :columns]
    if not np.all(np.isfinite(covariance)):
        return PenalisedEffects(mean, np.zeros_like(cross), covariance[groups, groups])
    scale = np.sqrt(np.diag(own))
    slope = np.linalg.lstsq(own / np.outer(scale, scale), (cross / scale).T)[0].T / scale
    return PenalisedEffects(mean, slope, covariance[groups, groups] - slope @ cross.T)
