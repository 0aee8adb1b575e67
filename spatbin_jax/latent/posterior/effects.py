"""Given the responses: the linear predictor at new sites, a group's levels, and a varying coefficient."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spatbin_jax.geometry.distances import locations
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.mixture import Normals
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import TIME, Grouping, Varying
from spatbin_jax.latent.choices import PenalisedEffects, RowFactors
from spatbin_jax.latent.covariance.areas import AreaEffect
from spatbin_jax.latent.covariance.more_fields import VaryingField
from spatbin_jax.latent.covariance.terms import Term, share_of_total
from spatbin_jax.latent.layout.data import sums_by_unit, units_of
from spatbin_jax.latent.layout.units import Inputs, Params, count_of, inputs_of, take
from spatbin_jax.latent.observations.entries import weighted_trials
from spatbin_jax.latent.posterior.conditioning import FOR_PREDICTING, Conditioner
from spatbin_jax.latent.posterior.factors import DENSE_UP_TO, solved_factors
from spatbin_jax.latent.posterior.histories import Histories
from spatbin_jax.latent.posterior.on_trees import TreeConditioner, TwoTrees
from spatbin_jax.latent.regression import LatentRegression

# New sites are taken in pieces of at most this many values of their design.
_MOST_VALUES = 30_000_000


class Part(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray  # if the coefficients were known
    contrast: np.ndarray  # (sites, coefficients): how the mean moves with them

    def doubt(self, covariance: np.ndarray) -> np.ndarray:
        """The variance that comes from coefficients of this covariance."""
        return np.maximum(np.einsum("ij,ij->i", self.contrast @ covariance, self.contrast), 0)


def with_group_columns(model: LatentRegression, X: np.ndarray, inputs: Inputs, params: Params | None = None) -> Any:
    """The design, followed by the columns of the penalised groups' levels."""
    if not model.effect_groups:
        return X
    # Detection's groups have no part in this predictor.
    gap = sparse.csr_array((len(X), sum(one.size for one in model.visit_groups)))
    return sparse.hstack([X, *(one.design(inputs, params) for one in model.penalised_groups), gap], format="csr")


