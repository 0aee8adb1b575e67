"""The latent likelihoods as pure functions for users' own JAX code, and the helpers that build their data."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spatbin_jax.errors import InputError
from spatbin_jax.inference.arrays import checked_graph, checked_sites, checked_structure, checked_test
from spatbin_jax.inference.pure import pure, shape_names
from spatbin_jax.inference.structure import Grouping, Structure
from spatbin_jax.latent.approximations.engine import Engine
from spatbin_jax.latent.approximations.genz import GenzData, genz_data
from spatbin_jax.latent.covariance.field import SMOOTHNESS, Field
from spatbin_jax.latent.layout.blocks import Conditional, Near, check_block_options, default_neighbours, in_blocks
from spatbin_jax.latent.layout.data import Responses, by_unit
from spatbin_jax.latent.layout.placement import lies_together
from spatbin_jax.latent.layout.units import Params, take
from spatbin_jax.latent.observations.links import LOGIT, PROBIT, Link
from spatbin_jax.latent.regression import LatentRegression
from spatbin_jax.numerics.derivatives import streamed_sum
from spatbin_jax.options import check_choice, integer_from
from spatbin_jax.runtime.devices import in_dtype, over_blocks


class _Covariance(NamedTuple):
    """What the data say of the covariance. The rest comes with `params`."""

    smoothness: float
    structure: Structure
    temporal: str

    def engine(self, link: Link, method: str) -> Engine:
        field = Field(self.smoothness, size="variance" if link == LOGIT else "nugget")
        return LatentRegression.of(link, field, self.structure, self.temporal).engine(method)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LatentData:
    responses: Responses
    covariance: _Covariance = field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlocksData:
    blocks: Responses
    near: Near = field(metadata={"static": True})
    covariance: _Covariance = field(metadata={"static": True})
    block_method: str = field(metadata={"static": True})


def _by_unit(
    arrays: tuple[Any, ...], smoothness: float, temporal: str, terms: tuple[Any, ...], test: Any, areas: Any, graph: Any
) -> tuple[Responses, _Covariance]:
    SMOOTHNESS.check("smoothness", smoothness)
    check_choice("temporal", temporal, ("iid", "ar1"))
    (y, X, coords, trials, offset), (groups, slopes, time, varying) = arrays, terms
    structure, inputs = checked_structure(len(y), groups or {}, slopes or {}, time, varying or {})
    if areas is not None or graph is not None:
        found, codes = checked_graph(len(y), areas, graph)
        grouping = Grouping("area", found.size, kind="bym2")
        groupings, inputs = (*structure.groupings, grouping), inputs | {grouping.codes: codes}
        structure = replace(structure, groupings=groupings, graph=found, located=coords is not None or bool(varying))
        coords = coords if structure.located else found.positions[codes]
    sites = replace(checked_sites(y, X, coords, trials, offset), inputs=inputs | checked_test(len(y), *test))
    return by_unit(sites, inputs), _Covariance(float(smoothness), structure, temporal)


def latent_data(
    y: Any,
    X: Any,
    coords: Any,
    *,
    trials: Any = None,
    offset: Any = None,
    smoothness: float = 0.5,
    groups: Mapping[str, Any] | None = None,
    slopes: Mapping[str, Mapping[str, Any]] | None = None,
    time: Any = None,
    temporal: str = "iid",
    varying: Mapping[str, Any] | None = None,
    sensitivity: Any = 1.0,
    specificity: Any = 1.0,
    areas: Any = None,
    graph: Any = None,
) -> LatentData:
    """The `data` of `probit_ep`, `logit_ep` and `logit_laplace`, from responses, a design and `positions`.

    `groups={"g": labels}` adds (1 | g), and with `slopes={"g": {"x": values}}` it is (x | g). `time` adds a field for
    each time, and `varying={"x": values}` adds field(x). `params` then needs their parameters, named as in a fit.
    `sensitivity` and `specificity` are those of a test that errs, for expectation propagation alone.
    `areas` numbers each row's area from 0, and `graph` has a row for each pair of neighbours. They add bym2(area), and
    with `coords=None` there is then no field.
    """
    arrays, terms = (y, X, coords, trials, offset), (groups, slopes, time, varying)
    data, covariance = _by_unit(arrays, smoothness, temporal, terms, (sensitivity, specificity), areas, graph)
    stacked = take(data.inputs, None)
    links = take(covariance.engine(LOGIT, "ep").covariance.links(stacked, stacked), 0)
    return jax.device_put(LatentData(replace(data, inputs=data.inputs | in_dtype(links, data.X.dtype)), covariance))


def blocks_data(
    y: Any,
    X: Any,
    coords: Any,
    *,
    trials: Any = None,
    offset: Any = None,
    smoothness: float = 0.5,
    block_size: int | None = None,
    block_neighbors: int | None = None,
    block_method: str = "ep",
    groups: Mapping[str, Any] | None = None,
    slopes: Mapping[str, Mapping[str, Any]] | None = None,
    time: Any = None,
    temporal: str = "iid",
    varying: Mapping[str, Any] | None = None,
    sensitivity: Any = 1.0,
    specificity: Any = 1.0,
    areas: Any = None,
    graph: Any = None,
) -> BlocksData:
    """The `data` of `probit_blocks` and `logit_blocks`, with the options of `latent_data` and of `SpatialLogit`.

    `block_method` is for `logit_blocks` alone. Sites are never merged, as with `merge=False`. A group's levels must
    each lie together: give a scattered group columns in X, and a prior of your own.
    """
    check_block_options(block_size, block_neighbors)
    check_choice("block_method", block_method, ("laplace", "ep"))
    arrays, terms = (y, X, coords, trials, offset), (groups, slopes, time, varying)
    data, covariance = _by_unit(arrays, smoothness, temporal, terms, (sensitivity, specificity), areas, graph)
    for grouping in covariance.structure.groupings:
        if (
            grouping != covariance.structure.areas
            and not lies_together(data.inputs["position"], data.inputs[grouping.codes])[0]
        ):
            raise InputError(
                f"The levels of {grouping.name!r} are scattered, so blocks cannot see that they share an effect. "
                "Give them columns in X, and a prior of your own."
            )
    neighbours = block_neighbors or default_neighbours(block_method, data, not covariance.structure)
    blocks = in_blocks(data, block_size, neighbours)
    stacked = in_dtype(
        blocks.stacked(np.arange(len(blocks)), covariance.engine(LOGIT, "ep").covariance, True), data.X.dtype
    )
    return jax.device_put(BlocksData(stacked, blocks.near, covariance, block_method))


def probit_genz_data(
    y: Any,
    X: Any,
    coords: Any,
    *,
    key: Array,
    points: int = 2048,
    trials: Any = None,
    offset: Any = None,
    smoothness: float = 0.5,
) -> GenzData:
    """The `data` of `probit_genz`. See its `guided_at` before optimising."""
    integer_from(1).check("points", points)
    return genz_data(checked_sites(y, X, coords, trials, offset), Field(smoothness, size="nugget"), key, points)


def _names(link: Link, params: Params, data: LatentData | BlocksData) -> list[str]:
    names = ["beta", *data.covariance.engine(link, "ep").covariance.domains, *["nugget"] * (link == PROBIT)]
    return list(dict.fromkeys([*names, *shape_names(params) * data.covariance.structure.located]))


def _dense(link: Link, method: str, params: Params, data: LatentData) -> Array:
    engine = data.covariance.engine(link, method)
    return engine(params, data.responses, jnp.asarray(engine.approximation.cold(data.responses)))[0]


def _in_blocks(link: Link, method: str, params: Params, data: BlocksData) -> Array:
    conditional = Conditional(data.covariance.engine(link, method), data.near)

    def term(params: Params, block: Responses) -> Array:
        return conditional(params, block, jax.tree.map(jnp.asarray, conditional.cold(block)))[0]

    loop = partial(over_blocks, size=data.blocks.inputs["position"].shape[1])
    return streamed_sum(term, loop, params, data.blocks)


@partial(pure, names=partial(_names, PROBIT))
def probit_ep(params: Params, data: LatentData) -> Array:
    """The spatial probit's log-likelihood by expectation propagation; NaN if that does not settle.

    `params` has `beta` and `range`, and may have `nugget`, `smoothness`, and `angle` with `ratio`.
    """
    return _dense(PROBIT, "ep", params, data)


@partial(pure, names=partial(_names, LOGIT))
def logit_laplace(params: Params, data: LatentData) -> Array:
    """The latent logit's log-likelihood by Laplace's approximation; NaN if no mode is found.

    `params` has `beta`, `variance` and `range`, and may have `smoothness`, and `angle` with `ratio`.
    """
    return _dense(LOGIT, "laplace", params, data)


@partial(pure, names=partial(_names, LOGIT))
def logit_ep(params: Params, data: LatentData) -> Array:
    """The latent logit's log-likelihood by expectation propagation. `params` are as for `logit_laplace`."""
    return _dense(LOGIT, "ep", params, data)


@partial(pure, names=partial(_names, PROBIT))
def probit_blocks(params: Params, data: BlocksData) -> Array:
    """`probit_ep` in conditional blocks, whose time and memory grow in proportion to the sites."""
    if data.block_method != "ep":
        raise InputError("The probit has no Laplace approximation. Leave block_method out of `blocks_data`.")
    return _in_blocks(PROBIT, "ep", params, data)


@partial(pure, names=partial(_names, LOGIT))
def logit_blocks(params: Params, data: BlocksData) -> Array:
    """`logit_ep` or `logit_laplace` in conditional blocks, whose time and memory grow in proportion to the sites."""
    return _in_blocks(LOGIT, data.block_method, params, data)
