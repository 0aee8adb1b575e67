"""Whether a fit can be trusted."""

import html
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatbin_jax.errors import ConvergenceWarning, InputError, each_once
from spatbin_jax.geometry.distances import locations
from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import OF_DETECTION
from spatbin_jax.latent.fitting.refining import MOST_ESTIMATE_ERROR
from spatbin_jax.latent.observations.entries import site_numbers
from spatbin_jax.models.latent_base.model import LatentModel
from spatbin_jax.results.checks.excess import excess_by_distance, excess_of_neighbours
from spatbin_jax.results.checks.prior_faults import on_ridge, resting_on_priors
from spatbin_jax.results.checks.replicas import replicas
from spatbin_jax.results.checks.term_faults import Fault, term_faults
from spatbin_jax.results.checks.whole_times import whole_times
from spatbin_jax.results.display import wrapped
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing
from spatbin_jax.wording import measure

_EVENTS_PER_PARAMETER, _SIMULATIONS, _SIGNIFICANCE = 10, 199, 0.01
_FEWEST_DECIDING = 30
_STATES = {True: "ok", False: "FAILED", None: "skipped"}
_EXCEPT = ", apart from what the check of terms reports"


class Check(NamedTuple):
    name: str
    passed: bool | None  # None if it does not apply, or could not be made
    finding: str
    remedy: str = ""


