"""What a latent model assumes: a link, a Matérn field, any other terms of the covariance, and any smooths."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.priors import Prior, SdPrior
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import (
    AVERAGED,
    DETECTION,
    DETECTION_OFFSET,
    OF_AREAS,
    OF_DETECTION,
    Detection,
    Grouping,
    Smooth,
    Structure,
)
from spatbin_jax.latent.approximations.engine import Engine
from spatbin_jax.latent.covariance.areas import AreaEffect, AreasByTime
from spatbin_jax.latent.covariance.field import Field, NoField
from spatbin_jax.latent.covariance.groups import Group
from spatbin_jax.latent.covariance.local_noise import LocalNoise
from spatbin_jax.latent.covariance.more_fields import TimeField, VaryingField
from spatbin_jax.latent.covariance.persistence import Persistence
from spatbin_jax.latent.covariance.terms import LARGE_SD, TAIL, Scaled, Term, share_of_total
from spatbin_jax.latent.covariance.time_intercepts import TimeIntercepts
from spatbin_jax.latent.fitting.methods import METHODS
from spatbin_jax.latent.layout.units import Params, inputs_of
from spatbin_jax.latent.observations.entries import chance_of_positive, site_numbers
from spatbin_jax.latent.observations.links import Link, Probit
from spatbin_jax.latent.observations.visits import Visits
from spatbin_jax.options import Domain


def _term_of(grouping: Grouping, structure: Structure) -> Group:
    if grouping.kind == "ar1":
        return TimeIntercepts(grouping)
    if grouping.kind not in OF_AREAS:
        return Group(grouping)
    assert structure.graph is not None
    return AreaEffect(grouping, graph=structure.graph)


@dataclass(frozen=True)
class LatentRegression:
    """The fitter moves `penalised_groups` out of `terms`, to fit their levels as penalised coefficients."""

    link: Link
    field: Field
    terms: tuple[Term, ...] = ()
    smooths: tuple[Smooth, ...] = ()
    penalised_groups: tuple[Group, ...] = ()
    detection: Detection | None = None

    @classmethod
    def of(
        cls, link: Link, field: Field, structure: Structure, temporal: str, lasting: bool = True
    ) -> "LatentRegression":
        """Without a `lasting` field, `field` only gives the other fields their shape."""
        shape, lasting = replace(field, size="variance"), lasting and structure.located
        groups = [_term_of(one, structure) for one in structure.groupings]
        areas = next((one for one in groups if isinstance(one, AreaEffect)), None)
        times: list[TimeField | AreasByTime] = []
        if structure.timed and areas is not None and not lasting:
            times = [AreasByTime(areas, Persistence(temporal == "ar1"))]
        elif structure.timed:
            times = [TimeField(shape, temporal == "ar1")]
        if isinstance(link, Probit):
            # Only a variance that is the same at every site can be taken into the total.
            intercepts = [one.variances[0] for one in groups if one.grouping.values is None]
            link = Probit((*intercepts, *(one.variance for one in times)), fixed_nugget=0.0 if lasting else 1.0)
        varying = [VaryingField(shape, one) for one in structure.varying]
        terms = (*groups, *times, *varying)
        return cls(link, field if lasting else NoField(), terms, structure.smooths, detection=structure.detection)

    @property
    def has_field(self) -> bool:
        return not isinstance(self.field, NoField)

    @property
    def visit_groups(self) -> tuple[Group, ...]:
        """Those of detection."""
        return tuple(map(Group, self.detection.groupings)) if self.detection else ()

    @property
    def effect_groups(self) -> tuple[Group, ...]:
        """Those whose levels' effects are penalised coefficients, in their order."""
        return (*self.penalised_groups, *self.visit_groups)

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {name: one for term in (self.covariance, *self.visit_groups) for name, one in term.domains.items()}

    def group_of(self, grouping: Grouping) -> Group:
        return next(
            one for one in (*self.terms, *self.effect_groups) if isinstance(one, Group) and one.grouping == grouping
        )

    def visits(self, sites: Sites) -> Visits | None:
        return Visits(sites, self.penalised_groups, self.visit_groups) if self.detection else None

    @property
    def is_plain(self) -> bool:
        """Whether it has one field and nothing else."""
        return self.has_field and not (self.terms or self.smooths or self.penalised_groups or self.detection)

    @property
    def penalised_columns(self) -> int:
        """Of the design, whose last they are."""
        return sum(one.stop - one.start for one in self.smooths)

    def detection_columns(self, width: int) -> np.ndarray:
        """Which columns of a design this wide are those of detection."""
        found = np.zeros(width, bool)
        for part in (self.detection, *(one for one in self.smooths if one.name.startswith(OF_DETECTION))):
            if part is not None:
                found[part.start : part.stop] = True
        return found

    def scaled(self, term: Term) -> Term:
        return Scaled(term, self.link.averaged) if self.link.averaged else term

    @property
    def covariance(self) -> Term:
        return self.scaled(sum(self.terms, start=self.field) if self.terms else self.field)

    @property
    def local_noise(self) -> LocalNoise:
        others = [term for term in self.terms if "position" in term.inputs]
        return LocalNoise(self.link, self.scaled(sum(others, start=self.field) if others else self.field))

    def with_penalised_groups(self, places: tuple[int, ...]) -> "LatentRegression":
        """With the groups at these places among the terms moved to `penalised_groups`."""
        moved = tuple(term for place, term in enumerate(self.terms) if place in places and isinstance(term, Group))
        return replace(self, terms=tuple(term for term in self.terms if term not in moved), penalised_groups=moved)

    def engine(self, method: str) -> Engine:
        return Engine(self.link, self.covariance, METHODS[method].approximation)

    def space(self, sites: Sites, settings: Settings, reach: float | None = None) -> Space:
        """Of the unpenalised coefficients and all else. `reach` is a guess at the field's practical range."""
        others = [one for term in (*self.terms, *self.visit_groups) for one in term.parameters(sites)]
        others += [Parameter(one.parameter, 0.1, 1e-6, 1e3, log=True, hidden=True) for one in self.smooths]
        spatial = *self.field.parameters(sites, reach), *others
        if others and isinstance(self.link, Probit):
            spatial = tuple(map(_as_the_logit_starts, spatial))
        return settings.space(sites.X.shape[1] - self.penalised_columns, spatial)

    def priors(self, sites: Sites, fixed: Params) -> dict[str, Prior]:
        """The defaults, on the logit's scale."""
        terms = (self.field, *self.terms, *self.visit_groups)
        found = {name: prior for term in terms for name, prior in term.priors(sites, fixed).items()}
        return found | {one.parameter: SdPrior(LARGE_SD, TAIL) for one in self.smooths}

    def simulate(self, params: Params, sites: Sites, count: int, rng: np.random.Generator) -> np.ndarray:
        effect = self.covariance.draw(params, inputs_of(sites, self.covariance.inputs), count, rng)
        chance = self.link.probability(params, sites.predictor(params["beta"]) + effect, 0)
        if self.detection is None:
            return rng.binomial(sites.trials.astype(int), chance_of_positive(sites, chance))
        first, site = site_numbers(sites)
        occupied = rng.random((count, len(first))) < chance[:, first]
        predictor = sites.inputs[DETECTION] @ params["beta"] + sites.inputs[DETECTION_OFFSET]
        predictor = sum((one.draw(params, sites.inputs, count, rng) for one in self.visit_groups), predictor)
        return rng.binomial(sites.trials.astype(int), occupied[:, site] * special.expit(predictor))

    def averaged_variance(self, params: Params, sites: Sites) -> Any:
        """The variance of the groups' effects that each site's probability is to be averaged over."""
        total: Any = 0.0
        for group in (*self.terms, *self.penalised_groups):
            if isinstance(group, Group) and (averaged := sites.inputs[group.grouping.codes] == AVERAGED).any():
                total = total + averaged * group.variance(params, sites.inputs)
        return total * share_of_total(params, self.link.averaged)

    def marginal(self, params: Params, sites: Sites, predictor: np.ndarray, doubt: Any = 0.0) -> np.ndarray:
        """Each site's probability given no responses, if its predictor has this mean and the variance `doubt`."""
        variance = self.covariance.diagonal(params, inputs_of(sites, self.covariance.inputs))
        return self.link.probability(params, predictor, variance + doubt)


def _as_the_logit_starts(parameter: Parameter) -> Parameter:
    """Terms state their starts on the logit's scale. This moves a probit's to where they describe the same model."""
    nugget = 1 / (1 + Probit.per_logit**2)
    if parameter.name == "nugget":
        return replace(parameter, start=nugget)
    is_variance = parameter.name.startswith("variance[") or parameter.hidden  # only smooths' variances are hidden
    return replace(parameter, start=parameter.start * (1 - nugget)) if is_variance else parameter
