"""The model protocol, met by the latent engine."""

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.geometry.distances import locations
from spatbin_jax.inference.arrays import check_better_than_chance
from spatbin_jax.inference.estimate import Estimate, Prediction, Wanted
from spatbin_jax.inference.fit_data import LaidOut
from spatbin_jax.inference.mixture import Normals
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.regression import Pointwise
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import OF_AREAS, SITE, SURVEY_WEIGHT, TIME, Grouping, Observing, Structure, Varying
from spatbin_jax.latent.choices import LatentOptions
from spatbin_jax.latent.covariance.field import Field
from spatbin_jax.latent.covariance.groups import Group
from spatbin_jax.latent.fitting.fitter import Fitter
from spatbin_jax.latent.fitting.methods import BLOCK_OPTIONS, METHODS
from spatbin_jax.latent.fitting.own_likelihood import own_likelihood
from spatbin_jax.latent.fitting.priors import with_priors
from spatbin_jax.latent.layout.blocks import check_block_options
from spatbin_jax.latent.observations.entries import chance_of_positive, is_imperfect
from spatbin_jax.latent.observations.links import Link
from spatbin_jax.latent.posterior.conditioning import NEARLY_DECIDED
from spatbin_jax.latent.posterior.effects import Posterior, over_points
from spatbin_jax.latent.posterior.overdispersion import overdispersion_p_value
from spatbin_jax.latent.posterior.prediction import LatentPredictor
from spatbin_jax.latent.posterior.sampled_prediction import SampledPredictor
from spatbin_jax.latent.posterior.shared_by_times import shared_p_value
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.models.protocol import Margin, Model, Predictor
from spatbin_jax.options import Domain, check_choice, check_flag

_SEVERAL_TRIALS = 3
_ACCURACY = Domain("a column, or above 0 and at most 1, such as 0.9 for 90%", lambda value: 0 < value <= 1)


