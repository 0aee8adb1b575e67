"""The one fitter, for every link, approximation and layout."""

import itertools
from dataclasses import replace

import numpy as np

from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.log_prior import log_prior
from spatbin_jax.inference.priors import priors_in_words
from spatbin_jax.inference.profile import best_on_grid
from spatbin_jax.inference.regression import independence_fit
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import EFFECTIVE_WEIGHT
from spatbin_jax.inference.uncertainty import Uncertainty, from_curvature
from spatbin_jax.latent.choices import LatentChoices, LatentOptions
from spatbin_jax.latent.covariance.field import DEFAULT_GRID
from spatbin_jax.latent.covariance.persistence import typical_gap
from spatbin_jax.latent.fitting.expansion import expanded
from spatbin_jax.latent.fitting.layouts import Layouts
from spatbin_jax.latent.fitting.mcmc import sample_latent
from spatbin_jax.latent.fitting.methods import METHODS, Size, automatic
from spatbin_jax.latent.fitting.notes import describe_areas, describe_blocks, describe_field, describe_terms
from spatbin_jax.latent.fitting.penalised import PenalisedObjective
from spatbin_jax.latent.fitting.points import as_one_point, as_weighted_points, with_sampled_priors
from spatbin_jax.latent.fitting.priors import with_priors
from spatbin_jax.latent.fitting.searches import Found, Task
from spatbin_jax.latent.fitting.starts import starting_point
from spatbin_jax.latent.fitting.uncertainty import latent_uncertainty, towards_the_maximum
from spatbin_jax.latent.layout.batches import Batches
from spatbin_jax.latent.layout.blocks import default_neighbours
from spatbin_jax.latent.layout.data import by_unit
from spatbin_jax.latent.layout.merging import ERROR, merging_error
from spatbin_jax.latent.layout.placement import is_too_many, refuse_too_many, scattered_groups, suit_blocks
from spatbin_jax.latent.observations.entries import is_imperfect
from spatbin_jax.latent.observations.visits import naive_fit
from spatbin_jax.latent.posterior.factors import kept_factors
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.runtime.compiling import blas_threads_for
from spatbin_jax.runtime.memory import refuse_past_memory

_FEW_TRIALS, _MOST_CUTS = 3, 3

# More terms bring more parameters, each of which costs a dense fit several factorisations. So blocks pay sooner.
_DENSE_WITH_TERMS = 800
# Below this nugget, expectation propagation is furthest from the probit's exact likelihood.
_SAMPLED_BELOW = 0.05
# Past this many entries, or fewer if there are more than this many coefficients, solving a dense fit again at dozens of
# values of its spatial parameters would take several times as long as finding their mode.
_AVERAGED_ENTRIES, _AVERAGED_COEFFICIENTS = 20_000, 100


def check_options(options: LatentOptions, method: str) -> None:
    if options.knots is not None and method != "mcmc":
        raise InputError(Message("In this model, knots are for method='mcmc'."))
    if options.block_method and method not in ("auto", "blocks"):
        raise InputError(Message("block_method is for method='blocks', not {!r}.", method))
    if (options.block_size or options.block_neighbors) and method in METHODS:
        raise InputError(Message("block_size and block_neighbors are for method='blocks', not {!r}.", method))


def check_terms(model: LatentRegression, options: LatentOptions, sites: Sites, method: str) -> None:
    if is_imperfect(sites) and (method not in ("auto", "ep", "blocks") or options.block_method == "laplace"):
        message = (
            "Imperfect observations are fitted by expectation propagation alone. Use method='ep' or method='blocks'"
        )
        raise InputError(Message(message + (", and leave out `block_method`." if options.block_method else ".")))
    if EFFECTIVE_WEIGHT in sites.inputs and method in ("mcmc", "genz", "pairwise", "em"):
        raise InputError(Message("Method {!r} takes no `survey_weights`. Leave `method` out.", method))
    if not (model.is_plain or method in ("auto", "blocks") or (method in METHODS and METHODS[method].takes_terms)):
        message = "Method {!r} takes one spatial field, and no groups, smooths, times or varying coefficients."
        raise InputError(Message(message + " Use method='ep' or method='blocks'.", method))


def _check_gaps(model: LatentRegression, sites: Sites, precision: str) -> None:
    """The correlation across one unit of time would round to zero or one."""
    if "rho[time]" not in model.covariance.domains:
        return
    gap = typical_gap(sites)
    if precision == "float32" and not 0.2 <= gap <= 100:
        message = "Times are typically {:.3g} apart, and float32 needs a gap near 1. Rescale them, or leave out"
        raise InputError(Message(message + " `precision`.", gap))
    if gap < 0.01:
        message = (
            "Times are typically {:.3g} apart, so their correlation cannot be found below {:.2g}: across one unit of "
            "time it would round to zero. Give the times in a smaller unit."
        )
        warn(Message(message, gap, 1e-300**gap), DataWarning)


