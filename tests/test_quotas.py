import ctypes
import os
import struct
import sys
from types import SimpleNamespace

import pytest

from spatbin_jax import quotas

GB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lays out the control groups of a process on a machine with 64 cores and 256 GB."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(quotas, "machine_memory", lambda: 256 * GB)
    monkeypatch.setattr(quotas, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(quotas, "_GROUPS", tmp_path)
    monkeypatch.setattr(quotas, "_process_limits", list)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


VERSION_1 = {"membership": "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a", "cpu/cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("files", "cores", "gigabytes"),
    [
        ({}, 64, 256),
        ({"membership": "0::/", "cpu.max": "max 100000", "memory.max": "max"}, 64, 256),
        ({"membership": "0::/", "cpu.max": "150000 100000", "memory.max": 4 * GB}, 2, 4),
        ({"membership": "0::/", "cpu.max": "10000 100000"}, 1, 256),
        ({"membership": "0::/a/b", "a/cpu.max": "300 100", "a/b/cpu.max": "800 100", "a/memory.max": GB}, 3, 1),
        (VERSION_1 | {"cpu/cpu.cfs_quota_us": 400_000, "memory/memory.limit_in_bytes": 8 * GB}, 4, 8),
        (VERSION_1 | {"cpu/cpu.cfs_quota_us": -1, "memory/memory.limit_in_bytes": 2**63 - 4096}, 64, 256),
        ({"membership": "0::/", "cpu.max": "? ?", "memory.max": ""}, 64, 256),
    ],
)
def test_a_container_s_quotas(machine, files, cores, gigabytes):
    machine(files)
    assert (quotas.usable_cores(), quotas.usable_memory()) == (cores, gigabytes * GB)


@pytest.mark.parametrize(
    ("variables", "cores", "gigabytes"),
    [
        ({"CPUS_PER_TASK": 4, "CPUS_ON_NODE": 8, "MEM_PER_NODE": 2048}, 4, 2),
        ({"CPUS_ON_NODE": 8, "MEM_PER_CPU": 512}, 8, 4),
        ({"CPUS_PER_TASK": 128, "MEM_PER_NODE": 0}, 64, 256),
    ],
)
def test_a_slurm_job_s_quotas(machine, monkeypatch, variables, cores, gigabytes):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert (quotas.usable_cores(), quotas.usable_memory()) == (cores, gigabytes * GB)


@pytest.mark.parametrize(("answered", "expected"), [(1, 128 * GB), (0, float(sys.maxsize))])
def test_windows_is_asked_for_its_memory(monkeypatch, answered, expected):
    def global_memory_status(address):
        # MEMORYSTATUSEX: its own length, the load, then seven sizes, of which the first is the physical memory.
        assert struct.unpack("I", ctypes.string_at(address, 4)) == (64,)
        ctypes.memmove(address, struct.pack("II7Q", 64, 50, 128 * GB, *range(6)), 64)
        return answered

    kernel32 = SimpleNamespace(GlobalMemoryStatusEx=global_memory_status)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert quotas.machine_memory() == expected