@dataclass(frozen=True, repr=False)
class Checks:
    """Iterate over it, or index it by name. It is true if no check failed."""

    checks: tuple[Check, ...]

    @property
    def failures(self) -> list[Check]:
        return [one for one in self if one.passed is False]

    @property
    def skipped(self) -> list[Check]:
        return [one for one in self if one.passed is None]

    @property
    def passed(self) -> bool:
        return not self.failures

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.checks).set_index("name")

    @property
    def verdict(self) -> str:
        if self.failures:
            return f"FAILED: {', '.join(one.name for one in self.failures)}; see below"
        skipped = [one.name for one in self.skipped]
        return f"{len(self) - len(skipped)} passed; skipped: {', '.join(skipped)}" if skipped else "all passed"

    def __iter__(self) -> Iterator[Check]:
        return iter(self.checks)

    def __len__(self) -> int:
        return len(self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def __getitem__(self, name: str) -> Check:
        return {one.name: one for one in self}[name]

    def __repr__(self) -> str:
        width = max(len(one.name) for one in self) + 2
        lines = (wrapped(f"{one.finding} {one.remedy}", f"{_STATES[one.passed]:9}{one.name:{width}}") for one in self)
        return "\n".join(line for block in lines for line in block)

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left">{}</td>'.format
        rows = (
            f'<tr class="{_STATES[one.passed].lower()}"><th style="text-align:left">{one.name}</th>'
            f"{cell(_STATES[one.passed])}{cell(html.escape(f'{one.finding} {one.remedy}'))}</tr>"
            for one in self
        )
        return f"<table>{''.join(rows)}</table>"


def run_checks(fit: FitRecord) -> Checks:
    estimate, sites = fit.estimate, fit.arrangement.sites
    faults = term_faults(fit)
    explained = {name for fault in faults for name in fault.explains}
    # A named method may have been chosen for its estimator, so priors are not the only remedy offered.
    could_have_priors = fit.model.takes_priors(fit.settings.method) and not fit.settings.use_priors
    offer = "Fit with priors=True. Or else: " if could_have_priors else ""
    search = _convergence(estimate), _curvature(estimate, explained, offer), _bounds(estimate, explained, offer)
    terms = [_priors(estimate)] if estimate.learned else []
    terms += [_terms(faults)] if fit.design.structure or fit.design.structure.every_grouping else []
    terms += [_close_pairs(estimate, sites)] if "deciding_pairs" in estimate.details else []
    terms += [_tree(estimate)] if "tree_estimate_error" in estimate.details else []
    with computing():
        p_value = fit.model.overdispersion(estimate, sites) if isinstance(fit.model, LatentModel) else None
        terms += [] if p_value is None else [_overdispersion(p_value)]
        terms += [] if (of_times := whole_times(fit)) is None else [_times(*of_times)]
        has_field = not isinstance(fit.model, LatentModel) or fit.model.regression.has_field
        reach = [_range(estimate, sites)] if has_field else []
        dependence = [_dependence(fit)] if fit.design.located or fit.design.areas else []
        return Checks((*search, *reach, _events(fit), *terms, *dependence))


def _spatial_names(estimate: Estimate, chosen: np.ndarray) -> list[str]:
    """A smooth's hidden variance is left out: on its limit, or flat, it only says that the curve is straight."""
    pairs = zip(estimate.space.spatial, chosen[estimate.space.coefficients :], strict=True)
    return [one.name for one, wanted in pairs if wanted and not one.hidden]


def _convergence(estimate: Estimate) -> Check:
    if estimate.optimum.failure:
        return Check("convergence", False, "NOT CONVERGED.", estimate.optimum.failure)
    sampled = estimate.uncertainty.draws is not None
    return Check("convergence", True, "The chains have mixed." if sampled else "The optimiser converged.")


def _curvature(estimate: Estimate, explained: set[str], offer: str) -> Check:
    uncertainty, n_coefficients = estimate.uncertainty, estimate.space.coefficients
    if uncertainty.draws is not None:
        return Check("curvature", None, "Posterior intervals do not rest on it.")
    if uncertainty.undetermined[:n_coefficients].any() or not np.all(np.isfinite(uncertainty.covariance)):
        finding = "The objective has no clear peak in the coefficients, so they have no standard errors."
        return Check("curvature", False, finding, "Remove terms, or hold the spatial parameters with `fixed`.")
    if offer and on_ridge(estimate):
        finding = (
            "The data can hardly tell the field from the logit's own noise, so the variance and the coefficients can "
            "grow together. The coefficients' errors and p-values are then too large."
        )
        return Check("curvature", False, finding, f"{offer}Use SpatialProbit, or hold the variance with `fixed`.")
    undetermined = _spatial_names(estimate, uncertainty.undetermined)
    if flat := [name for name in undetermined if name not in explained]:
        finding = f"The data do not determine {' or '.join(flat)}: the interval is all that was searched."
        return Check(
            "curvature", False, finding, f"{offer}Do not interpret it; hold it with `fixed`, or simplify the model."
        )
    return Check("curvature", True, f"The objective falls away in every direction{_EXCEPT * bool(undetermined)}.")


def _bounds(estimate: Estimate, explained: set[str], offer: str) -> Check:
    if estimate.uncertainty.draws is not None:
        return Check("bounds", None, "Posterior intervals keep to the priors' limits.")
    touching = Box(*estimate.space.bounds).touching(estimate.optimum.theta) & ~estimate.uncertainty.undetermined
    on_limits = _spatial_names(estimate, touching)
    if names := [name for name in on_limits if name not in explained]:
        finding = f"The estimate of {' and '.join(names)} is at a limit of the search, so its interval is rough."
        return Check(
            "bounds", False, finding, f"{offer}Hold it at other values with `fixed`, and see if your conclusions last."
        )
    return Check("bounds", True, f"No estimate is on a limit of the search{_EXCEPT * bool(on_limits)}.")


def _priors(estimate: Estimate) -> Check:
    vague, pulled = resting_on_priors(estimate)
    if not (vague or pulled):
        return Check("priors", True, "The data say more of each spatial parameter than its prior does.")
    findings, remedies = [], []
    if vague:
        findings.append(f"The data say less of {' and '.join(vague)} than the prior does.")
        remedies.append("Do not report that as a finding. The other intervals allow for the doubt.")
    if pulled:
        findings.append(f"The prior holds {' and '.join(pulled)} far from where the data alone would.")
    remedies.append("See plot('priors'), and whether other `priors` change your conclusions.")
    return Check("priors", False, " ".join(findings), " ".join(remedies))


def _range(estimate: Estimate, sites: Sites) -> Check:
    reach = estimate.details.get("practical_range")
    if reach is None:
        return Check("range", None, "This model has no range.")
    if any(one.fixed for one in estimate.space.spatial if one.name in ("range", "bandwidth")):
        return Check("range", None, "It was held fixed.")
    spacing, diameter = sites.finest_scale, sites.scales.diameter
    reaches = f"Dependence reaches {measure(reach, sites.unit)}"
    if reach > diameter:
        remedy = "It cannot be told from a trend: add the coordinates, or a covariate that varies as broadly."
        return Check("range", False, f"{reaches}, beyond the region's {measure(diameter, sites.unit)}.", remedy)
    if reach < spacing:
        remedy = "It cannot be told from noise: ordinary regression may do, which cross-validation will show."
        if sites.trials.sum() > 2 * len(locations(sites.coords)[0]):
            remedy = "It cannot be told from differences between single locations. Try a term such as (1 | village)."
        return Check("range", False, f"{reaches}, below the sites' spacing of {measure(spacing, sites.unit)}.", remedy)
    between = f"between the spacing, {measure(spacing, sites.unit)}, and the region, {measure(diameter, sites.unit)}"
    return Check("range", True, f"{reaches}, {between}.")


def _events(fit: FitRecord) -> Check:
    sites, structure = fit.arrangement.sites, fit.design.structure
    bends = sum(
        fit.estimate.details["penalised_edf"][one.name]
        for one in structure.smooths
        if not one.name.startswith(OF_DETECTION)
    )
    coefficients = sites.X.shape[1] - structure.penalised_columns + bends
    yes, no = int(sites.y.sum()), int(np.sum(sites.trials - sites.y))
    finding = f"There are {yes:,} yeses and {no:,} noes"
    if (detection := structure.detection) is not None:
        # Sites inform occupancy, however often they are visited.
        seen = np.bincount(site_numbers(sites)[1], sites.y) > 0
        yes, no, coefficients = int(seen.sum()), int(np.sum(~seen)), coefficients - (detection.stop - detection.start)
        finding = f"There are {yes:,} sites with a detection and {no:,} with none"
    needed = round(_EVENTS_PER_PARAMETER * (coefficients + 1))
    if min(yes, no) >= needed:
        return Check("events", True, f"{finding}.")
    each = "each coefficient" + ", for each of the smooths' effective degrees of freedom" * bool(structure.smooths)
    finding += f"; {_EVENTS_PER_PARAMETER} for {each} and for the dependence would be {needed:,} of both."
    return Check("events", False, finding, "Remove terms or add data, and take the intervals as rough.")


def _terms(faults: list[Fault]) -> Check:
    if not faults:
        return Check("terms", True, "No term has lost its variance, outgrown its basis or duplicated the field.")
    return Check("terms", False, " ".join(one.finding for one in faults), " ".join(one.remedy for one in faults))


def _close_pairs(estimate: Estimate, sites: Sites) -> Check:
    count, within = estimate.details["deciding_pairs"], measure(estimate.details["deciding_distance"], sites.unit)
    if count >= min(_FEWEST_DECIDING, estimate.details["pairs"] / 20):
        return Check("close pairs", True, "The estimate of alpha rests on many pairs.")
    finding = (
        f"Half of what is known of alpha comes from the closest {count} of the {estimate.details['pairs']:,} pairs, "
        f"which are at most {within} apart."
    )
    return Check("close pairs", False, finding, "Use exponential decay, which does not grow without limit up close.")


def _tree(estimate: Estimate) -> Check:
    moved, loglik = estimate.details["tree_estimate_error"], estimate.details["tree_loglik_error"]
    finding = (
        f"Judging by a tree with fewer knots, the estimates are about {moved:.2f} standard errors from those of a "
        f"dense fit, and the log-likelihood about {loglik:.1f}."
    )
    if moved <= MOST_ESTIMATE_ERROR:
        return Check("tree", True, finding)
    return Check("tree", False, finding, "Ask for more knots than the summary gives, with `block_neighbors`.")


def _shown(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def _times(name: str, p_value: float | str) -> Check:
    if isinstance(p_value, str):
        return Check("times", None, p_value)
    if p_value > _SIGNIFICANCE:
        return Check(
            "times", True, f"Whole values of {name!r} differ no more than the model allows (p = {p_value:.2f})."
        )
    finding = f"The rows of each {name!r} are high or low together, more than the model allows ({_shown(p_value)})."
    return Check("times", False, finding, f"A trend's error will be too small. Add ar1({name}) or (1 | {name}).")


def _overdispersion(p_value: float | str) -> Check:
    if isinstance(p_value, str):
        return Check("overdispersion", None, p_value)
    if p_value > _SIGNIFICANCE:
        return Check("overdispersion", True, f"Locations differ no more than the field allows (p = {p_value:.2f}).")
    finding = f"Even close locations differ more than the field and chance allow ({_shown(p_value)})."
    remedy = "The range will be too short. Add a term such as (1 | village), on a column that names each location."
    return Check("overdispersion", False, finding, remedy)


def _dependence(fit: FitRecord) -> Check:
    estimate, sites = fit.estimate, fit.arrangement.sites
    if fit.design.survey_weights is not None:
        return Check("dependence", None, "A weighted sample is not like the fit's simulations. See plot('direct').")
    if estimate.optimum.failure:
        return Check("dependence", None, "This needs a converged fit.")
    try:
        with warnings.catch_warnings(action="error", category=ConvergenceWarning), each_once(afresh=True):
            found = replicas(fit.model, estimate, sites, _SIMULATIONS, seed=0)
        p_value, where = (
            excess_by_distance(found) if fit.design.located else excess_of_neighbours(found, fit.design.structure)
        )
    except (ConvergenceWarning, InputError) as obstacle:
        return Check("dependence", None, f"The fit could not be simulated. {obstacle}")
    if p_value > _SIGNIFICANCE:
        return Check(
            "dependence", True, f"Residuals are no more alike than the fit implies{found.scope} (p = {p_value:.2f})."
        )
    finding = f"Residuals {where} are more alike than the fit implies{found.scope} (p = {p_value:.3f})."
    remedy = "Standard errors may be too small. Free what is fixed, add a covariate or a trend, or try another model."
    return Check("dependence", False, finding, remedy)
