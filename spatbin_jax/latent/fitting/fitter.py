"""The one fitter, for every link, approximation and layout."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.profile import best_on_grid
from spatbin_jax.inference.regression import independence_fit
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import TIME
from spatbin_jax.inference.uncertainty import from_curvature
from spatbin_jax.latent.choices import LatentChoices, LatentOptions
from spatbin_jax.latent.covariance.field import DEFAULT_GRID
from spatbin_jax.latent.fitting import vague_scale
from spatbin_jax.latent.fitting.expansion import expanded
from spatbin_jax.latent.fitting.layouts import Layouts
from spatbin_jax.latent.fitting.mcmc import sample_latent
from spatbin_jax.latent.fitting.methods import METHODS, Size, automatic
from spatbin_jax.latent.fitting.notes import describe_blocks, describe_field, describe_terms
from spatbin_jax.latent.fitting.penalised import PenalisedObjective
from spatbin_jax.latent.fitting.searches import Found, Task
from spatbin_jax.latent.fitting.starts import starting_point
from spatbin_jax.latent.fitting.uncertainty import latent_uncertainty, towards_the_maximum
from spatbin_jax.latent.layout.batches import Batches
from spatbin_jax.latent.layout.blocks import default_neighbours
from spatbin_jax.latent.layout.merging import ERROR, merging_error
from spatbin_jax.latent.layout.placement import refuse_too_many, scattered_groups, suit_blocks
from spatbin_jax.latent.posterior.factors import kept_factors
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.runtime.compiling import blas_threads_for
from spatbin_jax.runtime.memory import refuse_past_memory

_FEW_TRIALS, _MOST_CUTS = 3, 3

# More terms bring more parameters, each of which costs a dense fit several factorisations. So blocks pay sooner.
_DENSE_WITH_TERMS = 800


def check_options(options: LatentOptions, method: str) -> None:
    if options.knots is not None and method != "mcmc":
        raise InputError(Message("In this model, knots are for method='mcmc'."))
    if options.block_method and method not in ("auto", "blocks"):
        raise InputError(Message("block_method is for method='blocks', not {!r}.", method))
    if (options.block_size or options.block_neighbors) and method in METHODS:
        raise InputError(Message("block_size and block_neighbors are for method='blocks', not {!r}.", method))


def check_terms(model: LatentRegression, method: str) -> None:
    if not (model.is_plain or method in ("auto", "blocks") or (method in METHODS and METHODS[method].takes_terms)):
        message = "Method {!r} takes one spatial field, and no groups, smooths, times or varying coefficients."
        raise InputError(Message(message + " Use method='ep' or method='blocks'.", method))


def _check_gaps(model: LatentRegression, sites: Sites, precision: str) -> None:
    """The correlation across one unit of time would round to zero or one."""
    if precision == "float32" and "rho[time]" in model.covariance.domains:
        gap = float(np.median(np.diff(np.unique(sites.inputs[TIME]))))
        if not 0.2 <= gap <= 100:
            message = "Times are typically {:.3g} apart, and float32 needs a gap near 1. Rescale them, or leave out"
            raise InputError(Message(message + " `precision`.", gap))


class Fitter:
    def __init__(self, model: LatentRegression, options: LatentOptions, sites: Sites, settings: Settings) -> None:
        check_options(options, settings.method)
        check_terms(model, settings.method)
        _check_gaps(model, sites, settings.precision)
        self.model, self.options, self.sites, self.settings = model, options, sites, settings
        self.plain = independence_fit(sites, model.link.name, model.penalised_columns)
        kept = settings.kept_choices
        self._place(kept.penalised_groups if kept else ())
        if not kept and model.terms and self._choices(self._first_method).in_blocks:
            self._place(scattered_groups(model, sites))

    def _place(self, penalised_groups: tuple[int, ...]) -> None:
        """Lay the data out, with these groups as penalised coefficients."""
        model, sites, self.penalised_groups = (
            self.model.with_penalised_groups(penalised_groups),
            self.sites,
            penalised_groups,
        )
        refuse_too_many(model)
        self.layouts = Layouts(model, self.options, sites, self.plain, self.settings.precision)
        trials, typical = int(sites.trials.sum()), float(np.median(self.layouts.trials))
        self.size = Size(
            model.link.name, len(self.layouts.trials), trials, typical, sites.y.sum() / trials, model.is_plain
        )

    @property
    def _named(self) -> str | None:
        return self.options.block_method or (self.settings.method if self.settings.method in METHODS else None)

    @property
    def _first_method(self) -> str:
        return self._named or automatic(self.size, self._blocks_asked)

    def estimate(self) -> Estimate:
        settings = self.settings
        if settings.method == "mcmc":
            return self._sample()
        choices = settings.kept_choices or self._choices(self._first_method)
        settings.require_hessian("blocks" if choices.in_blocks else choices.method)
        # A profile must keep to one objective.
        return self._fit(choices)[0] if self._named or settings.near is not None else self._fit_or_fall_back(choices)

    @property
    def _blocks_asked(self) -> bool:
        return self.settings.method == "blocks" or self.options.ask_for_blocks

    def _choices(self, method: str) -> LatentChoices:
        if kept := self.settings.kept_choices:
            return LatentChoices(
                method, kept.in_blocks, neighbours=kept.neighbours, penalised_groups=self.penalised_groups
            )
        most = METHODS[method].dense_up_to or np.inf
        if self.model.terms and most >= self.size.units > _DENSE_WITH_TERMS and suit_blocks(self.model, self.sites):
            most = _DENSE_WITH_TERMS
        too_many = self.settings.method == "auto" and self.size.units > most
        neighbours = default_neighbours(method, self.layouts.data, self.model.is_plain)
        return LatentChoices(
            method, self._blocks_asked or too_many, neighbours=neighbours, penalised_groups=self.penalised_groups
        )

    def _fit_or_fall_back(self, choices: LatentChoices) -> Estimate:
        (found, broke_down), fallback = self._fit(choices), METHODS[choices.method].fallback
        if not broke_down or fallback is None or not (self.model.is_plain or METHODS[fallback.method].takes_terms):
            return found
        other = self._fit_or_fall_back(self._choices(fallback.method))
        if other.optimum.failure and fallback.only_if_converged:
            return found
        # Only the last reason is given, since it names the method that the fit is by.
        explained = other.choices.method != fallback.method
        return other if explained else replace(other, notes=(fallback.note, *other.notes))

    def _fit(self, choices: LatentChoices) -> tuple[Estimate, bool]:
        """The estimate, and whether its approximation broke down."""
        if self.model.field.smoothness != "profile" or "smoothness" in self.settings.fixed:
            return self._fit_once(choices, self.settings)
        breakdowns = []

        def fit(settings: Settings) -> Estimate:
            found, broke_down = self._fit_once(choices if settings.near is None else settings.kept_choices, settings)
            breakdowns.append(broke_down)
            return found

        return best_on_grid(fit, self.settings, "smoothness", self.model.field.grid or DEFAULT_GRID), any(breakdowns)

    def _task(self, choices: LatentChoices, batches: Batches, settings: Settings, start: np.ndarray | None) -> Task:
        reach, beta, layouts = None, self.plain.beta, self.layouts
        # The pilot knows of one field alone, and would take a group or a time for a very short range.
        if layouts.is_large(choices) and not layouts.model.terms:
            guess = layouts.pilot[0]
            # A range among the initial values would pass for the user's, and end the search over separate scales.
            others = {name: value for name, value in guess.items() if name != "range"}
            reach, settings = self.model.field.reach(guess), replace(settings, initial={**others, **settings.initial})
        else:
            settings = replace(settings, initial={**layouts.nugget_from_repeats, **settings.initial})
        space = self.model.space(self.sites, settings, reach)
        objective = layouts.objective(choices, batches, space)
        if start is None:
            # An estimate holds the smooths' coefficients, which the optimiser does not see.
            start = np.delete(settings.start(space.start(beta)), slice(space.coefficients, len(beta)))
        space, start = starting_point(objective, space, start)
        # Heights along a profile are comparable only at one number of points. A fold chooses its own.
        settings = replace(settings, points=choices.points) if settings.near is not None else settings
        ep_option = "block_method='ep'" if choices.in_blocks else "method='ep'"
        ground = self.model.field, self.sites, self.size.typical_trials < _FEW_TRIALS, objective
        return Task(*ground, space, start, settings, self.options.accelerate, ep_option)

    def _first_cells(self, choices: LatentChoices, settings: Settings) -> np.ndarray | None:
        if settings.near is not None:
            return choices.factors and choices.factors.cells
        if not self.layouts.may_merge(choices):
            return None
        return self.layouts.cells({"angle": 0.0, **self.layouts.pilot[0], **settings.initial, **settings.fixed})

    def _fit_once(self, choices: LatentChoices, settings: Settings) -> tuple[Estimate, bool]:
        if choices.method == "genz":
            refuse_past_memory("genz", self.size.trials, 30, "method='ep' or method='blocks'")
        cells, start = self._first_cells(choices, settings), None
        for cut in itertools.count(1):
            batches = self.layouts.batches(choices, cells)
            with blas_threads_for(batches.blocks.units.shape[1]):
                task = self._task(choices, batches, settings, start)
                found = METHODS[choices.method].search(task)
                start = found.optimum.theta
                params, error, factors = task.space.values(start), 0.0, None
                if cells is not None:
                    factors = task.objective.factors(start)
                    error = (
                        np.inf
                        if factors is None
                        else merging_error(self.model.field, params, task.objective.data, factors[0])
                    )
                if error <= 2 * ERROR or settings.near is not None:
                    return self._finished(choices, task, found, cells, error), found.broke_down
            # The cells were cut for a field that was only guessed at. In the end, no merging has no error.
            cells = self.layouts.cells(params, factors[0]) if cut < _MOST_CUTS and factors is not None else None
        raise AssertionError

    def _finished(
        self, choices: LatentChoices, task: Task, found: Found, cells: np.ndarray | None, error: float
    ) -> Estimate:
        optimum, space, settings, objective = found.optimum, task.space, task.settings, task.objective
        measure = (
            partial(from_curvature, optimum) if settings.refit else partial(latent_uncertainty, objective, optimum)
        )
        uncertainty = measure(space)
        if choices.method == "em" and not optimum.failure:
            uncertainty = towards_the_maximum(uncertainty, optimum, space)
        held = settings.fixed.keys() & {"variance", "range", "nugget"}
        gain = None if held or not self.model.is_plain else optimum.value - self.plain.loglik
        notes, details = describe_field(self.model.field, space, space.values(optimum.theta), gain, self.sites.unit)
        # Laplace's approximation has no such ridge, since it keeps a short-range field's variance low.
        may_be_vague = self.model.link.name == "logit" and choices.method == "ep" and settings.near is None
        if may_be_vague and (vague := vague_scale.given_the_variance(uncertainty, optimum.theta, space, measure)):
            uncertainty, details[vague_scale.KEY] = vague, True
            notes.insert(0, vague_scale.NOTE)
        if choices.in_blocks:
            said, figures = describe_blocks(objective.batches.blocks, self.size.units, error)
            notes, details = notes + said, details | figures
        # A point of a profile predicts nothing, and passes on the cells that it was given.
        factors = (
            kept_factors(objective, optimum.theta, self.sites, cells) if settings.near is None else choices.factors
        )
        words = METHODS[choices.method].words + " in conditional blocks" * choices.in_blocks + found.qualifier
        notes += describe_terms(self.layouts.model)
        estimate = Estimate(
            "blocks" if choices.in_blocks else choices.method,
            f"log-likelihood{words}",
            False,
            space,
            optimum,
            uncertainty,
            (*notes, *found.notes),
            {**details, **found.details, "approximation": choices.method},
            replace(choices, points=found.points, factors=factors),
        )
        return (
            expanded(estimate, objective, self.layouts.model) if isinstance(objective, PenalisedObjective) else estimate
        )

    def _sample(self) -> Estimate:
        space, data = self.model.space(self.sites, self.settings), self.layouts.data
        if self.sites.separate_scales:
            # Chains do not cross between peaks, so they start at the scale that the likelihood prefers.
            choices = LatentChoices("ep", in_blocks=True)
            task = self._task(choices, self.layouts.batches(choices, None), self.settings, None)
            with blas_threads_for(task.objective.batches.blocks.units.shape[1]):
                best = task.space.values(task.best_start(task.space))["range"]
            space = space.having(replace(space.parameter("range"), start=best))
        return sample_latent(self.model, self.sites, data, self.options.knots, space, self.plain.beta, self.settings)
