"""Precision, devices and shapes: what a fit sets up around its compiled code."""

import contextlib
import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from spatbin_jax.quotas import machine_memory, usable_cores, usable_memory
from spatbin_jax.runtime.forks import refuse_if_forked

AXIS = "work"

# Work on a block holds about this many matrices of the block's size.
MATRICES = 12
# A GPU gains nothing from more problems at once than this. They may take this share of its memory.
_MOST_AT_ONCE, _MEMORY_SHARE = 1024, 0.25
# More threads than this would only wait for Python's interpreter lock.
_MOST_THREADS = 4


def _use_all_cores() -> None:
    """Give JAX one CPU device a usable core, unless the user chose a number or JAX is already running."""
    chosen = jax.config.jax_num_cpu_devices > 0  # type: ignore[attr-defined]
    if chosen or "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", usable_cores())


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Within this block, compute in float64 on every core, whatever the program around it has asked of JAX."""
    refuse_if_forked()
    _use_all_cores()
    try:
        with (
            jax.enable_x64(True),
            # By default a GPU multiplies float32 matrices to three digits, too few to find a maximum.
            jax.default_matmul_precision("highest"),
            # Keys are made from seeds on the host, as the two integers that this generator takes.
            jax.default_prng_impl("threefry2x32"),
            jax.legacy_prng_key("allow"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() > 1 and re.search("gloo|nccl|connection|UNAVAILABLE", str(error), re.IGNORECASE):
            raise ConnectionError(
                "The fit lost contact with another of its processes. See that one's log, then start them all again."
            ) from error
        raise


def platform() -> str:
    """Where JAX will compute: "cpu", "gpu" or "tpu". It heeds `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if chosen is None else chosen if isinstance(chosen, str) else chosen.platform


def on_cpu() -> bool:
    """Whether work should take the shape that suits a CPU: small pieces, one after another."""
    return platform() == "cpu"


def threads_for_small_work() -> int:
    """A new thread would not know of a `jax.default_device`, and several processes must keep in step."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return min(usable_cores(), _MOST_THREADS) if on_cpu() and chosen is None and jax.process_count() == 1 else 1


def _devices_of(process: int) -> list[Any]:
    """Those that may be used. If the user has chosen one with `jax.default_device`, it is the only one."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or jax.process_count() > 1:
        return jax.local_devices(process)
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def devices_in_words() -> str:
    """Such as "CPU" or "2 GPUs (NVIDIA A100)"."""
    devices = [one for process in range(jax.process_count()) for one in _devices_of(process)]
    if devices[0].platform == "cpu":
        return "CPU"
    plural = "s" * (len(devices) > 1)
    return f"{len(devices)} {devices[0].platform.upper()}{plural} ({devices[0].device_kind})"


def memory_bytes() -> float:
    """The memory of the first device, or for a CPU the machine's."""
    return float((_devices_of(jax.process_index())[0].memory_stats() or {}).get("bytes_limit") or machine_memory())


def at_once(count: int, bytes_each: float) -> int:
    """How many of these problems one GPU takes together. A power of two, so that compiled code is shared."""
    room = int(min(_MEMORY_SHARE * memory_bytes() / bytes_each, _MOST_AT_ONCE))
    return min(1 << max(count - 1, 0).bit_length(), 1 << max(room.bit_length() - 1, 0))


def _mesh(devices: list[Any]) -> Mesh | None:
    return Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None


def own_devices(most: int) -> Mesh | None:
    """Up to `most` of this process's devices, for work that the other processes need not join."""
    return _mesh(_devices_of(jax.process_index())[: max(1, most)])


def some_devices(most: int, bytes_each: float = 0) -> Mesh | None:
    """Up to `most` devices, equally many from each process, and at least one from each.

    CPU devices share one memory, so only as many are used as can take `bytes_each` from half of it. Several
    processes must all choose the same devices whatever their own memory, so they leave it out of account.
    """
    if bytes_each and on_cpu() and jax.process_count() == 1:
        most = min(most, int(usable_memory() / 2 / bytes_each))
    each = max(1, most // jax.process_count())
    mesh = _mesh([one for process in range(jax.process_count()) for one in _devices_of(process)[:each]])
    if jax.process_count() > 1:
        _connect(mesh)
    return mesh


@cache
def _connect(mesh: Mesh) -> None:
    """Make the first exchange now. It waits only 30 s for the other processes, which unequal work could outlast."""
    with jax.ensure_compile_time_eval():
        to_host(spread_over(mesh, np.zeros(mesh.size, np.int32)))


def devices_for(shares: int, bytes_each: float = 0) -> Mesh | None:
    """Devices for work that is worth cutting into at most this many shares.

    If that is not all of them it is a power of two, so that similar problems share compiled code.
    """
    return some_devices(shares if shares >= jax.device_count() else 1 << max(0, shares.bit_length() - 1), bytes_each)


def over_blocks(function: Callable[[Any], Any], blocks: Any, size: int | None = None) -> Any:
    """In turn on a CPU, where batched LAPACK calls from several threads can deadlock; side by side elsewhere.

    Give `size`, the side of a block's matrices, unless the blocks are already known to fit the memory together.
    """
    if on_cpu():
        return lax.map(function, blocks)
    if size is None:
        return jax.vmap(function)(blocks)
    return lax.map(function, blocks, batch_size=at_once(len(jax.tree.leaves(blocks)[0]), 8 * MATRICES * size**2))


def map_over(mesh: Mesh | None, function: Callable[..., Any], shared: Any, rows: Any, loop: Any = over_blocks) -> Any:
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
        # XLA ends the process if one of its CPU devices waits long for another in an exchange. So all finish first.
        jax.block_until_ready(tree)
        tree = jax.jit(_unchanged, out_shardings=NamedSharding(first.sharding.mesh, PartitionSpec()))(tree)
    return jax.device_get(tree)


def in_batches(start: Callable[[Any], Any], batches: Iterable[Any], ahead: int = 2) -> Iterator[Any]:
    """The result of `start` for each batch, in NumPy. The devices keep `ahead` batches ahead of the caller."""
    running: deque[Any] = deque()
    for batch in batches:
        running.append(start(batch))
        if len(running) > ahead:
            yield to_host(running.popleft())
    while running:
        yield to_host(running.popleft())


def joined(results: Iterable[Any]) -> Any:
    """The results of several batches, along their first axis."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _is_float(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, np.floating)


def in_dtype(tree: Any, dtype: Any) -> Any:
    """Cast the floating-point arrays."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype, copy=False) if _is_float(leaf) else leaf, tree)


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
    """For matrices, whose cost grows as the cube: multiples of 32, and from 1,024 on sixteen sizes to an octave."""
    step = 1 << max(5, size.bit_length() - 5)
    return -(-size // step) * step


def coarse_bucket(size: int) -> int:
    """Two sizes to an octave, for work that is cheap beside compiling."""
    step = 1 << max(0, size.bit_length() - 2)
    return -(-size // step) * step


def column_bucket(columns: int) -> int:
    """Most formulas fit in the smallest size, and so share compiled code."""
    return max(12, coarse_bucket(columns))