class Posterior:
    """A fit, conditioned on the responses at `sites`."""

    def __init__(
        self, model: LatentRegression, estimate: Estimate, sites: Sites, like: "Posterior | None" = None
    ) -> None:
        """`like` is that of another point of the same fit, whose trees are then shared."""
        choices, self.estimate, self.sites = estimate.choices, estimate, sites
        self.model = model = model.with_penalised_groups(choices.penalised_groups)
        engine, self.penalised_effects = model.engine(choices.method), choices.penalised_effects
        design, self.coefficients = with_group_columns(model, sites.X, sites.inputs), estimate.params["beta"]
        if self.penalised_effects:
            self.coefficients = np.r_[self.coefficients, self.penalised_effects.mean]
        rest = design @ self.coefficients - sites.X @ estimate.params["beta"]
        precision, shift, cells = choices.factors or solved_factors(engine, estimate, sites, rest)
        inputs, which = units_of(sites, model.covariance.inputs, cells)
        self.row_precision, self.unit_of_row = precision, which
        self.sums = np.bincount(which, precision), np.bincount(which, shift), sums_by_unit(which, precision, design)
        self.conditioner: Conditioner | TreeConditioner
        if like is not None and isinstance(like.conditioner, TreeConditioner):
            self.conditioner = TreeConditioner(like.conditioner.trees, estimate.params)
        elif choices.tree is not None:
            trees = TwoTrees(model, choices, inputs, np.bincount(which, weighted_trials(sites)))
            self.conditioner = TreeConditioner(trees, estimate.params)
        else:
            dense = not choices.in_blocks and count_of(inputs) <= DENSE_UP_TO
            patch = None if dense else FOR_PREDICTING
            self.conditioner = Conditioner(engine, estimate.params, inputs, patch, choices.precision)
        self.design, self.row_shift, self.histories = design, shift, None
        if (visits := model.visits(sites)) is not None:
            assert isinstance(self.conditioner, Conditioner)
            factors = RowFactors(precision, shift, cells)
            self.histories = Histories(visits, self.conditioner, sites, design, self.coefficients, factors)
            self.sums = *self.sums[:2], self.sums[2] + self.histories.by_coefficients(which)

    def _part(self, term: Term, at: Inputs, design: Any) -> Part:
        """Of `term` at these inputs, plus this design times the coefficients and the penalised groups' effects."""
        pieces, n_coefficients = [], self.estimate.space.coefficients
        for rows in np.array_split(np.arange(count_of(at)), 1 + count_of(at) * design.shape[1] // _MOST_VALUES):
            effect = self.conditioner.at(term, take(at, rows), *self.sums)
            mean, contrast = design[rows] @ self.coefficients + effect.mean, design[rows] - effect.sensitivity
            variance, (contrast, by_level) = effect.variance, np.hsplit(np.asarray(contrast), [n_coefficients])
            if self.penalised_effects:
                variance = variance + np.einsum("ij,ij->i", by_level @ self.penalised_effects.covariance, by_level)
                contrast = contrast + by_level @ self.penalised_effects.slope
            pieces.append((mean, variance, contrast))
        return Part(*map(np.concatenate, zip(*pieces, strict=True)))

    def predictor(self, new: Sites) -> Part:
        model, params = self.model, self.estimate.params
        at = inputs_of(new, model.covariance.inputs, self.sites)
        found = self._part(model.covariance, at, with_group_columns(model, new.X, new.inputs, params))
        variance = found.variance
        for group in model.penalised_groups:
            variance = variance + group.leftover_variance(params, new.inputs) * share_of_total(
                params, model.link.averaged
            )
        return Part(found.mean + new.offset, variance, found.contrast)

    def group_effects(self, grouping: Grouping) -> Part:
        """Level by level, with a level's columns side by side."""
        group, width = self.model.group_of(grouping), len(grouping.columns)
        if self.penalised_effects and group in self.model.effect_groups:
            first = sum(one.size for one in self.model.effect_groups[: self.model.effect_groups.index(group)])
            own = slice(first, first + group.size)
            return Part(
                self.penalised_effects.mean[own],
                np.diag(self.penalised_effects.covariance)[own],
                self.penalised_effects.slope[own],
            )
        # A level is looked for among the data around its first site.
        codes, rows = self.sites.inputs[grouping.codes], np.zeros(grouping.levels, np.int64)
        firsts = locations(codes[:, None])[0]
        rows[codes[firsts]] = firsts
        if isinstance(group, AreaEffect):
            rows = rows[group.graph.nearest(codes[firsts])]
        at = {"position": inputs_of(self.sites, ())["position"][np.repeat(rows, width)]}
        at[grouping.codes] = np.repeat(np.arange(grouping.levels), width)
        if grouping.times:
            at[TIME] = np.array(grouping.times)
        if grouping.values:
            at[grouping.values] = np.tile(np.eye(width), (grouping.levels, 1))
        return self._part(self.model.scaled(group), at, sparse.csr_array((count_of(at), len(self.coefficients))))

    def varying_coefficient(self, varying: Varying, new: Sites, contrast: np.ndarray) -> Part:
        (term,) = (one for one in self.model.terms if isinstance(one, VaryingField) and one.varying == varying)
        at = inputs_of(new, (), self.sites) | {varying.values: np.ones(len(new.coords))}
        fixed = np.pad(contrast, (0, len(self.coefficients) - len(contrast)))
        return self._part(self.model.scaled(term), at, np.broadcast_to(fixed, (len(new.coords), len(fixed))))


class Point(NamedTuple):
    """One of the weighted points that stand for a fit's posterior."""

    weight: float
    estimate: Estimate  # with its parameters and its factors
    covariance: np.ndarray  # of its coefficients


def points_of(estimate: Estimate) -> list[Point]:
    """A fit without priors has one point, its estimate."""
    mixture, choices = estimate.mixture, estimate.choices
    if mixture is None:
        return [Point(1.0, estimate, estimate.uncertainty.averaged_covariance(estimate.space.coefficients))]
    found, cells = [], choices.factors.cells if choices.factors else None
    for place, weight in enumerate(mixture.weights):
        if mixture.factors is not None:
            precision, shift = mixture.factors[place]
            choices = replace(choices, factors=RowFactors(precision, shift, cells))
        if choices.point_effects is not None:
            effects = PenalisedEffects(*(one[place] for one in choices.point_effects))
            choices = replace(choices, penalised_effects=effects)
        found.append(Point(weight, replace(estimate.at_point(place), choices=choices), mixture.covariance[place]))
    return found


def posteriors_of(model: LatentRegression, points: list[Point], sites: Sites) -> Iterator[Posterior]:
    posterior = None
    for point in points:
        posterior = Posterior(model, point.estimate, sites, like=posterior)
        yield posterior


def over_points(
    model: LatentRegression, estimate: Estimate, sites: Sites, part_of: Callable[[Posterior], Part]
) -> Normals:
    """The posterior of some linear function of the latent effect and the coefficients."""
    points = points_of(estimate)
    parts = list(map(part_of, posteriors_of(model, points, sites)))
    variances = [part.variance + part.doubt(one.covariance) for part, one in zip(parts, points, strict=True)]
    return Normals(np.array([one.weight for one in points]), np.array([one.mean for one in parts]), np.sqrt(variances))