class LatentModel(Model):
    """A subclass states its regression and its options, and the engine does the rest."""

    @property
    @abstractmethod
    def regression(self) -> LatentRegression: ...

    @property
    @abstractmethod
    def options(self) -> LatentOptions: ...

    def check(self) -> None:
        options, _ = self.options, self.regression  # whose field checks its own options
        check_block_options(options.block_size, options.block_neighbors)
        check_flag("accelerate", options.accelerate)
        if options.merge is not None:
            check_flag("merge", options.merge)
        if options.block_method is not None:
            check_choice("block_method", options.block_method, ("laplace", "ep"))

    @property
    def domains(self) -> Mapping[str, Domain]:
        return self.regression.domains

    @property
    def scale(self) -> str:
        return self.regression.link.name

    def takes_priors(self, method: str) -> bool:
        return True

    def estimate(self, sites: Sites, settings: Settings) -> Estimate:
        return Fitter(self.regression, self.options, sites, settings).estimate()

    def likelihood(self, estimate: Estimate, sites: Sites, settings: Settings) -> LaidOut:
        return own_likelihood(self.regression, self.options, estimate, sites, settings)

    def priors(self, estimate: Estimate, sites: Sites, settings: Settings) -> Space:
        unpenalised = estimate.space.coefficients - self.regression.penalised_columns
        return with_priors(self.regression, sites, settings, replace(estimate.space, coefficients=unpenalised))

    def simulate(
        self, params: Mapping[str, Any], choices: Any, sites: Sites, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        return self.regression.simulate(params, sites, count, rng)

    def predict(self, estimate: Estimate, sites: Sites, new: Sites, level: float, marginal: bool) -> Prediction:
        return Prediction(**self.predictor(estimate, sites).columns(new, Wanted(level, marginal)))

    def predictor(self, estimate: Estimate, sites: Sites) -> Predictor:
        kind = LatentPredictor if estimate.latent_draws is None else SampledPredictor
        return kind(self.regression, estimate, sites)

    def margin(self, params: Mapping[str, Any], choices: Any, sites: Sites) -> Margin:
        return Pointwise(
            partial(self.regression.marginal, params, sites), sites.trials * sites.inputs.get(SURVEY_WEIGHT, 1)
        )

    def given(self, estimate: Estimate, sites: Sites, rows: np.ndarray) -> Estimate:
        choices = estimate.choices
        # Where the field all but decides the responses, a factor gives away those of its neighbours that are left out.
        leaks = self.regression.link.undecided(estimate.params) < NEARLY_DECIDED
        factors = None if leaks or choices.factors is None else choices.factors.of_rows(rows)
        return replace(estimate, latent_draws=None, mixture=None, choices=replace(choices, factors=factors))

    def group_effects(self, estimate: Estimate, sites: Sites, grouping: Grouping) -> Normals:
        """Level by level, with a level's columns side by side."""
        return over_points(self.regression, estimate, sites, lambda posterior: posterior.group_effects(grouping))

    def varying_coefficient(
        self, estimate: Estimate, sites: Sites, varying: Varying, new: Sites, contrast: np.ndarray
    ) -> Normals:
        """At the new sites. `contrast` picks its fixed part from the coefficients."""
        return over_points(
            self.regression, estimate, sites, lambda posterior: posterior.varying_coefficient(varying, new, contrast)
        )

    def overdispersion(self, estimate: Estimate, sites: Sites) -> float | str | None:
        """The p-value of a test for it, or why there is none. None if it cannot arise, or the model allows for it."""
        places = np.column_stack([sites.coords, sites.inputs.get(TIME, np.zeros(len(sites)))])
        first, place = locations(places)
        if SITE in sites.inputs or not self.regression.has_field:
            return None
        if np.median(np.bincount(place, sites.trials)) < _SEVERAL_TRIALS:
            return None
        groups = [term.grouping for term in self.regression.terms if isinstance(term, Group)]
        if any(np.array_equal(locations(sites.inputs[one.codes][:, None])[0], first) for one in groups):
            return None
        factors = estimate.choices.factors
        obstacles = {
            "This needs a converged fit.": factors is None or estimate.optimum.failure,
            "Sites were merged. To test it, fit with merge=False.": factors is not None and factors.cells is not None,
            "A parameter was held, and one that is held wrongly would look like it.": not estimate.space.free.all(),
            "There is no test of it under imperfect observation.": is_imperfect(sites),
            "There is no test of it with survey weights.": SURVEY_WEIGHT in sites.inputs,
            "There is no test of it beside the effects of areas.": any(one.kind in OF_AREAS for one in groups),
        }
        reason = next((reason for reason, applies in obstacles.items() if applies), None)
        return reason or overdispersion_p_value(Posterior(self.regression, estimate, sites))

    def shared_by_times(self, estimate: Estimate, sites: Sites, when: np.ndarray) -> float | None:
        """The p-value of a test for an effect of each whole time; None if the model leaves no room for one."""
        return shared_p_value(Posterior(self.regression, estimate, sites), when)

    def linear_predictor(self, estimate: Estimate, sites: Sites, new: Sites) -> Normals:
        """At new sites, given the responses."""
        return over_points(self.regression, estimate, sites, lambda posterior: posterior.predictor(new))

    def unused_options(self, estimate: Estimate) -> list[str]:
        choices, unset = estimate.choices, LatentOptions()
        taken = METHODS[choices.method].options + BLOCK_OPTIONS * choices.in_blocks
        given = [name for name in ("accelerate", *BLOCK_OPTIONS) if getattr(self.options, name) != getattr(unset, name)]
        unmerged = self.options.merge and not (
            choices.in_blocks
            and choices.method == "ep"
            and self.regression.has_field
            and not self.regression.with_penalised_groups(choices.penalised_groups).terms
        )
        return [name for name in given if name not in taken] + ["merge"] * bool(unmerged)


@dataclass(frozen=True)
class StudyModel(LatentModel):
    """A latent model that takes groups, smooths, times and varying coefficients."""

    temporal: str = dataclasses.field(default="iid", kw_only=True)
    field: bool = dataclasses.field(default=True, kw_only=True)
    # This is the formula's, not an option: `fit` fills it in.
    structure: Structure = dataclasses.field(default=Structure(), kw_only=True, repr=False, compare=False)

    def check(self) -> None:
        check_choice("temporal", self.temporal, ("iid", "ar1"))
        check_flag("field", self.field)
        super().check()

    def regression_of(self, link: Link, shape: Field) -> LatentRegression:
        if not (self.field and self.structure.located) and (
            shape.stated is None or shape.anisotropy or shape.size == "one"
        ):
            message = (
                "With field=False or no `coords`, there is no field whose shape or nugget could be chosen. Leave out"
            )
            raise InputError(Message(message + " `anisotropy` and `nugget`, and give `smoothness` only as a number."))
        return LatentRegression.of(link, shape, self.structure, self.temporal, lasting=self.field)

    @property
    def observing(self) -> Observing:
        return Observing(needs_coords=self.field)

    def with_structure(self, structure: Structure) -> Model:
        return replace(self, structure=structure)

    def unused_options(self, estimate: Estimate) -> list[str]:
        return super().unused_options(estimate) + ["temporal"] * (self.temporal != "iid" and not self.structure.timed)


@dataclass(frozen=True)
class TestedModel(StudyModel):
    """One whose responses may come from a test that errs."""

    sensitivity: float | str = dataclasses.field(default=1.0, kw_only=True)
    specificity: float | str = dataclasses.field(default=1.0, kw_only=True)

    def check(self) -> None:
        for name, value in (("sensitivity", self.sensitivity), ("specificity", self.specificity)):
            if not isinstance(value, str):
                _ACCURACY.check(name, value)
        if not isinstance(self.sensitivity, str) and not isinstance(self.specificity, str):
            check_better_than_chance(self.sensitivity, self.specificity)
        super().check()

    @property
    def observing(self) -> Observing:
        return replace(super().observing, sensitivity=self.sensitivity, specificity=self.specificity)

    def observed_chance(self, estimate: Estimate, new: Sites, probability: np.ndarray) -> np.ndarray:
        return chance_of_positive(new, probability)
