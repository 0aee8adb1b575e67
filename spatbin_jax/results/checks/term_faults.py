"""What can go wrong with groups, smooths, times and varying coefficients."""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from spatbin_jax.inference.bounds import Box
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.latent.covariance.field import practical_range
from spatbin_jax.models.latent_base.model import LatentModel
from spatbin_jax.results.maps.varying import covariate_of
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.tables.smooths import smooths_table
from spatbin_jax.wording import number

# On the link's scale. The likelihood is so flat below this that a search can stop anywhere short of its limit.
_NO_VARIANCE = 1e-3
_MOST_OF_BASIS, _SAME_ESTIMATE, _SAME_AS_COORDINATE = 0.9, 0.95, 0.999


class Fault(NamedTuple):
    finding: str
    remedy: str
    explains: tuple[str, ...] = ()  # the parameters that it leaves flat or on a limit, which other checks then skip


class _Variance(NamedTuple):
    name: str
    mean_square: float  # of what the term's effects multiply
    dependants: tuple[str, ...]  # the parameters that mean nothing once it is zero
    removal: str  # how to fit without the term


def term_faults(fit: FitRecord) -> list[Fault]:
    faults: list[Fault | None] = []
    for one in _variances(fit):
        if not fit.estimate.space.parameter(one.name).fixed:
            faults.append(_vanished(fit.estimate, one) or _duplicated(fit.estimate, one))
    explained = {name for fault in faults if fault for name in fault.explains}
    faults += _endless_ranges(fit, explained)
    return [*filter(None, faults), *_cramped_smooths(fit), *_smooths_of_coordinates(fit)]


def _variances(fit: FitRecord) -> Iterator[_Variance]:
    structure, inputs = fit.design.structure, fit.arrangement.sites.inputs
    for grouping in structure.every_grouping:
        group = cast(LatentModel, fit.model).regression.group_of(grouping)
        correlations = tuple(name for name in group.domains if name not in group.variances)
        squares = np.mean(group.values(inputs) ** 2, axis=0)
        for name, column, square in zip(group.variances, grouping.columns, squares, strict=True):
            effects = "intercepts" if column == "Intercept" else f"slopes of {column}"
            yield _Variance(name, square, correlations, f"Remove the {effects} by {grouping.name}")
    for varying in structure.varying:
        square = float(np.mean(inputs[varying.values] ** 2))
        removal = f"Write {covariate_of(varying)} in place of {varying.name}"
        yield _Variance(f"variance[{varying.name}]", square, (f"range[{varying.name}]",), removal)
    if structure.timed:
        yield _Variance("variance[time]", 1.0, ("range[time]", "rho[time]"), "Fit without the times")


def _vanished(estimate: Estimate, variance: _Variance) -> Fault | None:
    if estimate.params[variance.name] * variance.mean_square >= _NO_VARIANCE:
        return None
    return Fault(
        f"The estimate of {variance.name} has gone to zero: the data show no such variation.",
        f"{variance.removal}, which will hardly change the other estimates.",
        (variance.name, *variance.dependants),
    )


def _field_sizes(estimate: Estimate) -> list[str]:
    """The free parameters that say how strong the lasting field is."""
    return [one.name for one in estimate.space.spatial if one.name in ("variance", "nugget") and not one.fixed]


def _duplicated(estimate: Estimate, variance: _Variance) -> Fault | None:
    for rival in _field_sizes(estimate):
        pair = [estimate.space.index(name) for name in (variance.name, rival)]
        if Box(*estimate.space.bounds).touching(estimate.optimum.theta)[pair].any():
            continue
        # Along a ridge that is quite flat, the covariance leaves one of the two out. The information still shows it.
        blocks = (one[np.ix_(pair, pair)] for one in (estimate.uncertainty.covariance, estimate.optimum.information))
        if any(map(_nearly_singular, blocks)):
            other = "the nugget" if rival == "nugget" else "the field's variance"
            return Fault(
                f"The data cannot tell {variance.name} from {other}: their estimates are almost perfectly correlated.",
                f"{variance.removal}, or hold one of the two with `fixed`.",
                (variance.name, rival),
            )
    return None


def _nearly_singular(block: np.ndarray) -> bool:
    (first, between), (_, second) = block
    usable = np.all(np.isfinite(block)) and min(first, second) > 0
    return bool(usable and abs(between) > _SAME_ESTIMATE * np.sqrt(first * second))


def _endless_ranges(fit: FitRecord, explained: set[str]) -> Iterator[Fault]:
    estimate, structure = fit.estimate, fit.design.structure
    remedies = {one.name: f"Let {covariate_of(one)} interact with the coordinates." for one in structure.varying}
    if "range[time]" in estimate.params:
        remedies["time"] = "Give each time an intercept in the formula, as a factor or a group."
    for label, remedy in remedies.items():
        name = f"range[{label}]"
        reach = estimate.params[name] * practical_range(
            estimate.params.get("smoothness") or cast(Any, fit.model).smoothness
        )
        if (
            reach > fit.arrangement.sites.scales.diameter
            and name not in explained
            and not estimate.space.parameter(name).fixed
        ):
            finding = f"By {name}, that field's practical range is {number(reach)}, beyond the region's diagonal."
            yield Fault(f"{finding} It cannot be told from a trend.", remedy, (name,))


def _cramped_smooths(fit: FitRecord) -> Iterator[Fault]:
    table = smooths_table(fit)
    for one in fit.design.structure.smooths:
        if fit.estimate.details["penalised_edf"][one.name] > _MOST_OF_BASIS * (one.stop - one.start):
            used, most = table.loc[one.name, ["edf", "max_edf"]]
            yield Fault(
                f"{one.name} uses {used:.1f} of its {most:.0f} degrees of freedom, so the true curve may bend more.",
                f"Double k in {one.name}, and see if the curve changes.",
            )


def _smooths_of_coordinates(fit: FitRecord) -> Iterator[Fault]:
    # Whoever holds the field's strength has already decided what is left for the smooth.
    for one in fit.design.structure.smooths if _field_sizes(fit.estimate) else ():
        rows, values = fit.design.smooth_values(one.name, fit.source.covariates)
        # By its values and not its name, since a copy in other units is the same coordinate.
        if len(rows) and any(_nearly_equal(values, axis) for axis in fit.source.coords[rows].T):
            yield Fault(
                f"{one.name} is a smooth of a coordinate, and the field already bends with the coordinates.",
                f"Remove {one.name}, or give that coordinate a straight line.",
            )


def _nearly_equal(one: np.ndarray, other: np.ndarray) -> bool:
    one, other = one - one.mean(), other - other.mean()
    return bool(abs(one @ other) > _SAME_AS_COORDINATE * np.linalg.norm(one) * np.linalg.norm(other))
