"""What the summary says of a fitted field, and of its blocks."""

from typing import Any

import numpy as np
from scipy import special

from spatbin_jax.inference.parameters import Space
from spatbin_jax.latent.covariance.areas import AreaEffect
from spatbin_jax.latent.covariance.field import Field, NoField
from spatbin_jax.latent.covariance.groups import Group
from spatbin_jax.latent.covariance.icar import icar_of
from spatbin_jax.latent.covariance.more_fields import VaryingField
from spatbin_jax.latent.layout.blocks import Blocks
from spatbin_jax.latent.layout.units import Params
from spatbin_jax.latent.observations.links import Probit
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.wording import measure


def describe_field(
    field: Field, space: Space, params: Params, gain: float | None, unit: str
) -> tuple[list[str], dict[str, Any]]:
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


def describe_blocks(blocks: Blocks, locations: int, error: float) -> tuple[list[str], dict[str, Any]]:
    """`locations` is their number before any merging, and `error` the average of the merged cells."""
    cells, given = blocks.data.units, blocks.near.units
    merged, own = cells < locations, blocks.units.shape[1] - given
    notes = [
        f"{len(blocks):,} blocks of up to {own} {'cells' if merged else 'locations'}, each given {given} more nearby."
    ]
    if not merged:
        return notes, {}
    note = (
        f"The {locations:,} locations were merged into {cells:,} cells. The field's variance inside a cell averages "
        f"{error:.1%} of the variance with which the cell's responses measure it. merge=False keeps them apart."
    )
    return [note, *notes], {"cells": cells, "merging_error": error}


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
