"""Sums of many small likelihoods of one shape, streamed and shared among devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from spatbin_jax.inference.compiling import quick_jit
from spatbin_jax.inference.devices import AXIS, all_devices, bucket, over_blocks, spread_over
from spatbin_jax.inference.objective import DifferencedObjective


def deal_blocks(blocks: Any, count: int) -> Any:
    """Deal (count, ...) arrays out among the devices. Padding is zeros, which must add nothing."""
    mesh = all_devices()
    devices = 1 if mesh is None else mesh.size
    each = -(-count // devices)
    # Large problems are not padded to buckets: there the padding would cost more than compiling does.
    each = bucket(each) if each < 256 else each

    def deal(values: np.ndarray) -> Array:
        padded = np.pad(values, [(0, each * devices - count)] + [(0, 0)] * (values.ndim - 1))
        return spread_over(mesh, padded.reshape(each, devices, *values.shape[1:]).swapaxes(0, 1).reshape(padded.shape))

    return jax.tree.map(deal, blocks)


def block_terms(loglik: Callable[..., Any], mesh: Mesh | None, theta: Array, blocks: Any, warm: Any) -> Any:
    """Every block's value and score, as (turns, devices, 1 + parameters) on every device; and the next warm starts."""

    def local(theta: Array, blocks: Any, warm: Any) -> Any:
        def one(inputs: Any) -> Any:
            at = theta.astype(jax.tree.leaves(inputs[1])[0].dtype)
            (value, warm), score = jax.value_and_grad(loglik, has_aux=True)(at, *inputs)
            return jnp.append(value, score).astype(theta.dtype), warm

        terms, warm = over_blocks(one, (blocks, warm))
        return (terms[:, None] if mesh is None else lax.all_gather(terms, AXIS, axis=1)), warm

    if mesh is None:
        return local(theta, blocks, warm)
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(local, mesh=mesh, in_specs=(whole, split, split), out_specs=(whole, split), check_vma=False)(
        theta, blocks, warm
    )


_block_terms = quick_jit(block_terms, static_argnums=(0, 1))


class BlockObjective(DifferencedObjective):
    """`loglik(theta, block, warm)` summed over the blocks of `deal_blocks`."""

    def __init__(self, loglik: Callable[..., Any], data: Any, warm: Any, bounds: Any, count: int) -> None:
        super().__init__(loglik, data, warm, bounds)
        self.count, self.mesh = count, all_devices()

    def terms(self, theta: np.ndarray) -> np.ndarray:
        """(blocks, 1 + parameters): each block's value, then its score."""
        terms, warm = _block_terms(self.loglik, self.mesh, theta, self.data, self.warm)
        found = np.asarray(terms, dtype=float).reshape(-1, 1 + len(theta))[: self.count]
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
        def total(theta: Array, blocks: Any, warm: Any) -> tuple[Array, None]:
            terms = block_terms(self.loglik, self.mesh, lax.stop_gradient(theta), blocks, warm)[0].sum(axis=(0, 1))
            return terms[0] + terms[1:] @ (theta - lax.stop_gradient(theta)), None

        return total, (self.data, self.warm)
