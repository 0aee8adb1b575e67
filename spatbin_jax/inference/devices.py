"""Precision, devices and shapes: what a fit sets up around its compiled code."""

import contextlib
import os
import re
from collections.abc import Iterator

import jax
import numpy as np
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


def all_devices() -> Mesh | None:
    """A mesh of every device, or None if there is only one."""
    devices = jax.devices()
    return Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None


def spread_over(mesh: Mesh | None, table: np.ndarray) -> jax.Array:
    """Split the first axis among the devices. Each process places its own share alone."""
    if mesh is None:
        return jax.device_put(table)
    return jax.make_array_from_callback(table.shape, NamedSharding(mesh, PartitionSpec(AXIS)), table.__getitem__)


def bucket(size: int) -> int:
    """The padded size: four sizes to an octave, so that similar problems share compiled code."""
    step = 1 << max(0, size.bit_length() - 3)
    return -(-size // step) * step


def memory_bytes() -> float:
    """The memory of the first device, or for a CPU the machine's."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return float(limit or 16e9)
