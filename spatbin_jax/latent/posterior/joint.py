"""Joint draws of new sites' probabilities given the responses, for a fit by a likelihood.

A field is drawn at the data and the new sites together, without regard to the responses. Adding the prediction from
its misfit to the data then makes it a draw given them. Both steps take linear time.
"""

from collections.abc import Iterator

import numpy as np

from spatbin_jax.geometry.distances import spatial_order
from spatbin_jax.inference.estimate import Drawn
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.covariance.draws import square_root
from spatbin_jax.latent.covariance.terms import share_of_total
from spatbin_jax.latent.layout.units import count_of, inputs_of, take
from spatbin_jax.latent.posterior.conditioning import as_points
from spatbin_jax.latent.posterior.effects import Point, Posterior, with_group_columns
from spatbin_jax.runtime import progress

# The most values of the field that are held at once, and the most that are corrected at once.
_MOST_HELD, _MOST_CORRECTED = 90_000_000, 4_000_000


def in_turns(numbers: np.ndarray, units: int) -> list[np.ndarray]:
    """These draws, in equal turns that each fit the memory."""
    return np.array_split(numbers, min(len(numbers), 1 + len(numbers) * units // _MOST_HELD))


def joint_draws(
    points: list[Point], posteriors: list[Posterior], new: Sites, count: int, rng: np.random.Generator, paired: bool
) -> Iterator[Drawn]:
    """The draws are dealt to the points at even steps through their weights, which is less noisy than at random."""
    units, order = count_of(posteriors[0].conditioner.inputs), spatial_order(new.coords)
    boundaries = np.cumsum([one.weight for one in points])[:-1]
    dealt = np.searchsorted(boundaries, (np.arange(count) + rng.random()) / count)
    for place in np.unique(dealt):
        posterior, root = posteriors[place], square_root(points[place].covariance)
        link, params = posterior.model.link, posterior.estimate.params
        averaged = posterior.model.averaged_variance(params, new) + np.zeros(len(new))
        for turn in in_turns(np.flatnonzero(dealt == place), (units + len(new)) // (1 + paired)):
            with progress.within(f"Joint draws: {turn[0]:,} of {count:,}"):
                fresh = -(-len(turn) // (1 + paired))
                changes = root @ rng.standard_normal((root.shape[1], fresh))
                if effects := posterior.penalised_effects:
                    own = square_root(effects.covariance) @ rng.standard_normal((len(effects.mean), fresh))
                    changes = np.vstack([changes, effects.slope @ changes + own])
                coefficients = _mirrored(posterior.coefficients, changes, len(turn))
                for rows, mean, errors in _predictors(posterior, new, order, changes, rng):
                    chances = link.probability(params, _mirrored(mean, errors, len(turn)), averaged[rows, None])
                    yield Drawn(rows, turn, chances, coefficients)


def _mirrored(mean: np.ndarray, errors: np.ndarray, count: int) -> np.ndarray:
    """`count` draws: with these errors, and then with their opposites."""
    return np.hstack([errors, -errors[:, : count - errors.shape[1]]]) + mean[:, None]


def _predictors(
    posterior: Posterior, new: Sites, order: np.ndarray, changes: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Some rows at a time: their mean linear predictors, and (rows, draws) errors. `changes` are the coefficients'."""
    model, params, conditioner, count = (
        posterior.model,
        posterior.estimate.params,
        posterior.conditioner,
        changes.shape[1],
    )
    known, (precision, shift, by_design) = conditioner.inputs, posterior.sums
    at = as_points(inputs_of(new, model.covariance.inputs, posterior.sites), known)
    both = {name: np.concatenate([known[name], at[name]]) for name in known}
    at_data, at_new = np.split(model.covariance.draw(params, both, count, rng, quick=True).T, [len(shift)])
    for group in model.penalised_groups:
        unseen = np.flatnonzero(new.inputs[group.grouping.codes] >= group.grouping.levels)
        if len(unseen):
            leftover = group.leftover_draws(params, take(new.inputs, unseen), count, rng)
            at_new[unseen] += leftover.T * np.sqrt(share_of_total(params, model.link.averaged))
    misfit = rng.standard_normal(at_data.shape) * np.sqrt(precision.clip(0))[:, None]
    # No noise has a negative variance. Without that noise, half the precision gives the same spread to first order.
    eased = np.where(precision < 0, precision / 2, precision)
    misfit -= eased[:, None] * at_data
    design, moved = with_group_columns(model, new.X, new.inputs, params), -(by_design @ changes)
    parts = [(precision, moved + misfit)] if precision.min() >= 0 else [(precision, moved), (eased, misfit)]
    krigings = [conditioner.kriging(own, shift, sums) for own, sums in parts]
    for rows in np.array_split(order, min(len(new), 1 + len(new) * count // _MOST_CORRECTED)):
        (mean, errors), *others = (one(take(at, rows)) for one in krigings)
        for _, more in others:
            errors += more
        errors += at_new[rows]
        errors += design[rows] @ changes
        yield rows, design[rows] @ posterior.coefficients + new.offset[rows] + mean, errors
