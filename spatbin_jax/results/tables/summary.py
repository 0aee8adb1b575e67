"""The summary of a fit."""

import numpy as np
import pandas as pd

from spatbin_jax.data.messages import plural
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.regression import critical_value
from spatbin_jax.inference.structure import EFFECTIVE_WEIGHT, SENSITIVITY, SPECIFICITY
from spatbin_jax.latent.observations.entries import site_numbers
from spatbin_jax.results.checks.checks import Checks
from spatbin_jax.results.display import Summary
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.tables.coefficients import table
from spatbin_jax.results.tables.groups import groups_table
from spatbin_jax.results.tables.occupancy import detection_in_words, site_in_words
from spatbin_jax.results.tables.smooths import smooths_table
from spatbin_jax.results.tables.times import times_in_words


def _observation_facts(fit: FitRecord) -> dict[str, str]:
    sites = fit.arrangement.sites
    if fit.design.detection is not None:
        first, site = site_numbers(sites)
        seen = np.count_nonzero(np.bincount(site, sites.y))
        visits = f"{sites.trials.sum():,.0f} to {len(first):,} sites, with a detection at {seen:,}"
        return {"Detection": fit.design.detection.formula, "Site": site_in_words(fit), "Visits": visits}
    if fit.model.observing.is_tested:
        spans = [
            dict.fromkeys(f"{end(sites.inputs[key]):g}" for end in (min, max)) for key in (SENSITIVITY, SPECIFICITY)
        ]
        sensitivity, specificity = map(" to ".join, spans)
        return {"Test": f"sensitivity {sensitivity}, specificity {specificity}; results are about the true state"}
    return {}


def _areas_in_words(fit: FitRecord) -> str:
    graph, grouping = fit.design.structure.graph, fit.design.structure.areas
    assert graph is not None and grouping is not None
    islands, surveyed = int(graph.islands.sum()), len(np.unique(fit.arrangement.sites.inputs[grouping.codes]))
    parts = plural(int(graph.parts.max()) + 1 - islands, "component")
    shape = f"{plural(len(graph.pairs), 'pair')} of neighbours, {parts} and {plural(islands, 'island')}"
    return f"{graph.size:,}, of which {graph.size - surveyed:,} have no data; {shape}"


def summarise(fit: FitRecord, checks: Checks) -> Summary:
    estimate, criterion, spatial = fit.estimate, fit.criterion, spatial_table(fit.estimate)
    coefficients = table(fit)
    optimum, uncertainty = estimate.optimum, estimate.uncertainty
    unit = "steps" if uncertainty.draws is None else "draws a chain"
    state = "NOT converged" if optimum.failure else "converged"
    device = f", on {fit.settings.device}" if fit.settings.device else ""
    objective = f"{optimum.value:,.3f} ({estimate.kind})"
    errors = uncertainty.description
    if np.isfinite(uncertainty.df):
        errors += f"; t intervals on {uncertainty.df:,.0f} degrees of freedom"
    elif uncertainty.sensitivity is not None:
        errors += "; intervals and p-values also allow for the spatial parameters being estimated"
    rows = f"{fit.nobs:,}" + (f" ({fit.dropped:,} more dropped for missing values)" if fit.dropped else "")
    facts = {"Formula": fit.design.formula, "Rows": rows} | _observation_facts(fit)
    if fit.design.areas is not None:
        facts["Areas"] = _areas_in_words(fit)
    if fit.design.survey_weights is not None:
        size = fit.arrangement.sites.inputs[EFFECTIVE_WEIGHT] @ fit.arrangement.sites.trials
        facts["Weights"] = f"{fit.design.survey_weights}, for an effective sample of {size:,.0f}"
    if fit.design.time is not None:
        facts["Times"] = times_in_words(fit)
    if fit.design.unit:
        facts["Distances"] = fit.design.unit
    facts |= {
        "Method": f"{estimate.method}, {state} after {optimum.steps} {unit}{device}",
        "Objective": objective,
    }
    if np.isfinite(criterion) and fit.design.survey_weights is None:
        meaning = " (Takeuchi's criterion: AIC with the sandwich's penalty)" * estimate.criterion_name.startswith("TIC")
        facts[estimate.criterion_name] = f"{criterion:,.2f}{meaning}"
    if estimate.mixture is not None:
        facts["Estimates"] = "the posterior's mode, under the priors below"
    facts["Std errors"] = errors
    facts["Checks"] = checks.verdict
    if uncertainty.draws is not None:
        mixing, n_coefficients = {name: estimate.details[name] for name in ("r_hat", "ess")}, len(coefficients)
        coefficients = coefficients.drop(columns="p_value").assign(
            **{name: one[:n_coefficients] for name, one in mixing.items()}
        )
        spatial = spatial.assign(**{name: one[n_coefficients:] for name, one in mixing.items()})
    tables = {"Coefficients": coefficients, "Spatial": spatial}
    notes = [f"Failed check, {one.name}: {one.finding} {one.remedy}" for one in checks.failures]
    notes += [f"Skipped check, {one.name}: {one.finding}" for one in checks.skipped]
    if fit.design.detection is not None:
        tables = {"Coefficients": coefficients, "Detection": table(fit, detection=True), "Spatial": spatial}
        notes += detection_in_words(fit)
    if spatial.empty:
        del tables["Spatial"]
    if fit.design.structure.every_grouping:
        tables["Groups"] = groups_table(fit)
    if fit.design.structure.smooths:
        tables["Smooths"] = smooths_table(fit)
        notes.append(
            "edf is a smooth's effective degrees of freedom, and max edf the most that its k allows. A smooth's row "
            "among the coefficients is only its straight-line part. The p beside its edf is for the whole curve."
        )
    if np.any(uncertainty.centre != optimum.theta):
        notes.append("Intervals for the spatial parameters are shifted to correct for the estimates' bias.")
    return Summary(fit.model.title, facts, tables, (*notes, *estimate.notes))


def spatial_table(estimate: Estimate) -> pd.DataFrame:
    space, uncertainty = estimate.space, estimate.uncertainty
    critical, values, rows = critical_value(0.95, uncertainty.df), estimate.params, {}
    for index, one in enumerate(space.spatial, space.coefficients):
        if one.hidden:
            continue
        value, error = values[one.name], np.sqrt(uncertainty.covariance[index, index])
        ends = uncertainty.centre[index] + critical * error * np.array([-1, 1])
        ends = one.natural(np.clip(ends, one.working(one.lower), one.working(one.upper)))
        if one.name in uncertainty.intervals:
            ends = uncertainty.intervals[one.name]
            # An interval that a limit has cut short must not make the error look smaller.
            error = max((one.working(ends[1]) - one.working(ends[0])) / (2 * critical), error)
        if one.name in estimate.learned and uncertainty.draws is None:
            learned = estimate.learned[one.name]
            ends, error = learned.interval, learned.error
        if uncertainty.draws is not None and not one.fixed:
            sampled = one.natural(uncertainty.draws[..., index])
            ends, error = np.quantile(sampled, [0.025, 0.975]), sampled.std() / (value if one.log else 1)
        rows[one.name] = (
            value,
            error * (value if one.log else 1),
            min(ends[0], value),
            max(ends[1], value),
        )
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["estimate", "std_error", "lower", "upper"], dtype=float
    )
