"""Joint draws of new sites' probabilities given the responses, for a fit by a likelihood.

A field is drawn at the data and the new sites together, without regard to the responses. Adding the prediction from
its misfit to the data then makes it a draw given them. Both steps take linear time.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from spatbin_jax.geometry.distances import spatial_order
from spatbin_jax.inference.estimate import Drawn
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.covariance.draws import square_root
from spatbin_jax.latent.layout.units import count_of, inputs_of, take
from spatbin_jax.latent.posterior.effects import Posterior, with_group_columns
from spatbin_jax.latent.posterior.parameter_sets import parameter_sets
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.runtime import progress

# The most values of the field that are held at once, and the most that are corrected at once.
_MOST_HELD, _MOST_CORRECTED = 90_000_000, 4_000_000


def in_turns(numbers: np.ndarray, units: int) -> list[np.ndarray]:
    """These draws, in equal turns that each fit the memory."""
    return np.array_split(numbers, min(len(numbers), 1 + len(numbers) * units // _MOST_HELD))


def joint_draws(
    model: LatentRegression, fitted: Posterior, new: Sites, count: int, rng: np.random.Generator, paired: bool
) -> Iterator[Drawn]:
    units, order = count_of(fitted.conditioner.inputs), spatial_order(new.coords)
    sets = parameter_sets(fitted, len(new), rng)
    givens = [
        fitted if one.estimate is fitted.estimate else Posterior(model, one.estimate, fitted.sites) for one in sets
    ]
    held, link = givens == [fitted], model.link
    softening = (held and link.interval_variance(fitted.estimate)) or 0.0
    weights = np.array([one.share for one in sets])
    centring = np.zeros(len(new)) if held and not softening else _centring(fitted, givens, weights, new, softening)
    dealt = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(count) + rng.random()) / count)
    for place in np.unique(dealt):
        given, root, numbers = givens[place], sets[place].root, np.flatnonzero(dealt == place)
        for turn in in_turns(numbers, (units + len(new)) // (1 + paired)):
            with progress.within(f"Joint draws: {turn[0]:,} of {count:,}"):
                fresh = -(-len(turn) // (1 + paired))
                # The map's distance from the centre of the sets is an error too, so it joins the spread.
                changes, shares = root @ rng.standard_normal((root.shape[1], fresh)), rng.standard_normal(fresh)
                for rows, mean, errors in _predictors(given, new, order, changes, rng):
                    errors += centring[rows, None] * (0 if held else shares)
                    predictor = np.hstack([errors, -errors[:, : len(turn) - fresh]]) + (mean + centring[rows])[:, None]
                    yield Drawn(rows, turn, link.probability(given.estimate.params, predictor, softening))


def _centring(
    fitted: Posterior, givens: list[Posterior], weights: np.ndarray, new: Sites, softening: float
) -> np.ndarray:
    """What to add to each site's predictor, so that varying the parameters, or softening the link, moves no mean."""
    link = fitted.model.link
    target, *parts = ((one.estimate.params, *one.predictor(new)[:2]) for one in (fitted, *givens))

    def probit(chance: Any) -> np.ndarray:
        return special.ndtri(np.clip(chance, 1e-300, 1 - 1e-15))

    def after(added: Any) -> np.ndarray:
        return probit(
            weights @ [link.probability(params, mean + added, variance + softening) for params, mean, variance in parts]
        )

    # On the probit scale the mean is nearly a straight line in what is added, so one slope serves both steps.
    wanted, here = probit(link.probability(*target)), after(0)
    slope = (after(0.01) - here) / 0.01
    step = np.divide(1, slope, np.zeros(len(new)), where=slope > 0.01)
    first = (wanted - here) * step
    return first + (wanted - after(first)) * step


def _predictors(
    given: Posterior, new: Sites, order: np.ndarray, changes: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Some rows at a time: their mean linear predictors, and (rows, draws) errors. `changes` are the coefficients'."""
    model, params, conditioner, count = given.model, given.estimate.params, given.conditioner, changes.shape[1]
    if effects := given.penalised_effects:
        own = square_root(effects.covariance) @ rng.standard_normal((len(effects.mean), count))
        changes = np.vstack([changes, effects.slope @ changes + own])
    known, (precision, shift, by_design) = conditioner.inputs, given.sums
    at = conditioner.as_points(inputs_of(new, model.covariance.inputs, given.sites))
    both = {name: np.concatenate([known[name], at[name]]) for name in known}
    at_data, at_new = np.split(model.covariance.draw(params, both, count, rng, quick=True).T, [len(shift)])
    for group in model.penalised_groups:
        unseen = np.flatnonzero(new.inputs[group.grouping.codes] >= group.grouping.levels)
        at_new[unseen] += model.scaled(group).draw(params, take(new.inputs, unseen), count, rng).T
    misfit = rng.standard_normal(at_data.shape) * np.sqrt(precision.clip(0))[:, None]
    misfit -= precision[:, None] * at_data + by_design @ changes
    design, kriged = with_group_columns(model, new.X, new.inputs), conditioner.kriging(precision, shift, misfit)
    for rows in np.array_split(order, min(len(new), 1 + len(new) * count // _MOST_CORRECTED)):
        mean, errors = kriged(take(at, rows))
        errors += at_new[rows]
        errors += design[rows] @ changes
        yield rows, design[rows] @ given.coefficients + new.offset[rows] + mean, errors
