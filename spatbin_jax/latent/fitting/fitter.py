"""The one fitter, for every link, approximation and layout."""

import itertools
from dataclasses import replace

import numpy as np

from spatbin_jax.errors import ConvergenceWarning, warn
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.profile import best_on_grid
from spatbin_jax.inference.regression import independence_fit
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.choices import LatentChoices, LatentOptions
from spatbin_jax.latent.covariance.field import DEFAULT_GRID
from spatbin_jax.latent.fitting.finishing import Layout, finished
from spatbin_jax.latent.fitting.layouts import Layouts
from spatbin_jax.latent.fitting.mcmc import sample_latent
from spatbin_jax.latent.fitting.methods import METHODS, Size, automatic
from spatbin_jax.latent.fitting.notes import (
    describe_blocks,
    describe_tree,
)
from spatbin_jax.latent.fitting.objectives import Searched
from spatbin_jax.latent.fitting.points import with_sampled_priors
from spatbin_jax.latent.fitting.priors import with_priors
from spatbin_jax.latent.fitting.refining import reviewed
from spatbin_jax.latent.fitting.refusals import check_gaps, check_options, check_terms
from spatbin_jax.latent.fitting.searches import Task
from spatbin_jax.latent.fitting.short_range import is_short_range, may_be_short_range
from spatbin_jax.latent.fitting.starts import starting_point
from spatbin_jax.latent.layout.batches import Batches
from spatbin_jax.latent.layout.blocks import default_neighbours
from spatbin_jax.latent.layout.data import Responses, by_unit
from spatbin_jax.latent.layout.merging import ERROR, merging_error
from spatbin_jax.latent.layout.placement import is_too_many, refuse_too_many, scattered_groups, suit_blocks
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.observations.entries import is_imperfect
from spatbin_jax.latent.observations.visits import naive_fit
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.latent.tree.planning import Planned, TreeTooLarge
from spatbin_jax.runtime.compiling import blas_threads_for
from spatbin_jax.runtime.memory import refuse_past_memory

_FEW_TRIALS, _MOST_CUTS = 3, 3

# More terms bring more parameters, each of which costs a dense fit several factorisations. So blocks pay sooner.
_DENSE_WITH_TERMS = 800
# Below this nugget, expectation propagation is furthest from the probit's exact likelihood.
_SAMPLED_BELOW = 0.05


