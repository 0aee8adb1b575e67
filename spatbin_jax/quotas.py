"""The cores and memory that this process may use, which in a container or a Slurm job are less than the machine's."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _limit(text: str) -> float:
    """A positive whole number. Linux and Slurm say that there is no limit by "max", -1, 0 or nothing."""
    return int(text) if text.strip().isdecimal() and int(text) > 0 else math.inf


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's Linux control group and of its ancestors, whose limits all apply."""
    for line in _read(_MEMBERSHIP).splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        # Version 2 of control groups has one tree, and version 1 has a tree for each controller.
        if not controllers or controller in controllers.split(","):
            tree, inner = _GROUPS / controller if controllers else _GROUPS, PurePosixPath(group.lstrip("/"))
            yield from (tree / folder for folder in (inner, *inner.parents))


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if it has a quota of processor time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limits = [cores, _limit(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", ""))]
    for folder in _control_groups("cpu"):
        words = _read(folder / "cpu.max").split() or [
            _read(folder / f"cpu.cfs_{one}_us") for one in ("quota", "period")
        ]
        if math.isfinite(period := _limit(words[-1])):
            limits.append(_limit(words[0]) / period)
    return math.ceil(min(limits))


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("other_sizes", ctypes.c_uint64 * 6),
    )


def _windows_memory() -> float:
    """If Windows does not answer there is no known limit, and no work is refused on a guess."""
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    answered = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status))  # type: ignore[attr-defined]
    if not answered:
        # Callers turn this into whole numbers, so it cannot be infinite.
        return float(sys.maxsize)
    return float(status.total_physical)


def machine_memory() -> float:
    """The physical memory, in bytes."""
    if not hasattr(os, "sysconf"):
        return _windows_memory()
    return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))


def _process_limits() -> list[float]:
    """On memory, as `ulimit -v` and `ulimit -d` set them. Some schedulers use these."""
    if sys.platform == "win32":
        return []
    import resource

    return [_limit(str(resource.getrlimit(kind)[0])) for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]


def usable_memory() -> float:
    """The machine's memory in bytes, or this process's quota if that is less."""
    node, each, cores = (
        _limit(os.environ.get(f"SLURM_{name}", "")) for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    limits = [machine_memory(), 2**20 * node, 2**20 * each * cores, *_process_limits()]
    for folder in _control_groups("memory"):
        limits += [_limit(_read(folder / name)) for name in ("memory.max", "memory.limit_in_bytes")]
    return float(min(limits))
