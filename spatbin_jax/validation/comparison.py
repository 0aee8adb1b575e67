"""Ranking fits to the same data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatbin_jax.errors import ConvergenceWarning, InputError, Message, warn
from spatbin_jax.inference.structure import SURVEY_WEIGHT
from spatbin_jax.options import check_choice
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.progress import showing
from spatbin_jax.validation.cross_validation import validate
from spatbin_jax.validation.folds import FoldPlan

_NOTABLE_ERROR = 2.0  # of two log-likelihoods together
_BY_CV = "Use by='cv', which ranks any fits by their predictions."

# The details that fix which terms a composite likelihood sums.
_COMPONENTS = ("pairs", "max_distance", "spacing", "origin")


def _by_name(fits: tuple[Any, ...]) -> dict[Any, FitRecord]:
    given: Any = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    values = list(given.values() if isinstance(given, Mapping) else given)
    if len(values) < 2 or not all(isinstance(one, FitRecord) for one in values):
        raise InputError("compare takes two fits or more: one by one, in a list, or in a dict by name.")
    return dict(given) if isinstance(given, Mapping) else {f"fit {i}": one for i, one in enumerate(values, 1)}


def _check_same_data(fits: Mapping[Any, FitRecord]) -> None:
    def responses(fit: FitRecord) -> np.ndarray:
        sites = fit.arrangement.sites
        # Without coordinates, a row's place follows from the formula's terms.
        places = [sites.coords] if all(one.design.located for one in fits.values()) else []
        table = np.column_stack([*places, sites.y, sites.trials, sites.inputs.get(SURVEY_WEIGHT, np.ones(len(sites)))])
        return table[np.lexsort(table.T)]

    (name, first), *others = fits.items()
    for other, fit in others:
        if first.nobs != fit.nobs or not np.allclose(responses(first), responses(fit), rtol=1e-12, atol=0):
            raise InputError(
                f"{name!r} and {other!r} were fitted to different responses or sites ({first.nobs:,} and "
                f"{fit.nobs:,} rows). Fit both to the same rows and weights; a gap in a covariate drops its row."
            )


def _warn_of_trees(fits: Mapping[Any, FitRecord]) -> None:
    """In large data a tree's log-likelihood is some units from the dense one, which can decide a close contest."""
    (name, best), (other, second) = sorted(fits.items(), key=lambda item: item[1].criterion)[:2]
    error = sum(fit.details.get("tree_loglik_error", 0.0) for fit in (best, second))
    if error > _NOTABLE_ERROR and second.criterion - best.criterion < 2 * error:
        message = (
            "The criteria of {!r} and {!r} differ by less than the {:.0f} by which their trees may have moved them. "
            "Ask for more knots with `block_neighbors`. {}"
        )
        warn(Message(message, name, other, 2 * error, _BY_CV), UserWarning)


def _check_comparable(fits: Mapping[Any, FitRecord]) -> None:
    def components(fit: FitRecord) -> list[Any]:
        return [fit.model.name, *map(fit.details.get, _COMPONENTS)]

    (name, first), *others = fits.items()
    for other, fit in others:
        if first.estimate.composite != fit.estimate.composite:
            raise InputError(f"Of {name!r} and {other!r}, one has a composite likelihood and one a full one. {_BY_CV}")
        if first.estimate.composite and components(first) != components(fit):
            raise InputError(
                f"{name!r} and {other!r} have composite likelihoods of different models, pairs or Grids. "
                f"Give both the same. {_BY_CV}"
            )
    for name, fit in fits.items():
        if fit.design.survey_weights is not None:
            raise InputError(f"{name!r} has survey weights, so its criterion is no test of the models. {_BY_CV}")
        if not np.isfinite(fit.criterion):
            raise InputError(f"{name!r} has no criterion, as its standard errors are {fit.std_errors}. {_BY_CV}")
    if len({fit.details.get("cells") for fit in fits.values()}) > 1:
        message = "The fits merged their sites into different cells, which moves a log-likelihood by several units."
        warn(Message(message + " Fit them with merge=False. {}", _BY_CV), UserWarning)
    _warn_of_trees(fits)
    if len(kinds := {fit.estimate.uncertainty.method == "hac": name for name, fit in fits.items()}) > 1 and (
        not first.estimate.composite
    ):
        warn(
            f"{kinds[False]!r} has an AIC, and {kinds[True]!r} has Takeuchi's criterion, whose penalty comes from the "
            f"sandwich of its blocks. Their difference is no test of the models. Fit all by one method. {_BY_CV}",
            UserWarning,
        )
    if len(kinds := {fit.estimate.mixture is not None: name for name, fit in fits.items()}) > 1:
        message = (
            "{!r} has priors and {!r} has none. Priors keep a log-likelihood a little below its maximum, so a small "
            "difference is no test of the models. Give all the same `priors`. {}"
        )
        warn(Message(message, kinds[True], kinds[False], _BY_CV), UserWarning)


def _shared(plan: FoldPlan, fits: Mapping[Any, FitRecord]) -> FoldPlan:
    """A plan that gives every fit the same folds. Folds by time come from the first fit that has times."""
    orders = {fit.source.coords.tobytes() for fit in fits.values()}
    if plan.given and len(orders) > 1:
        raise InputError(
            Message("Given `folds` need the fits' rows in one order. Sort the tables alike, or give a number.")
        )
    if plan.split != "time":
        return plan
    if len(orders) > 1:
        raise InputError(Message("split='time' needs the fits' rows in one order. Sort the tables alike."))
    timed = max(fits.values(), key=lambda fit: fit.design.time is not None)
    return plan._replace(folds=plan.assign(timed)[0])


def compare(
    *fits: Any, by: str = "criterion", folds: Any = 5, split: str = "blocks", blocks: int | None = None, seed: int = 0
) -> pd.DataFrame:
    """Rank fits to the same rows, the best first. `difference` is how far each falls behind it.

    `by="criterion"` uses each fit's `criterion`, whose `kind` the table gives. It refuses composite likelihoods of
    different terms. `by="cv"` uses held-out log loss on shared folds, with the options of `cross_validate`.
    """
    check_choice("by", by, ("criterion", "cv"))
    named, plan = _by_name(fits), FoldPlan.of(folds, split, blocks, seed, None)
    _check_same_data(named)
    if by == "criterion":
        _check_comparable(named)
    else:
        plan = _shared(plan, named)
    rows = {}
    for name, fit in named.items():
        if by == "cv":
            with showing(None):
                found = validate(fit, plan)
            figures, converged = found.scores.loc["spatial", ["log_loss", "brier", "auc"]].to_dict(), found.converged
        else:
            size = float(fit.estimate.uncertainty.effective_parameters)
            figures, converged = {"loglik": fit.loglik, "parameters": size, "criterion": fit.criterion}, fit.converged
            if not converged:
                warn(
                    f"{name!r} did not converge, so its criterion means little, and it ranks last. See its checks.",
                    ConvergenceWarning,
                )
        head = {"model": fit.model.name, "formula": fit.design.formula, "method": fit.method}
        rows[name] = head | figures | {"converged": converged}
        rows[name] |= {} if by == "cv" else {"kind": fit.estimate.criterion_name}
    measure = "log_loss" if by == "cv" else "criterion"
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values(measure, kind="stable")
    if by == "criterion":
        table = table.sort_values("converged", ascending=False, kind="stable")
    table.insert(table.columns.get_loc(measure) + 1, "difference", table[measure] - table[measure].iloc[0])
    return table