class Fitter:
    def __init__(self, model: LatentRegression, options: LatentOptions, sites: Sites, settings: Settings) -> None:
        check_options(options, settings.method)
        check_terms(model, options, sites, settings.method)
        check_gaps(model, sites, settings.precision)
        self.model, self.options, self.sites, self.settings = model, options, sites, settings
        self.plain = (
            naive_fit(sites) if model.detection else independence_fit(sites, model.link.name, model.penalised_columns)
        )
        kept = settings.kept_choices
        self._place(kept.penalised_groups if kept else ())
        if not kept and model.terms and (self._choices(self._first_method).in_blocks or self._groups_swell_it):
            self._place(scattered_groups(model, sites))

    @property
    def _groups_swell_it(self) -> bool:
        """Whether a dense fit is large only because groups cut across its locations, as years do across plots."""
        # Imperfect observations can leave a level too vague for a penalised coefficient's normal approximation.
        # A user's optimiser would have a much slower likelihood to climb.
        if is_imperfect(self.sites) or self.settings.optimizer is not None:
            return False
        if self.size.units <= _DENSE_WITH_TERMS or not suit_blocks(self.model, self.sites):
            return False
        rest = self.model.with_penalised_groups(scattered_groups(self.model, self.sites))
        return 2 * by_unit(self.sites, rest.covariance.inputs).units < self.size.units and not is_too_many(rest)

    def _place(self, penalised_groups: tuple[int, ...]) -> None:
        """Lay the data out, with these groups as penalised coefficients."""
        self.penalised_groups = penalised_groups
        model, sites, settings = self.model.with_penalised_groups(penalised_groups), self.sites, self.settings
        refuse_too_many(model)
        self.layouts = Layouts(model, self.options, sites, self.plain, settings.precision)
        sharp = model.field.size == "one" or settings.fixed.get("nugget", 1.0) < _SAMPLED_BELOW
        self.size = Size(
            link=model.link.name,
            units=len(self.layouts.trials),
            trials=int(sites.trials.sum()),
            typical_trials=float(np.median(self.layouts.trials)),
            prevalence=sites.y.sum() / sites.trials.sum(),
            plain=self.layouts.is_plain,
            needs_sampler=model.link.name == "probit" and (sharp or settings.points is not None),
            may_use_laplace=settings.method == "blocks" and not (settings.use_priors or is_imperfect(sites)),
        )

    @property
    def _named(self) -> str | None:
        return self.options.block_method or (self.settings.method if self.settings.method in METHODS else None)

    @property
    def _first_method(self) -> str:
        return self._named or automatic(self.size, self._blocks_asked)

    def estimate(self) -> Estimate:
        found = self._sample() if self.settings.method == "mcmc" else self._fit()
        return replace(found, space=found.space.without_priors())

    @property
    def _blocks_asked(self) -> bool:
        return self.settings.method == "blocks" or self.options.ask_for_blocks

    def _choices(self, method: str) -> LatentChoices:
        most = METHODS[method].dense_up_to or np.inf
        if self.model.terms and most >= self.size.units > _DENSE_WITH_TERMS and suit_blocks(self.model, self.sites):
            most = _DENSE_WITH_TERMS
        too_many = self.settings.method == "auto" and self.size.units > most
        neighbours = default_neighbours(method, self.layouts.data, self.model.is_plain)
        return LatentChoices(
            method,
            self._blocks_asked or too_many,
            neighbours=neighbours,
            penalised_groups=self.penalised_groups,
            precision=self.settings.precision,
        )

    def _fit(self) -> Estimate:
        choices = self.settings.kept_choices or self._choices(self._first_method)
        self.settings.require_hessian("blocks" if choices.in_blocks else choices.method)
        if self.model.field.smoothness != "profile" or "smoothness" in self.settings.fixed:
            return self._fit_once(choices, self.settings)

        def fit(settings: Settings) -> Estimate:
            # A profile must keep to one objective.
            return self._fit_once(choices if settings.near is None else settings.kept_choices, settings)

        return best_on_grid(fit, self.settings, "smoothness", self.model.field.grid or DEFAULT_GRID)

    def _search_space(self, choices: LatentChoices, settings: Settings) -> tuple[Space, np.ndarray]:
        """With the point to start from."""
        reach, beta, layouts = None, self.plain.beta, self.layouts
        # The pilot knows of one field alone, and would take a group or a time for a very short range.
        if layouts.is_large(choices) and layouts.model.has_field and not layouts.model.terms:
            guess = layouts.pilot[0]
            # A range among the initial values would pass for the user's, and end the search over separate scales.
            others = {name: value for name, value in guess.items() if name != "range"}
            reach, settings = self.model.field.reach(guess), replace(settings, initial={**others, **settings.initial})
        else:
            settings = replace(settings, initial={**layouts.nugget_from_repeats, **settings.initial})
        space = with_priors(self.model, self.sites, settings, self.model.space(self.sites, settings, reach))
        # An estimate holds the smooths' coefficients, which the optimiser does not see.
        return space, np.delete(settings.start(space.start(beta)), slice(space.coefficients, len(beta)))

    def _task_in_blocks(
        self, choices: LatentChoices, batches: Batches, settings: Settings, start: np.ndarray | None
    ) -> Task:
        space, first = self._search_space(choices, settings)
        objective = self.layouts.objective(choices, batches, space, traced=settings.optimizer is not None)
        return self._task(choices, objective, space, settings, first if start is None else start)

    def _task(
        self,
        choices: LatentChoices,
        objective: Searched,
        space: Space,
        settings: Settings,
        start: np.ndarray,
        is_near: bool = False,
    ) -> Task:
        """`is_near` says that an earlier search ended at `start`."""
        if not is_near:
            space, start = starting_point(objective, space, start)
        # Heights along a profile are comparable only at one number of points. A fold chooses its own.
        settings = replace(settings, points=choices.points) if settings.near is not None else settings
        return Task(
            field=self.model.field,
            sites=self.sites,
            few_trials=self.size.typical_trials < _FEW_TRIALS,
            objective=objective,
            space=space,
            start=start,
            settings=settings,
            accelerate=self.options.accelerate,
            ep_option="block_method='ep'" if choices.in_blocks else "method='ep'",
            is_near=is_near,
        )

    def _first_cells(self, choices: LatentChoices, settings: Settings, on_tree: bool) -> np.ndarray | None:
        if settings.near is not None:
            return choices.factors and choices.factors.cells
        if not self.layouts.may_merge(choices, on_tree):
            return None
        return self.layouts.cells({"angle": 0.0, **self.layouts.pilot[0], **settings.initial, **settings.fixed})

    def _fit_once(self, choices: LatentChoices, settings: Settings) -> Estimate:
        if choices.method == "genz":
            refuse_past_memory("genz", self.size.trials, 30, "method='ep' or method='blocks'")
        if choices.in_blocks:
            self.layouts.warn_of_rounding()
        if settings.near is not None:
            return (self._fit_on_tree if choices.tree else self._fit_without_tree)(choices, settings)
        choices = replace(choices, tree=None)
        if not self.layouts.may_take_tree(choices):
            return self._fit_without_tree(choices, settings)
        pilot = self.layouts.pilot[0] | dict(settings.fixed) if self.layouts.is_large(choices) else None
        if pilot is not None and may_be_short_range(self.layouts, pilot):
            estimate = self._fit_without_tree(choices, settings)
            if is_short_range(self.layouts, estimate):
                return estimate
            if not estimate.optimum.failure:
                settings = replace(settings, initial={name: estimate.params[name] for name in self.model.field.domains})
        try:
            return self._fit_on_tree(choices, settings)
        except TreeTooLarge as obstacle:
            warn(obstacle.args[0], ConvergenceWarning)
        return self._fit_without_tree(choices, settings)

    def _fit_without_tree(self, choices: LatentChoices, settings: Settings) -> Estimate:
        """Densely, which is one block, or in conditional blocks."""
        cells, start = self._first_cells(choices, settings, on_tree=False), None
        for cut in itertools.count(1):
            batches = self.layouts.batches(choices, cells)
            with blas_threads_for(batches.blocks.units.shape[1]):
                task = self._task_in_blocks(choices, batches, settings, start)
                found = METHODS[choices.method].search(task)
                start = found.optimum.theta
                error = self._merging_error(task, start, cells)
                if error <= 2 * ERROR or settings.near is not None:
                    described = describe_blocks(batches.blocks) if choices.in_blocks else ([], {})
                    return finished(self.layouts, choices, task, found, Layout(cells, error, described))
                cells = self._cut_again(task, start, cut)
        raise AssertionError

    def _merging_error(self, task: Task, theta: np.ndarray, cells: np.ndarray | None) -> float:
        if cells is None:
            return 0.0
        if (factors := task.objective.factors(theta)) is None:
            return np.inf
        return merging_error(self.model.field, task.space.values(theta), task.objective.data, factors[0].clip(0))

    def _cut_again(self, task: Task, theta: np.ndarray, cut: int) -> np.ndarray | None:
        """The cells were cut for a field that was only guessed at. In the end, no merging has no error."""
        factors = task.objective.factors(theta)
        if factors is None or cut >= _MOST_CUTS:
            return None
        return self.layouts.cells(task.space.values(theta), factors[0])

    def _first_tree(self, choices: LatentChoices, settings: Settings, data: Responses, start: Params) -> Planned:
        layouts = self.layouts
        if settings.near is not None and (plan := choices.tree) is not None:
            return Planned(data, layouts.planner(data, plan.field, plan.precision), plan)
        if self.model.field.anisotropy and not {"angle", "ratio"} <= {*settings.fixed, *settings.initial}:
            # Until the search has found the field's direction, the knots favour none.
            start = {**start, "ratio": 1.0}
        planned = layouts.planned(data, start, layouts.first_precision(start))
        planned.refuse_past_memory()
        return planned

    def _fit_on_tree(self, choices: LatentChoices, settings: Settings) -> Estimate:
        """The tree is held during a search. If it turns out too coarse, the search goes on with a better one."""
        layouts, earlier = self.layouts, None
        space, start = self._search_space(choices, settings)
        cells = self._first_cells(choices, settings, on_tree=True)
        planned = self._first_tree(choices, settings, layouts.merged(cells), space.values(start))
        if settings.near is None:
            # An ordinary regression's coefficients are marginal, and the field flattens those.
            start[: space.coefficients] *= self.model.link.steepening(self.model.field.variance(space.values(start)))
        for attempt in itertools.count(1):
            objective = layouts.on_tree(choices.method, planned, space, traced=settings.optimizer is not None)
            with blas_threads_for(objective.blocks.units.shape[1]):
                if earlier is not None:
                    objective.continue_from(earlier, start)
                task = self._task(choices, objective, space, settings, start, is_near=earlier is not None)
                found = METHODS[choices.method].search(task)
                space, start, earlier = task.space, found.optimum.theta, objective
                merging, error, better = self._merging_error(task, start, cells), None, None
                if settings.near is None and (solved := objective.at(start)) is not None:
                    params, precision = space.values(start), objective.typical_precision(solved.factors)
                    if merging > 2 * ERROR:
                        cells = self._cut_again(task, start, attempt)
                        better = layouts.planned(layouts.merged(cells), params, precision)
                        better.refuse_past_memory()
                    else:
                        needed = layouts.planned(planned.data, params, precision)
                        error, better = reviewed(objective, found.optimum, needed, attempt)
                if better is None:
                    layout = Layout(cells, merging, describe_tree(planned.plan, objective.blocks, error))
                    return finished(layouts, replace(choices, tree=planned.plan), task, found, layout)
                planned = better
        raise AssertionError

    def _sample(self) -> Estimate:
        space = with_priors(self.model, self.sites, self.settings, self.model.space(self.sites, self.settings))
        if self.sites.separate_scales:
            # Chains do not cross between peaks, so they start at the scale that the likelihood prefers.
            choices = LatentChoices("ep", in_blocks=True)
            batches = self.layouts.batches(choices, None)
            task = self._task_in_blocks(choices, batches, self.settings, None)
            with blas_threads_for(batches.blocks.units.shape[1]):
                best = task.space.values(task.best_start(task.space))["range"]
            space = space.having(replace(space.parameter("range"), start=best))
        data, knots = self.layouts.data, self.options.knots
        return with_sampled_priors(
            sample_latent(self.model, self.sites, data, knots, space, self.plain.beta, self.settings)
        )
