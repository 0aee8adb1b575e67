"""Sums of many small likelihoods of one shape, streamed and shared among devices."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from spatbin_jax.inference.objective import DifferencedObjective
from spatbin_jax.runtime.compiling import quick_jit
from spatbin_jax.runtime.devices import (
    bucket,
    cpus_of_one_process,
    devices_for,
    map_over,
    over_blocks,
    spread_over,
    to_host,
)

# A device is worth starting for blocks of this many locations in all, and holds this many matrices of a block's size.
_LEAST_LOCATIONS, _MATRICES = 128, 12


def block_devices(count: int, locations: int) -> Mesh | None:
    """The devices for `count` blocks, each of this many locations with its neighbours."""
    return devices_for(min(count, count * locations // _LEAST_LOCATIONS), 8 * _MATRICES * locations**2)


def deal_blocks(blocks: Any, count: int, mesh: Mesh | None) -> Any:
    """Deal (count, ...) arrays out among the devices. Padding is zeros, which must add nothing."""
    devices = 1 if mesh is None else mesh.size
    each = -(-count // devices)
    # Large problems are not padded to buckets: there the padding would cost more than compiling does.
    each = bucket(each) if each < 256 else each

    def deal(values: np.ndarray) -> Array:
        padded = np.pad(values, [(0, each * devices - count)] + [(0, 0)] * (values.ndim - 1))
        return spread_over(mesh, padded.reshape(each, devices, *values.shape[1:]).swapaxes(0, 1).reshape(padded.shape))

    return jax.tree.map(deal, blocks)


def block_terms(loglik: Callable[..., Any], mesh: Mesh | None, theta: Array, blocks: Any, warm: Any) -> Any:
    """Every block's value and score, as (blocks, 1 + parameters), and the next warm starts.

    Both stay on the devices that made them. Blocks take unequal times, and XLA ends the process if one CPU device
    waits about a minute for another in an exchange.
    """

    def one(theta: Array, inputs: Any) -> Any:
        at = theta.astype(jax.tree.leaves(inputs[1])[0].dtype)
        (value, warm), score = jax.value_and_grad(loglik, has_aux=True)(at, *inputs)
        return jnp.append(value, score).astype(theta.dtype), warm

    return map_over(mesh, one, theta, (blocks, warm), over_blocks)


_block_terms = quick_jit(block_terms, static_argnums=(0, 1))


class BlockObjective(DifferencedObjective):
    """`loglik(theta, block, warm)` summed over the blocks of `deal_blocks`."""

    def __init__(self, loglik: Callable[..., Any], data: Any, warm: Any, bounds: Any, count: int) -> None:
        super().__init__(loglik, data, warm, bounds)
        self.count, self.mesh = count, getattr(jax.tree.leaves(data)[0].sharding, "mesh", None)

    def terms(self, theta: np.ndarray) -> np.ndarray:
        """(blocks, 1 + parameters): each block's value, then its score."""
        terms, warm = _block_terms(self.loglik, self.mesh, theta, self.data, self.warm)
        by_device = np.asarray(to_host(terms), float).reshape(self.mesh.size if self.mesh else 1, -1, 1 + len(theta))
        found = by_device.swapaxes(0, 1).reshape(-1, 1 + len(theta))[: self.count]
        if np.all(np.isfinite(found[:, 0])):
            self.warm = warm
        return found

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        self.latest = theta, self.terms(theta)
        total = self.latest[1].sum(axis=0)
        return float(total[0]), total[1:]

    def rough_information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray | None:
        # Each block is nearly a true conditional likelihood, so its score's square estimates its information.
        if self.count < 10 * len(theta):
            return None
        scores = (self.latest[1] if np.array_equal(self.latest[0], theta) else self.terms(theta))[:, 1:]
        return scores.T @ scores

    def traceable(self) -> tuple[Callable[..., Any], Any]:
        # A compiled line search adds the blocks up itself, so CPU devices would have to wait for each other.
        mesh, arguments = self.mesh, (self.data, self.warm)
        if mesh is not None and cpus_of_one_process():
            mesh, arguments = None, (self._data_on_one_device, jax.device_get(self.warm))

        def total(theta: Array, blocks: Any, warm: Any) -> tuple[Array, None]:
            terms = block_terms(self.loglik, mesh, lax.stop_gradient(theta), blocks, warm)[0].sum(axis=0)
            return terms[0] + terms[1:] @ (theta - lax.stop_gradient(theta)), None

        return total, arguments

    @cached_property
    def _data_on_one_device(self) -> Any:
        return jax.device_put(jax.device_get(self.data))
