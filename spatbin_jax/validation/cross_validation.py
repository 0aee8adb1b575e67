"""Cross-validation of a fit, beside ordinary logistic regression."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from spatbin_jax.errors import ConvergenceWarning, InputError, Message, warn
from spatbin_jax.geometry.distances import clusters
from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.regression import critical_value, independence_fit
from spatbin_jax.inference.settings import Refit
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import DETECTION, SURVEY_WEIGHT
from spatbin_jax.latent.observations.entries import is_imperfect
from spatbin_jax.results.display import Summary
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.devices import computing
from spatbin_jax.validation.folds import OTHER_FOLDS, FoldPlan, check_folds, fold_name, places_of
from spatbin_jax.validation.scores import losses, reliability, scores
from spatbin_jax.wording import measure

_REGIONS = 25


@dataclass(frozen=True, repr=False, eq=False)
class ValidationRecord:
    """`predictions` has each row's `fold`, `observed` count and `trials`, and two held-out probabilities.

    Here and in the tables, "spatial" is the fit's model and "plain" is ordinary logistic regression.
    """

    fit: FitRecord
    predictions: pd.DataFrame
    scheme: str
    problems: Mapping[Any, str]  # by fold, why its fit did not converge

    @property
    def scored(self) -> np.ndarray:
        """Which rows were predicted: all, but for the first times under split="forecast"."""
        return self.predictions.plain.notna().to_numpy()

    @cached_property
    def scores(self) -> pd.DataFrame:
        """Log loss and Brier score a trial, AUC, and the calibration line, over all the folds together."""
        return pd.DataFrame({name: scores(*columns) for name, columns in self._columns().items()}).T

    @property
    def calibration(self) -> pd.DataFrame:
        """Observed against predicted shares, in bins."""
        return pd.concat({name: reliability(*columns) for name, columns in self._columns().items()})

    @property
    def folds(self) -> pd.DataFrame:
        """Each fold's size and log losses."""
        table = self.predictions[self.scored].assign(
            **{name: losses(*columns) for name, columns in self._columns().items()}
        )
        by_fold = table.assign(weight=self._columns()["plain"][1]).reset_index(drop=True).groupby("fold")
        totals = by_fold[["trials", "observed", "spatial", "plain"]].sum()
        totals[["spatial", "plain"]] = totals[["spatial", "plain"]].div(by_fold.weight.sum(), axis=0)
        return totals.rename(columns={"observed": "events"})

    @property
    def converged(self) -> bool:
        return not self.problems

    def summary(self) -> Summary:
        facts = {"Model": f"{self.fit.model.title}, by {self.fit.method}", "Formula": self.fit.design.formula}
        notes = [
            f"Fold {fold_name(self.fit, self.predictions.fold.to_numpy(), fold)} did NOT converge. {problem}"
            for fold, problem in self.problems.items()
        ]
        notes += [self._gain(), "Lower log loss and Brier score are better. Calibration is best at shift 0, slope 1."]
        if not self.fit.design.variables:
            notes.append("With no covariates, the plain regression's AUC and slope only reflect the folds.")
        if self.fit.design.structure:
            notes.append(
                "The plain regression has no groups and no fields. It has any smooths, with a fixed, light penalty."
            )
        if is_imperfect(self.fit.arrangement.sites):
            notes.append("The true states are unknown, so the scores are for what was observed on each row.")
        if self.fit.design.survey_weights is not None:
            notes.append("The scores and the plain regression are weighted, so they are about the population.")
        if self.scores.isna().any(axis=None):
            notes.append("A calibration figure is nan where the predictions do not vary, or leave nothing in doubt.")
        tables = {"Scores": self.scores, "Log loss by fold": self.folds}
        return Summary("Cross-validation", facts | {"Folds": self.scheme}, tables, tuple(notes))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _columns(self) -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        y, trials = self.predictions.observed.to_numpy(), self.predictions.trials.to_numpy()
        arrangement = self.fit.arrangement
        if SURVEY_WEIGHT in arrangement.sites.inputs:
            y, trials = np.array([y, trials]) * arrangement.in_row_order(arrangement.sites.inputs[SURVEY_WEIGHT])
        rows = self.scored
        return {name: (y[rows], trials[rows], self.predictions[name].to_numpy()[rows]) for name in ("spatial", "plain")}

    def _gain(self) -> str:
        """How the two log losses compare, in words.

        Neighbouring sites' losses are correlated, so the margin comes from the spread between regions, not rows.
        """
        if not np.all(np.isfinite(self.scores.log_loss)):
            return "A log loss is infinite: an outcome that was given no chance occurred. Go by the Brier score."
        spatial, plain = (losses(*columns) for columns in self._columns().values())
        arrangement, trials = self.fit.arrangement, self._columns()["plain"][1]
        places, which = places_of(self.fit)
        region = arrangement.in_row_order(clusters(places, _REGIONS)[which])[self.scored]
        gain = np.sum(plain - spatial) / trials.sum()
        parts = np.bincount(region, plain - spatial - gain * trials) / trials.sum()
        margin = critical_value(0.95, len(parts) - 1) * np.sqrt(len(parts)) * parts.std(ddof=1)
        verdict = "about as well as" if abs(gain) <= margin else "better than" if gain > 0 else "worse than"
        return (
            f"The spatial model predicts {verdict} plain regression: its log loss is {abs(gain):.3g} "
            f"{'lower' if gain > 0 else 'higher'}, give or take about {margin:.2g} (a 95% margin)."
        )


