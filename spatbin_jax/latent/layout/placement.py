"""Which groups a fit in blocks can keep in the covariance, and which must become penalised coefficients.

A block sees only its neighbours. So a group stays in the covariance if each level's sites lie together, as a village's
do, and not if they are scattered, as an observer's are.
"""

import numpy as np
from scipy.spatial import KDTree

from spatbin_jax.errors import DataWarning, InputError, Message, warn
from spatbin_jax.geometry.distances import evenly, locations
from spatbin_jax.inference.sites import Sites
from spatbin_jax.latent.covariance.areas import AreaEffect
from spatbin_jax.latent.covariance.groups import Group
from spatbin_jax.latent.regression import LatentRegression

MOST_PENALISED = 2000

# A level with more locations than this would not fit among a block's neighbours.
_MOST_LOCAL, _NEAREST = 32, 4

# With fewer trials a level, a normal approximation to its effect understates the group's variance.
_FEWEST_TRIALS = 8


def lies_together(positions: np.ndarray, codes: np.ndarray) -> tuple[bool, float]:
    """Whether most of a location's few nearest are of its own level; and how many locations a typical level has."""
    first = locations(np.column_stack([positions, codes]))[0]
    places, codes = positions[first], codes[first]
    sizes, probes = np.bincount(codes)[codes], evenly(len(first), 5000)
    near = KDTree(places).query(places[probes], k=range(1, min(_NEAREST + 1, len(first)) + 1))[1]
    same = np.sum((codes[near] == codes[probes, None]) & (near != probes[:, None]))
    return bool(same >= np.minimum(sizes[probes] - 1, _NEAREST).sum() / 2), float(np.median(sizes))


def _is_local(group: Group, sites: Sites) -> bool:
    if isinstance(group, AreaEffect):
        return True  # only the covariance can hold the dependence between areas
    if group.grouping.kind == "ar1":
        return False  # every block shares these effects, wherever each time was surveyed
    together, typical = lies_together(sites.coords, sites.inputs[group.grouping.codes])
    return together and (typical <= _MOST_LOCAL or group.size > MOST_PENALISED / 2)


def _typical_trials(group: Group, sites: Sites) -> float:
    trials = np.bincount(sites.inputs[group.grouping.codes], sites.trials)
    return float(np.median(trials[trials > 0]))


def suit_blocks(model: LatentRegression, sites: Sites) -> bool:
    """Whether every group would be fitted well in blocks."""
    groups = [term for term in model.terms if isinstance(term, Group)]
    return all(_is_local(one, sites) or _typical_trials(one, sites) >= _FEWEST_TRIALS for one in groups)


def scattered_groups(model: LatentRegression, sites: Sites) -> tuple[int, ...]:
    """Their places among the model's terms."""
    groups = {place: term for place, term in enumerate(model.terms) if isinstance(term, Group)}
    scattered = {place: group for place, group in groups.items() if not _is_local(group, sites)}
    for name, group in {group.grouping.name: group for group in scattered.values()}.items():
        if (typical := _typical_trials(group, sites)) < _FEWEST_TRIALS:
            message = (
                "The levels of {!r} are scattered over the region, with typically {:.0f} trials each. In data this "
                "large their variance then comes out too low. Pool the small levels, or if time allows use method='ep'."
            )
            warn(Message(message, name, typical), DataWarning)
    return tuple(scattered)


def _penalised(model: LatentRegression) -> int:
    return model.penalised_columns + sum(one.size for one in model.effect_groups)


def is_too_many(model: LatentRegression) -> bool:
    return _penalised(model) > MOST_PENALISED


def refuse_too_many(model: LatentRegression) -> None:
    if is_too_many(model):
        count = _penalised(model)
        parts = [f"{one.size:,} for {one.grouping.name!r}" for one in model.effect_groups]
        parts += [f"{model.penalised_columns:,} for smooths"] * bool(model.smooths)
        raise InputError(
            f"Smooths, and groups whose levels are scattered over the region, need {count:,} penalised coefficients "
            f"({', '.join(parts)}), and the limit is {MOST_PENALISED:,}. Pool the rarer levels, or lower k."
        )
