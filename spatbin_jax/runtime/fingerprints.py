"""Descriptions of a computation that are the same in every process, and differ whenever its compiled code could."""

import dataclasses
import enum
import functools
import hashlib
import itertools
import os
import platform
import sys
import types
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from spatbin_jax.quotas import usable_cores
from spatbin_jax.runtime.loaded_code import PACKAGE, code_digest

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...))
# The fingerprint covers the code of these packages, so a name is enough to tell what one of their objects does.
_COVERED = ("spatbin_jax", "jax", "numpy", "builtins")


class Indescribable(Exception):
    """The value may depend on code or state that a fingerprint would miss, such as a user's own class."""


def fingerprint(*values: Any) -> str:
    """A hash of the values, and of the source, libraries, settings and machine that would compile them."""
    if (code := code_digest()) is None:
        raise Indescribable("source that is missing, or has changed since it was imported")
    # Where JAX keeps its own cache, and what it logs, do not alter the code.
    settings = {
        name: value for name, value in jax.config.values.items() if not {"cache", "log", "logging"} & {*name.split("_")}
    }
    flags = os.environ.get("XLA_FLAGS", "")
    try:
        described = describe(values)
    except RecursionError:
        raise Indescribable("a value that contains itself") from None
    return hashlib.sha256(
        repr((described, sorted(settings.items()), flags, code, _installation())).encode()
    ).hexdigest()


def describe(value: Any) -> Any:
    """Nested tuples of plain values, with no address in them."""
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype | PartitionSpec):
        return repr(value)
    if isinstance(value, enum.Enum):
        return _name(kind), value.name
    if kind in (tuple, list) or (isinstance(value, tuple) and hasattr(value, "_fields")):
        return _name(kind), *map(describe, value)
    if kind in (dict, types.MappingProxyType):
        return "dict", *map(describe, value.items())
    if kind is frozenset:
        return "set", *sorted(repr(describe(item)) for item in value)
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufc":
        return kind.__name__, value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if dataclasses.is_dataclass(kind) and kind.__dataclass_params__.frozen:  # type: ignore[attr-defined]
        # As for JAX, a field that takes no part in equality has none in the compiled code.
        return _name(kind), *(describe(getattr(value, one.name)) for one in dataclasses.fields(kind) if one.compare)
    return _describe_callable(value) if callable(value) and kind is not Mesh else _describe_jax(value)


def _describe_callable(value: Any) -> Any:
    if type(value) in (functools.partial, jax.tree_util.Partial):
        return "partial", describe((value.func, value.args, value.keywords))
    if isinstance(value, types.MethodType):
        return "method", describe((value.__func__, value.__self__))
    try:
        return _name(value)
    except Indescribable:
        if not (isinstance(value, types.FunctionType) and Path(value.__code__.co_filename).is_relative_to(PACKAGE)):
            raise
    # One of the package's inner or decorated functions: its place in the source, and the values that it holds.
    code = value.__code__
    try:
        held = [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError:
        raise Indescribable("a closure that is not complete") from None
    place = value.__globals__["__name__"], code.co_qualname, code.co_code, *code.co_positions()
    return place, describe((held, value.__defaults__, value.__kwdefaults__))


def _describe_jax(value: Any) -> Any:
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", describe((value.node_data(), value.children()))
    if isinstance(value, jax.Device):
        return "device", value.platform, value.id
    if isinstance(value, Mesh):
        return "mesh", value.axis_names, value.devices.shape, repr(value.axis_types), describe([*value.devices.flat])
    if isinstance(value, NamedSharding):
        return "named", describe((value.mesh, value.spec, value.memory_kind))
    if isinstance(value, jax.sharding.Sharding) and len(value.device_set) == 1:
        return "single", describe((*value.device_set, value.memory_kind))
    raise Indescribable(type(value).__qualname__)


def _name(value: Any) -> str:
    """The name by which a class or a function can be imported."""
    if value is type(None):
        return "NoneType"
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__qualname__", "")
    found = functools.reduce(lambda home, part: getattr(home, part, None), name.split("."), sys.modules.get(module))
    if found is not value or module.partition(".")[0] not in _COVERED:
        raise Indescribable(name)
    return f"{module}.{name}"


@functools.cache
def _installation() -> tuple[Any, ...]:
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, scipy.__version__
    devices = [(one.platform, one.device_kind, one.client.platform_version) for one in jax.devices()]
    return versions, devices, _processor(), usable_cores()


def _processor() -> list[str]:
    """Code is compiled for the processor's own instructions, and one home folder may serve many machines."""
    try:
        with open("/proc/cpuinfo", encoding="utf-8", errors="replace") as lines:
            first = list(itertools.takewhile(str.strip, lines))
    except OSError:
        first = []
    features = [line for line in first if line.startswith(("flags", "Features", "model", "cpu family", "CPU part"))]
    return [platform.machine(), *(features or [platform.node()])]
