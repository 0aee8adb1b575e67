"""How far a fit on a tree is from the dense fit, and the finer tree that it needs if that is too far."""

from typing import NamedTuple

import numpy as np

from spatbin_jax.errors import ConvergenceWarning, Message, warn
from spatbin_jax.geometry.fronts import wider_than
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.uncertainty import inverse_information
from spatbin_jax.latent.choices import TreePlan
from spatbin_jax.latent.fitting.tree_objective import TreeObjective
from spatbin_jax.latent.tree.planning import Planned, Planner, stretched

# The error falls about as the cube of the number of knots. So what changes when only this share of them is kept is
# over twice the error that all of them leave.
_KEPT, _CHANGE_PER_ERROR = 2 / 3, 2.0

# In standard errors.
MOST_ESTIMATE_ERROR = 0.2
_MOST_LOGLIK_ERROR = 1.0

# A tree still serves a field that asks for up to this many times its knots, or that is stretched this much more.
_OUTGROWN = 1.4
_MOST_TREES = 4


class TreeError(NamedTuple):
    """Estimates of how far a fit is from the dense one."""

    estimates: float  # the most for any parameter, in its standard errors
    loglik: float

    def is_small(self, planner: Planner) -> bool:
        return self.estimates <= MOST_ESTIMATE_ERROR and (
            self.loglik <= _MOST_LOGLIK_ERROR or not planner.is_like_dense
        )


def tree_error(objective: TreeObjective, optimum: Optimum) -> TreeError:
    """From one sweep with fewer knots, which has the same shapes and so needs no compiling."""
    theta, solved = optimum.theta, objective.at(optimum.theta)
    if solved is None or not objective.plan.widths:
        return TreeError(0.0, 0.0) if solved else TreeError(np.nan, np.nan)
    coarser = objective.sweeper.on(objective.planner.tree(objective.plan, objective.dtype, kept=_KEPT))
    swept = coarser.sweep(objective.values(theta), objective.holding(theta), solved.factors, scored=True)
    push = objective.gradient(theta, swept.slopes) - objective.gradient(theta, solved.swept.slopes)
    covariance, undetermined = inverse_information(optimum, objective.space)
    moving = objective.space.free & ~undetermined
    covariance = covariance[np.ix_(moving, moving)]
    shifts = np.abs(covariance @ push[moving]) / np.sqrt(np.diag(covariance))
    change = abs(float(swept.evidence - solved.swept.evidence))
    return TreeError(float(shifts.max(initial=0)) / _CHANGE_PER_ERROR, change / _CHANGE_PER_ERROR)


def is_outgrown(plan: TreePlan, needed: TreePlan) -> bool:
    """Whether the field at the estimate, for which `needed` was planned, is far from the one that was guessed."""
    guessed, fitted = (stretched(np.eye(2), one.field) for one in (plan, needed))
    is_distorted = np.linalg.cond(np.linalg.solve(guessed, fitted)) > _OUTGROWN
    return bool(is_distorted or np.any(np.array(needed.widths) > _OUTGROWN * np.array(plan.widths)))


def reviewed(
    objective: TreeObjective, optimum: Optimum, needed: Planned, attempt: int
) -> tuple[TreeError, Planned | None]:
    """The error of a search's tree, and a better tree if it needs one. `needed` is planned for the estimate."""
    error, plan, better = tree_error(objective, optimum), objective.plan, None
    if is_outgrown(plan, needed.plan):
        better = needed
    elif not (error.is_small(needed.planner) or optimum.failure):
        widths = tuple(map(max, needed.plan.widths, map(wider_than, plan.widths)))
        better = needed._replace(plan=needed.plan._replace(widths=widths))
    if better is not None and attempt < _MOST_TREES and better.fits_in_memory:
        return error, better
    if error.estimates > MOST_ESTIMATE_ERROR and not optimum.failure:
        message = (
            "Even on the finest tree that was tried, the estimates may be {:.1f} standard errors from those of a dense "
            "fit. Ask for more than {} knots with `block_neighbors`."
        )
        warn(Message(message, error.estimates, plan.widths[-1]), ConvergenceWarning)
    return error, None
