"""How the nodes of one level reach the devices: in batches of a shape that any tree can share, or traced as a whole."""

from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spatbin_jax.inference.block_sums import Dealer
from spatbin_jax.runtime.compiling import quick_jit
from spatbin_jax.runtime.devices import (
    MATRICES,
    devices_for,
    in_batches,
    joined,
    map_over,
    on_cpu,
    over_blocks,
    own_devices,
    to_host,
)

# `work(kind, shared, *arguments)` is for one node. `kind` is hashable, and says what is to be compiled.
Work = Callable[..., Any]

# A CPU core takes nodes of up to this many points this many at a time, and larger ones alone.
_ON_CPU = (128, 32), (384, 2)


@partial(quick_jit, static_argnums=(0, 1, 2))
def _in_one_batch(work: Work, kind: Any, mesh: Any, shared: Any, used: Any, arguments: Any) -> Any:
    traced_once = jax.jit(partial(work, kind))

    def one(shared: Any, node: Any) -> Any:
        used, arguments = node
        shapes = traced_once.eval_shape(shared, *arguments)
        return lax.cond(used, lambda: traced_once(shared, *arguments), lambda: jax.tree.map(jnp.zeros_like, shapes))

    return map_over(mesh, one, shared, (used, arguments))


class Traced:
    """A level as one batch, inside a function that JAX is tracing."""

    xp: Any = jnp

    def __init__(self, count: int, size: int) -> None:
        """For `count` nodes with `size` points each."""
        self.size = size

    def dealt(self, whole: Any) -> list[Any]:
        """Arrays whose first axis is over the nodes, as a list of batches."""
        return [whole]

    def placed(self, whole: Any) -> list[Any]:
        """As `dealt`, for arrays that will be used again."""
        return [whole]

    def whole(self, batches: list[Any]) -> Any:
        return batches[0]

    def run(self, work: Work, kind: Any, shared: Any, *arguments: list[Any]) -> list[Any]:
        """Each of `arguments` is a list of batches, and so is the result."""
        nodes = [one[0] for one in arguments]
        return [over_blocks(lambda node: work(kind, shared, *node), nodes, self.size)]


class InBatches(Traced):
    """Called from the host. A batch stays on its devices until it is made `whole`."""

    xp: Any = np

    def __init__(self, count: int, size: int) -> None:
        mesh = self.devices(count, size) if count > 1 else None
        self.dealer = Dealer.of(mesh, count, size)
        if on_cpu():
            self.dealer = Dealer(mesh, next((each for most, each in _ON_CPU if size <= most and count > 1), 1))
        # Where no batch has empty places, the nodes keep their order, so that a batch is a slice and needs no copy.
        self.is_full = count % self.dealer.width == 0
        nodes = np.arange(count)
        self.nodes = nodes.reshape(-1, self.dealer.width) if self.is_full else self.dealer.batches(nodes)
        self.places = np.argsort(self.nodes.ravel(), kind="stable")[-count:]
        self.used = [self.dealer.place(nodes >= 0) for nodes in self.nodes]

    @staticmethod
    def devices(count: int, size: int) -> Any:
        return devices_for(count, 8 * MATRICES * size**2)

    def _batches(self, whole: Any) -> Iterator[Any]:
        for nodes in self.nodes:
            yield jax.tree.map(itemgetter(slice(nodes[0], nodes[-1] + 1) if self.is_full else nodes), whole)

    def dealt(self, whole: Any) -> list[Any]:
        return list(map(self.dealer.send, self._batches(whole)))

    def placed(self, whole: Any) -> list[Any]:
        return list(map(self.dealer.place, self._batches(whole)))

    def whole(self, batches: list[Any]) -> Any:
        whole = joined(map(to_host, batches)) if len(batches) > 1 else to_host(batches[0])
        return whole if self.is_full else jax.tree.map(itemgetter(self.places), whole)

    def run(self, work: Work, kind: Any, shared: Any, *arguments: list[Any]) -> list[Any]:
        batches = zip(self.used, *arguments, strict=True)
        return [_in_one_batch(work, kind, self.dealer.mesh, shared, used, nodes) for used, *nodes in batches]


class InOwnBatches(InBatches):
    """For work that the other processes need not join."""

    @staticmethod
    def devices(count: int, size: int) -> Any:
        return own_devices(count)

    def streamed(self, work: Work, kind: Any, shared: Any, arguments_of: Callable[[np.ndarray], Any]) -> Iterator[Any]:
        """Each batch's numbers of nodes, and its results. A batch's arguments are made only when its turn comes."""

        def start(batch: int) -> Any:
            arguments = list(arguments_of(self.nodes[batch]))
            return _in_one_batch(work, kind, self.dealer.mesh, shared, self.used[batch], arguments)

        return zip(self.nodes, in_batches(start, range(len(self.nodes))), strict=True)
