"""Laying the data out for a likelihood: dense, in blocks, or merged into cells and then in blocks."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from spatbin_jax.errors import ConvergenceWarning, Message, warn
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.regression import Independence
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import EFFECTIVE_WEIGHT, SITE
from spatbin_jax.latent.choices import LatentChoices, LatentOptions
from spatbin_jax.latent.covariance.field import practical_range
from spatbin_jax.latent.fitting.objectives import LatentObjective, LeanObjective
from spatbin_jax.latent.fitting.own_likelihood import pure_objective
from spatbin_jax.latent.fitting.penalised import PenalisedObjective
from spatbin_jax.latent.fitting.penalty import Penaliser
from spatbin_jax.latent.fitting.tree_objective import TreeObjective
from spatbin_jax.latent.layout.batches import Batches
from spatbin_jax.latent.layout.blocks import in_blocks, one_block
from spatbin_jax.latent.layout.data import Responses, by_unit
from spatbin_jax.latent.layout.merging import Halves
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.observations.entries import entries_of_rows, is_imperfect, site_numbers
from spatbin_jax.latent.observations.links import Probit
from spatbin_jax.latent.posterior.effects import with_group_columns
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.latent.tree.planning import Planned, Planner
from spatbin_jax.runtime import progress
from spatbin_jax.runtime.memory import refuse_past_memory

# Past these many locations, or these many coefficients, expectation propagation searches leanly.
_LEAN_UNITS, _LEAN_TERMS = 1200, 20

# Merging costs a few units of log-likelihood, so it waits until there are this many locations, and it saves seconds.
_MERGED_ON_A_TREE, _MERGED_IN_BLOCKS = 20_000, 4000

# With more trials than this at a location, the likelihood can have ridges that need every digit.
_MOST_ROUGH_TRIALS = 1000

_TRIALS_FOR_A_START, _LEAST_PILOT_NUGGET = 5, 0.03


class Layouts:
    """The layouts of one data set."""

    def __init__(
        self, model: LatentRegression, options: LatentOptions, sites: Sites, plain: Independence, precision: str
    ) -> None:
        self.model, self.options, self.sites, self.plain, self.precision = model, options, sites, plain, precision
        self.data = by_unit(sites, model.covariance.inputs)
        self.trials = np.bincount(self.data.which, self.data.times)

    def is_large(self, choices: LatentChoices) -> bool:
        return choices.method == "ep" and choices.in_blocks and self.data.units > _LEAN_UNITS

    @property
    def suits_tree(self) -> bool:
        """Whether the model is one field, with any smooths, and its responses are exact."""
        model = self.model
        return model.has_field and not (model.terms or model.effect_groups or is_imperfect(self.sites))

    def may_take_tree(self, choices: LatentChoices) -> bool:
        return choices.in_blocks and choices.method != "em" and self.suits_tree

    @property
    def is_plain(self) -> bool:
        """Whether it is one field and nothing else, with exact responses and no weights."""
        return self.model.is_plain and not is_imperfect(self.sites) and EFFECTIVE_WEIGHT not in self.sites.inputs

    def may_merge(self, choices: LatentChoices, on_tree: bool) -> bool:
        options = self.options
        if not self.model.has_field:
            return False
        if options.merge is None:
            # Cells for one of several scales would hide the finer ones from the search.
            chosen = self.model.terms or options.block_size or options.block_neighbors or self.sites.separate_scales
            return (
                self.is_large(choices)
                and self.data.units > (_MERGED_ON_A_TREE if on_tree else _MERGED_IN_BLOCKS)
                and not chosen
            )
        return (
            options.merge
            and self.data.units >= 8
            and choices.method == "ep"
            and choices.in_blocks
            and not self.model.terms
        )

    @cached_property
    def _ordinary(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's score in ordinary regression, and the variance of that score."""
        sign, predictor = self.data.sign, self.data.observed({"beta": self.plain.beta}).predictor
        hit, miss = (self.model.link.score(side * predictor) for side in (sign, -sign))
        return sign * hit, hit * miss

    @property
    def nugget_from_repeats(self) -> dict[str, float]:
        """A start for the probit's nugget, if locations have enough trials to show how alike their own are."""
        if self.model.field.size != "nugget" or self.model.terms or np.median(self.trials) < _TRIALS_FOR_A_START:
            return {}
        (score, weight), which, times = self._ordinary, self.data.which, self.data.times
        # Two trials' scores have a covariance of about their latent correlation times the product of their weights.
        products, expected = (np.sum(np.bincount(which, times * one) ** 2) - times @ one**2 for one in (score, weight))
        return {"nugget": float(np.clip(1 - products / expected, 0.3, 0.97))}

    @cached_property
    def _halves(self) -> Halves:
        progress.report("Looking at the scales of variation")
        return Halves(self.data)

    @cached_property
    def pilot(self) -> tuple[dict[str, float], float]:
        """A rough field, as the model's parameters; and the factor by which it scales up an entry's precision."""
        variance, length = self._halves.pilot(*self._ordinary)
        found = {"range": length * practical_range(0.5) / practical_range(self.model.field.stated or 1.0)}
        found |= {"smoothness": 1.0} if self.model.field.stated is None else {}
        if isinstance(self.model.link, Probit):
            nugget = float(np.clip(1 - variance, _LEAST_PILOT_NUGGET, 0.95))
            nugget = nugget if self.model.field.size == "nugget" else _LEAST_PILOT_NUGGET
            return found | {"nugget": nugget}, 1 / nugget
        # The field flattens the marginal logits, which hides some of its variance. At even odds the first form holds.
        # For rare events the second does, since a probability is then the exponential of its logit.
        rarity = 1 - 4 * float(np.mean(self._ordinary[1]))
        even, rare = variance / max(1 - 0.35 * variance, 0.1), np.log1p(variance)
        return found | {"variance": float(min((1 - rarity) * even + rarity * rare, 10))}, 1.0

    def cells(self, params: Params, precision: np.ndarray | None = None) -> np.ndarray | None:
        """Each row's merged cell, for these parameters and each entry's precision, which by default is the pilot's."""
        precision = self._ordinary[1] * self.pilot[1] if precision is None else precision.clip(0)
        if (of_units := self._halves.cut(self.model.field, params, precision)) is None:
            return None
        found = np.empty(len(self.sites), np.int32)
        found[entries_of_rows(self.sites).row] = of_units[self.data.which]
        if SITE in self.sites.inputs:
            first, site = site_numbers(self.sites)
            return found[first][site]
        return found

    def merged(self, cells: np.ndarray | None) -> Responses:
        return self.data if cells is None else by_unit(self.sites, (), cells)

    def warn_of_rounding(self) -> None:
        if self.precision == "float32" and self.trials.max() > _MOST_ROUGH_TRIALS:
            message = "A location has {:,.0f} trials. Past {:,}, rounding in float32 spoils the standard errors."
            warn(
                Message(message + " Leave out `precision`.", self.trials.max(), _MOST_ROUGH_TRIALS), ConvergenceWarning
            )

    def first_precision(self, params: Params) -> float:
        """A guess at that of a typical trial's factor."""
        noise = self.model.link.noise(params) if isinstance(self.model.link, Probit) else 1.0
        return float(np.average(self._ordinary[1], weights=self.data.times)) / max(noise, _LEAST_PILOT_NUGGET)

    def planner(self, data: Responses, params: Params, precision: float) -> Planner:
        progress.report("Choosing knots")
        return Planner(self.model.field, params, data.inputs, np.bincount(data.which, data.times), precision)

    def planned(self, data: Responses, params: Params, precision: float) -> Planned:
        planner = self.planner(data, params, precision)
        return Planned(data, planner, planner.plan(self.options, data.X.shape[1]))

    def on_tree(self, method: str, planned: Planned, space: Space, traced: bool) -> TreeObjective:
        """`traced` says that the user's optimiser will climb it."""
        objective = TreeObjective(self.model, method, planned, space, self.precision)
        if traced:
            tree = planned.planner.tree(planned.plan, np.dtype(float))
            objective.pure = pure_objective(self.model, method, objective.blocks, self.sites, space, tree)
        return objective

    def batches(self, choices: LatentChoices, cells: np.ndarray | None) -> Batches:
        if not choices.in_blocks:
            refuse_past_memory(choices.method, self.data.units, 12, "method='blocks'")
            return Batches(one_block(self.data), self.model.covariance, "float64")
        progress.report("Making blocks")
        data = self.merged(cells)
        neighbours = self.options.block_neighbors or choices.neighbours
        return Batches(in_blocks(data, self.options.block_size, neighbours), self.model.covariance, self.precision)

    def objective(
        self, choices: LatentChoices, batches: Batches, space: Space, traced: bool = False
    ) -> LatentObjective:
        """`traced` says that the user's optimiser will climb it."""
        model, trials, engine = self.model, self.trials, self.model.engine(choices.method)
        weight = float(np.average(self._ordinary[1], weights=self.data.times))
        visits = model.visits(self.sites)
        if model.smooths or model.effect_groups:
            prior, n_coefficients = Penaliser(model, space), space.coefficients
            inner = LeanObjective(
                engine, batches, replace(space, coefficients=n_coefficients + prior.size), weight, visits
            )
            rows = entries_of_rows(self.sites).row
            inner.data = replace(inner.data, X=with_group_columns(model, self.sites.X, self.sites.inputs)[rows])
            in_data = np.isin([one.name for one in space.spatial], [*model.covariance.domains, *model.link.averaged])
            u = np.pad(self.plain.beta[n_coefficients:], (0, prior.size - model.penalised_columns))
            pure = pure_objective(model, choices.method, batches.blocks, self.sites, space) if traced else None
            return PenalisedObjective(inner, prior, space, in_data, u, pure)
        lean = self.is_large(choices) or (choices.method == "ep" and space.coefficients > _LEAN_TERMS)
        if lean and trials.max() <= _MOST_ROUGH_TRIALS:
            return LeanObjective(engine, batches, space, weight, visits)
        return LatentObjective(engine, batches, space, visits)