def _at_fault(estimate: Estimate) -> str:
    """The spatial parameter that the fold leaves flat or on a limit, or else the one furthest from its peak."""
    space, optimum = estimate.space, estimate.optimum
    places = [place for place in np.flatnonzero(space.free) if place >= space.coefficients]
    if not places:
        return ""
    stuck = estimate.uncertainty.undetermined | Box(*space.bounds).touching(optimum.theta)
    away = np.nan_to_num(optimum.gradient**2 / np.maximum(np.abs(np.diag(optimum.information)), 1e-300), nan=np.inf)
    worst = space.spatial[max(places, key=lambda place: (stuck[place], away[place])) - space.coefficients]
    return f" The trouble is most in {worst.name}, which reached {measure(estimate.params[worst.name])}."


def _plain_chances(rest: Sites, new: Sites, penalised: int) -> np.ndarray:
    if SURVEY_WEIGHT in rest.inputs:
        rest = replace(rest, y=rest.y * rest.inputs[SURVEY_WEIGHT], trials=rest.trials * rest.inputs[SURVEY_WEIGHT])
    if DETECTION in rest.inputs:
        # The terms of both formulas go into one regression. They may repeat each other, so all get the light penalty.
        rest, new = (replace(one, X=one.X + one.inputs[DETECTION]) for one in (rest, new))
        penalised = rest.X.shape[1]
    return special.expit(new.predictor(independence_fit(rest, penalised=penalised).beta))


def validate(fit: FitRecord, plan: FoldPlan, optimizer: Any = None, priors: Any = None) -> ValidationRecord:
    """`optimizer` and `priors` are those that `sb.fit` was given, if the caller has them."""
    priors = priors if isinstance(priors, Mapping) else fit.settings.priors
    if None in priors.values():
        raise InputError(
            "A saved fit does not keep its NumPyro priors. Give cross_validate the formula, the data and the priors."
        )
    refit = Refit(fit.estimate.choices, parent=fit.estimate.params)
    settings = replace(fit.settings, optimizer=optimizer, priors=priors, refit=refit)
    (labels, scheme), arrangement = plan.assign(fit), fit.arrangement
    check_folds(fit, plan, labels)
    sites, problems, (spatial, plain) = arrangement.sites, {}, np.full((2, fit.nobs), np.nan)
    ordered, penalised = labels[arrangement.order], fit.design.structure.penalised_columns
    for fold in plan.scored(labels):
        held, name = ordered == fold, fold_name(fit, labels, fold)
        rest, new = sites[plan.fitted(ordered, fold)], sites[held]
        try:
            with progress.within(f"Fold {fold}"), computing():
                estimate = fit.model.estimate(rest, settings)
                probability = fit.model.predict(estimate, rest, new, 0.0, False).probability
                spatial[held] = fit.model.observed_chance(estimate, new, probability)
        except InputError as error:
            raise InputError(Message("Without fold {} there is no fit. {} {}", name, error, OTHER_FOLDS)) from None
        plain[held] = _plain_chances(rest, new, penalised)
        if estimate.optimum.failure:
            problems[fold] = f"{estimate.optimum.failure}{_at_fault(estimate)}"
    if problems:
        first = next(iter(problems.values()))
        warn(
            Message(
                "The fit did not converge without fold {}, and is scored as it was. {}",
                ", ".join(fold_name(fit, labels, fold) for fold in problems),
                Message(first),
            ),
            ConvergenceWarning,
        )
    columns = {"observed": sites.y, "trials": sites.trials, "spatial": spatial, "plain": plain}
    columns = {"fold": labels} | {name: arrangement.in_row_order(values) for name, values in columns.items()}
    return ValidationRecord(fit, pd.DataFrame(columns, index=fit.index), scheme, problems)