class Fitter:
    def __init__(self, model: LatentRegression, options: LatentOptions, sites: Sites, settings: Settings) -> None:
        check_options(options, settings.method)
        check_terms(model, options, sites, settings.method)
        _check_gaps(model, sites, settings.precision)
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
            plain=model.is_plain and not is_imperfect(sites) and EFFECTIVE_WEIGHT not in sites.inputs,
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

    def _task(self, choices: LatentChoices, batches: Batches, settings: Settings, start: np.ndarray | None) -> Task:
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
        objective = layouts.objective(choices, batches, space, traced=settings.optimizer is not None)
        if start is None:
            # An estimate holds the smooths' coefficients, which the optimiser does not see.
            start = np.delete(settings.start(space.start(beta)), slice(space.coefficients, len(beta)))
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
        )

    def _first_cells(self, choices: LatentChoices, settings: Settings) -> np.ndarray | None:
        if settings.near is not None:
            return choices.factors and choices.factors.cells
        if not self.layouts.may_merge(choices):
            return None
        return self.layouts.cells({"angle": 0.0, **self.layouts.pilot[0], **settings.initial, **settings.fixed})

    def _fit_once(self, choices: LatentChoices, settings: Settings) -> Estimate:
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
                        else merging_error(self.model.field, params, task.objective.data, factors[0].clip(0))
                    )
                if error <= 2 * ERROR or settings.near is not None:
                    return self._finished(choices, task, found, cells, error)
            # The cells were cut for a field that was only guessed at. In the end, no merging has no error.
            cells = self.layouts.cells(params, factors[0]) if cut < _MOST_CUTS and factors is not None else None
        raise AssertionError

    def _averages(self, choices: LatentChoices, task: Task) -> bool:
        """Whether the fit is to be solved at many values of its spatial parameters, and not at their mode alone."""
        settings, (entries, columns) = task.settings, task.objective.data.X.shape
        work = entries * max(columns / _AVERAGED_COEFFICIENTS, 1) ** 2
        small = not choices.in_blocks and work <= _AVERAGED_ENTRIES
        return small and settings.use_priors and settings.std_errors == "auto" and settings.near is None

    def _uncertainty(self, choices: LatentChoices, task: Task, found: Found) -> Uncertainty:
        optimum = found.optimum
        if task.settings.refit or self._averages(choices, task):
            uncertainty = from_curvature(optimum, task.space)
        else:
            uncertainty = latent_uncertainty(task.objective, optimum, task.space)
        if choices.method == "em" and not optimum.failure:
            return towards_the_maximum(uncertainty, optimum, task.space)
        return uncertainty

    def _finished(
        self, choices: LatentChoices, task: Task, found: Found, cells: np.ndarray | None, error: float
    ) -> Estimate:
        space, settings, objective, theta = task.space, task.settings, task.objective, found.optimum.theta
        uncertainty = self._uncertainty(choices, task, found)
        loglik = found.optimum.value - float(log_prior(space, theta))
        held = settings.fixed.keys() & {"variance", "range", "nugget"}
        gain = None if held or not self.size.plain else loglik - self.plain.loglik
        notes, details = describe_field(self.model.field, space, space.values(theta), gain, self.sites.unit)
        if choices.in_blocks:
            said, figures = describe_blocks(objective.batches.blocks, self.size.units, error)
            notes, details = notes + said, details | figures
        # A point of a profile predicts nothing, and passes on the cells that it was given.
        factors = kept_factors(objective, theta, self.sites, cells) if settings.near is None else choices.factors
        words = METHODS[choices.method].words + " in conditional blocks" * choices.in_blocks + found.qualifier
        estimate = Estimate(
            method="blocks" if choices.in_blocks else choices.method,
            kind=f"{'weighted ' * (EFFECTIVE_WEIGHT in self.sites.inputs)}log-likelihood{words}",
            composite=False,
            space=space,
            optimum=replace(found.optimum, value=loglik),
            uncertainty=uncertainty,
            notes=(*notes, *describe_terms(self.layouts.model), *found.notes),
            details={**details, **describe_areas(self.model), **found.details, "approximation": choices.method},
            choices=replace(choices, points=found.points, factors=factors),
        )
        if isinstance(objective, PenalisedObjective):
            estimate = expanded(estimate, objective, self.layouts.model)
        return self._posterior(estimate, task, found) if settings.use_priors and settings.near is None else estimate

    def _posterior(self, estimate: Estimate, task: Task, found: Found) -> Estimate:
        space = estimate.space
        priors = {one.name: one.prior for one in space.spatial if not one.fixed}
        normal = space.coefficient_prior
        words = priors_in_words(priors, None if normal is None else normal.words, self.sites.unit)
        estimate = replace(estimate, notes=(*estimate.notes, words))
        if found.optimum.failure or not self._averages(estimate.choices, task):
            return as_one_point(estimate)
        start = task.objective.factors(found.optimum.theta)
        assert start is not None  # the search ended there
        return as_weighted_points(estimate, self.layouts.model, task.objective, start, self.sites, found.tilt)

    def _sample(self) -> Estimate:
        space = with_priors(self.model, self.sites, self.settings, self.model.space(self.sites, self.settings))
        if self.sites.separate_scales:
            # Chains do not cross between peaks, so they start at the scale that the likelihood prefers.
            choices = LatentChoices("ep", in_blocks=True)
            task = self._task(choices, self.layouts.batches(choices, None), self.settings, None)
            with blas_threads_for(task.objective.batches.blocks.units.shape[1]):
                best = task.space.values(task.best_start(task.space))["range"]
            space = space.having(replace(space.parameter("range"), start=best))
        data, knots = self.layouts.data, self.options.knots
        return with_sampled_priors(
            sample_latent(self.model, self.sites, data, knots, space, self.plain.beta, self.settings)
        )
