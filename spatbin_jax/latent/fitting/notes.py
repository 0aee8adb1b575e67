"""What the summary says of a fitted field, and of its tree or its blocks."""

from typing import Any

import numpy as np
from scipy import special

from spatbin_jax.inference.parameters import Space
from spatbin_jax.latent.choices import TreePlan
from spatbin_jax.latent.covariance.areas import AreaEffect
from spatbin_jax.latent.covariance.field import Field, NoField
from spatbin_jax.latent.covariance.groups import Group
from spatbin_jax.latent.covariance.icar import icar_of
from spatbin_jax.latent.covariance.more_fields import VaryingField
from spatbin_jax.latent.fitting.refining import TreeError
from spatbin_jax.latent.layout.blocks import Blocks
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.observations.links import Probit
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.wording import measure

# Sentences for the summary, and the figures behind them.
Described = tuple[list[str], dict[str, Any]]


def describe_field(field: Field, space: Space, params: Params, gain: float | None, unit: str) -> Described:
    """Notes and details. `gain` is the log-likelihood over that of independence, if that is a fair test."""
    if isinstance(field, NoField):
        return [], {}
    reach = field.reach(params)
    along = " along the angle (degrees anticlockwise from the x axis)" if field.anisotropy else ""
    notes = [f"The practical range, where the field's correlation falls to 0.05, is {measure(reach, unit)}{along}."]
    if gain is not None and 2 * gain < special.chdtri(sum(not one.fixed for one in space.spatial), 0.05):
        notes.insert(
            0,
            f"No clear spatial dependence: the log-likelihood is only {max(gain, 0):.2f} above that of ordinary "
            "regression, so the spatial parameters mean little.",
        )
    return notes, {"practical_range": reach} | ({} if gain is None else {"gain_over_independence": gain})


def describe_areas(model: LatentRegression) -> dict[str, Any]:
    """The scale of the graph's largest part: variance times share, over it, is that of an unscaled autoregression."""
    for term in model.terms:
        if isinstance(term, AreaEffect):
            largest = term.graph.parts == np.argmax(np.bincount(term.graph.parts))
            return {"icar_scale": float(icar_of(term.graph).scales[largest][0])}
    return {}


def describe_merging(cells: int, locations: int, error: float) -> Described:
    """`error` is the average of the merged cells."""
    if cells == locations:
        return [], {}
    note = (
        f"The {locations:,} locations were merged into {cells:,} cells. The field's variance inside a cell averages "
        f"{error:.1%} of the variance with which the cell's responses measure it. merge=False keeps them apart."
    )
    return [note], {"cells": cells, "merging_error": error}


def _units_in_words(blocks: Blocks) -> str:
    return "cells" if "extent" in blocks.data.inputs else "locations"


def describe_blocks(blocks: Blocks) -> Described:
    given = blocks.near.units
    own = f"{blocks.units.shape[1] - given} {_units_in_words(blocks)}"
    return [f"{len(blocks):,} blocks of up to {own}, each given {given} more nearby."], {}


def describe_tree(plan: TreePlan, leaves: Blocks, error: TreeError | None) -> Described:
    figures = {} if error is None else {"tree_estimate_error": error.estimates, "tree_loglik_error": error.loglik}
    if not plan.widths:
        return ["The tree has one leaf, so it is the dense model."], figures
    size = f"{np.sum(leaves.units >= 0, axis=1).max()} {_units_in_words(leaves)}"
    return [f"The tree has {len(leaves):,} leaves of up to {size}, each given {plan.widths[-1]} knots."], figures


def describe_terms(model: LatentRegression) -> list[str]:
    """What scale the coefficients are on, and how groups were fitted."""
    if not (model.terms or model.smooths or model.penalised_groups):
        return []
    given_words = "at one place, given the field and the other" if model.has_field else "given the"
    notes = [f"The coefficients are log odds {given_words} random terms."]
    if isinstance(model.link, Probit):
        terms = [*model.terms, *model.penalised_groups]
        given = [
            f"the slopes by {one.grouping.name}" for one in terms if isinstance(one, Group) and one.grouping.values
        ]
        given += [one.label for one in terms if isinstance(one, VaryingField)]
        timed = "variance[time]" in model.link.averaged
        parts = [
            "the field" if model.has_field else "the noise",
            *["groups' intercepts"] * (len(model.link.averaged) > timed),
            *["times"] * timed,
        ]
        over = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
        notes = [f"The coefficients are marginal probits, averaged over {over}"]
        notes[0] += f", but given {' and '.join(given)}." if given else "."
        if terms:
            notes.append(
                "The other terms' variances are in units of "
                + ("the field's and the nugget's together." if model.has_field else "the noise's.")
            )
    if names := list(dict.fromkeys(one.grouping.name for one in model.penalised_groups)):
        spread = f"The levels of {' and '.join(names)} are spread over the region"
        notes.append(f"{spread}, so their effects were fitted as penalised coefficients.")
    return notes
