"""Precision, devices and shapes: what a fit sets up around its compiled code."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "work"


def _use_all_cores() -> None:
    """Give JAX one CPU device a core, unless the user chose a number or JAX is already running."""
    chosen = jax.config.jax_num_cpu_devices > 0  # type: ignore[attr-defined]
    if chosen or "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", cores)


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Compute in float64, on every core, within this block."""
    _use_all_cores()
    try:
        with jax.enable_x64(True):
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() > 1 and re.search("gloo|nccl|connection|UNAVAILABLE", str(error), re.IGNORECASE):
            raise ConnectionError(
                "The fit lost contact with another of its processes. See that one's log, then start them all again."
            ) from error
        raise


def _mesh(devices: list[Any]) -> Mesh | None:
    return Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None


def all_devices() -> Mesh | None:
    """A mesh of every device, or None if there is only one."""
    return _mesh(jax.devices())


def own_devices() -> Mesh | None:
    """This process's devices, for work that the other processes need not join."""
    return _mesh(jax.local_devices())


def some_devices(most: int) -> Mesh | None:
    """Up to `most` devices, equally many from each process, and at least one from each."""
    each = max(1, most // jax.process_count())
    return _mesh([one for process in range(jax.process_count()) for one in jax.local_devices(process)[:each]])


def over_blocks(function: Callable[[Any], Any], blocks: Any) -> Any:
    """In turn on a CPU, where batched LAPACK calls from several threads can deadlock; in batches elsewhere."""
    return lax.map(function, blocks, batch_size=None if jax.default_backend() == "cpu" else 1024)


def map_over(mesh: Mesh | None, function: Callable[..., Any], shared: Any, rows: Any, loop: Any = lax.map) -> Any:
    """function(shared, row) for each of `rows`, whose number the devices divide. Results stay where they are made."""

    def local(shared: Any, rows: Any) -> Any:
        return loop(partial(function, shared), rows)

    if mesh is None:
        return local(shared, rows)
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    return jax.shard_map(local, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)(shared, rows)


def _unchanged(values: Any) -> Any:
    return values


def to_host(tree: Any) -> Any:
    """NumPy arrays, whole, even where other processes hold parts."""
    first = jax.tree.leaves(tree)[0]
    if not first.is_fully_addressable:
        tree = jax.jit(_unchanged, out_shardings=NamedSharding(first.sharding.mesh, PartitionSpec()))(tree)
    return jax.device_get(tree)


def in_dtype(tree: Any, dtype: Any) -> Any:
    """Cast the floating-point arrays."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf, tree)


def spread_over(mesh: Mesh | None, table: np.ndarray) -> jax.Array:
    """Split the first axis among the devices. Each process places its own share alone."""
    if mesh is None:
        return jax.device_put(table)
    return jax.make_array_from_callback(table.shape, NamedSharding(mesh, PartitionSpec(AXIS)), table.__getitem__)


def bucket(size: int) -> int:
    """The padded size: four sizes to an octave, so that similar problems share compiled code."""
    step = 1 << max(0, size.bit_length() - 3)
    return -(-size // step) * step


def dense_bucket(size: int) -> int:
    """Sixteen sizes to an octave, for matrices, whose cost grows as the cube."""
    step = 1 << max(4, size.bit_length() - 5)
    return -(-size // step) * step


def memory_bytes() -> float:
    """The memory of the first device, or for a CPU the machine's."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return float(limit or 16e9)
