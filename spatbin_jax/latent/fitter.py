"""The one fitter, for every link, approximation and layout."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.profile import best_on_grid
from spatbin_jax.inference.regression import independence_fit
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.uncertainty import from_curvature
from spatbin_jax.latent.blocks import Blocked
from spatbin_jax.latent.choices import LatentChoices, LatentOptions
from spatbin_jax.latent.data import by_unit
from spatbin_jax.latent.layouts import Dense, Layout
from spatbin_jax.latent.mcmc import sample_latent
from spatbin_jax.latent.methods import METHODS, Size, automatic
from spatbin_jax.latent.notes import describe_field
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.latent.searches import Task
from spatbin_jax.latent.starts import starting_point
from spatbin_jax.runtime.compiling import blas_threads_for
from spatbin_jax.runtime.memory import refuse_past_memory

_SMOOTHNESS_GRID = (0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0)
_FEW_TRIALS = 3


def check_options(options: LatentOptions, method: str) -> None:
    if options.knots is not None and method != "mcmc":
        raise InputError(Message("In this model, knots are for method='mcmc'."))
    if options.block_method and method not in ("auto", "blocks"):
        raise InputError(Message("block_method is for method='blocks', not {!r}.", method))
    if (options.block_size or options.block_neighbors) and method in METHODS:
        raise InputError(Message("block_size and block_neighbors are for method='blocks', not {!r}.", method))


class Fitter:
    def __init__(self, model: LatentRegression, options: LatentOptions, sites: Sites, settings: Settings) -> None:
        check_options(options, settings.method)
        self.model, self.options, self.sites, self.settings = model, options, sites, settings
        self.data, self.plain = by_unit(sites, model.covariance.inputs), independence_fit(sites, model.link.name)
        few = bool(np.median(np.bincount(self.data.which, self.data.times)) < _FEW_TRIALS)
        self.size = Size(model.link.name, self.data.units, int(sites.trials.sum()), few)

    def estimate(self) -> Estimate:
        settings = self.settings
        if settings.method == "mcmc":
            return self._sample()
        named = self.options.block_method or (settings.method if settings.method in METHODS else None)
        choices = settings.kept_choices or self._choices(named or automatic(self.size, self._blocks_asked))
        settings.require_hessian("blocks" if choices.in_blocks else choices.method)
        # A profile must keep to one objective.
        return self._fit(choices)[0] if named or settings.near is not None else self._fit_or_fall_back(choices)

    @property
    def _blocks_asked(self) -> bool:
        return self.settings.method == "blocks" or self.options.ask_for_blocks

    def _choices(self, method: str) -> LatentChoices:
        if kept := self.settings.kept_choices:
            return LatentChoices(method, kept.in_blocks)
        too_many = self.settings.method == "auto" and self.size.units > (METHODS[method].dense_up_to or np.inf)
        return LatentChoices(method, self._blocks_asked or too_many)

    def _fit_or_fall_back(self, choices: LatentChoices) -> Estimate:
        (found, broke_down), fallback = self._fit(choices), METHODS[choices.method].fallback
        if not broke_down or fallback is None:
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
            found, broke_down = self._fit_once(settings.kept_choices or choices, settings)
            breakdowns.append(broke_down)
            return found

        return best_on_grid(fit, self.settings, "smoothness", _SMOOTHNESS_GRID), any(breakdowns)

    @cached_property
    def _blocked(self) -> Blocked:
        return Blocked(self.data, self.options.block_size, self.options.block_neighbors, self.settings.precision)

    def _layout(self, choices: LatentChoices) -> Layout:
        if choices.method == "genz":
            refuse_past_memory("genz", self.size.trials, 30, "method='ep' or method='blocks'")
        return self._blocked if choices.in_blocks else Dense(self.data, choices.method, METHODS[choices.method].padded)

    def _task(self, choices: LatentChoices, layout: Layout, settings: Settings) -> Task:
        engine, space = self.model.engine(choices.method), self.model.space(self.sites, settings)
        objective = layout.objective(engine, space)
        space, start = starting_point(objective, space, self.plain.beta, settings)
        # Heights along a profile are comparable only at one number of points. A fold chooses its own.
        settings = replace(settings, points=choices.points) if settings.near is not None else settings
        ep_option = "block_method='ep'" if choices.in_blocks else "method='ep'"
        ground = engine, self.model.field, self.sites, self.size.few_trials, layout, objective
        return Task(*ground, space, start, settings, self.options.accelerate, ep_option)

    def _fit_once(self, choices: LatentChoices, settings: Settings) -> tuple[Estimate, bool]:
        method, layout = METHODS[choices.method], self._layout(choices)
        with blas_threads_for(layout.size):
            task = self._task(choices, layout, settings)
            found, space = method.search(task), task.space
            optimum = found.optimum
            if settings.refit:
                uncertainty = from_curvature(optimum, space)
            else:
                uncertainty = layout.uncertainty(task.engine, task.objective, optimum, space)
        held = settings.fixed.keys() & {"variance", "range", "nugget"}
        gain = None if held else optimum.value - self.plain.loglik
        notes, details = describe_field(self.model.field, space, space.values(optimum.theta), gain)
        estimate = Estimate(
            "blocks" if choices.in_blocks else choices.method,
            f"log-likelihood{method.words}{' in conditional blocks' * choices.in_blocks}{found.qualifier}",
            False,
            space,
            optimum,
            uncertainty,
            (*notes, *layout.notes, *found.notes),
            {**details, **found.details, "approximation": choices.method},
            replace(choices, points=found.points),
        )
        return estimate, found.broke_down

    def _sample(self) -> Estimate:
        space = self.model.space(self.sites, self.settings)
        if self.sites.separate_scales:
            # Chains do not cross between peaks, so they start at the scale that the likelihood prefers.
            with blas_threads_for((layout := Blocked(self.data, None, None, "float64")).size):
                task = self._task(LatentChoices("ep", True), layout, self.settings)
                best = task.space.values(task.best_start(task.space))["range"]
            space = space.having(replace(space.parameter("range"), start=best))
        return sample_latent(
            self.model, self.sites, self.data, self.options.knots, space, self.plain.beta, self.settings
        )
