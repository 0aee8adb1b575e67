"""Compiling dense linear algebra quickly, and running it without threads that only get in each other's way."""

import contextlib
import functools
import operator
import os
import re
import uuid
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from spatbin_jax.quotas import usable_cores
from spatbin_jax.runtime import executables
from spatbin_jax.runtime.collector import collector_paused
from spatbin_jax.runtime.compile_cache import cache_folder, read_entry, write_entry
from spatbin_jax.runtime.fingerprints import Indescribable, fingerprint
from spatbin_jax.runtime.forks import refuse_if_forked
from spatbin_jax.runtime.loaded_code import code_digest

# XLA's older code generator compiles twice as fast, and is as quick where LAPACK does most of the work.
# Fewer, larger pieces than its default 32 also compile sooner.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 6}
# The costlier optimisations make these kernels no faster.
_QUICK |= {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
# Processors that have 512-bit vectors build covariance matrices half as fast again with them.
_QUICK |= {"xla_cpu_prefer_vector_width": 512}

# With its threads busy, JAX 0.10's CPU runtime has started a loop before a kernel that was split among them had
# finished, and gave a wrong gradient. The devices and BLAS use the cores well enough without such splits.
_UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

_THREADED_FROM = 1200

# How many compiled forms of one function stay in memory.
_MOST_FORMS = 256

# The settings that a program may change between calls, and that alter what is compiled.
_settings = operator.attrgetter(
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_numpy_rank_promotion",
    "jax_numpy_dtype_promotion",
    "jax_default_device",
)
_debugging = operator.attrgetter("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


@functools.cache
def _known(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those of these options that this JAX has. Each trial is a compilation, so they are first tried all together."""
    try:
        if options:
            jax.jit(lambda: 0, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {} if len(options) == 1 else _known(options[0]) | _known(*options[1:])
    return dict(options)


def _form(leaf: Any) -> Any:
    """All that compiled code knows of an argument."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False, None
    if isinstance(leaf, jax.Array):
        # An array that is not tied to a device goes wherever it is needed, as NumPy's do, and shares their code.
        return leaf.shape, leaf.dtype, leaf.aval.weak_type, leaf.sharding if leaf.committed else None  # type: ignore[attr-defined]
    return type(leaf)


class _Kernel:
    """A function's compiled forms: from memory, or else from disk, or else compiled and saved."""

    def __init__(self, function: Callable[..., Any], static: tuple[int, ...], options: dict[str, Any]) -> None:
        self.function, self.static, self.options = function, static, options
        self.forms: dict[Any, jax.stages.Compiled | None] = {}

    def _jit(self, function: Callable[..., Any]) -> Any:
        known = _known(*self.options.items())
        return jax.jit(function, static_argnums=self.static, compiler_options=_UNSPLIT | known)

    @functools.cached_property
    def jitted(self) -> Any:
        return self._jit(self.function)

    def _compile(self, name: str, arguments: tuple[Any, ...]) -> Any:
        """Under a new name, to miss JAX's own disk cache: code that was read from there is saved incomplete."""

        def renamed(*arguments: Any) -> Any:
            return self.function(*arguments)

        renamed.__name__ = f"{name}_{uuid.uuid4().hex}"
        with collector_paused():
            lowered = self._jit(renamed).lower(*arguments)
        return lowered.compile()

    def __call__(self, arguments: tuple[Any, ...]) -> Any:
        refuse_if_forked()
        fixed = tuple([(type(one), one) for place, one in enumerate(arguments) if place in self.static])
        varying = tuple([one for place, one in enumerate(arguments) if place not in self.static])
        leaves, tree = jax.tree_util.tree_flatten(varying)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            # JAX takes compiler options only for the outermost computation.
            return jax.jit(self.function, static_argnums=self.static)(*arguments)
        off = os.environ.get("SPATBIN_CACHE") == ""
        if off or any(_debugging(jax.config)) or not jax.sharding.get_abstract_mesh().empty:
            return self.jitted(*arguments)
        signature = fixed, tree, tuple(map(_form, leaves)), _settings(jax.config)
        try:
            compiled = self.forms[signature]
        except KeyError:
            compiled = self._find(([one for _, one in fixed], *signature[1:3]), arguments, varying)
            for oldest in list(self.forms)[: 1 - _MOST_FORMS]:
                self.forms.pop(oldest, None)
            self.forms[signature] = compiled
        return self.jitted(*arguments) if compiled is None else compiled(*varying)

    def _find(self, call: Any, arguments: tuple[Any, ...], varying: tuple[Any, ...]) -> jax.stages.Compiled | None:
        """None if this call must be left to `jax.jit`."""
        if jax.process_count() > 1 or (folder := cache_folder()) is None:
            return None
        try:
            key = fingerprint(self.function, self.static, _UNSPLIT | self.options, call)
        except Indescribable:
            return None
        name = re.sub(r"\W", "", getattr(self.function, "__name__", "function"))
        path = folder / f"{name}-{key}-kernel"
        if (content := read_entry(path)) is not None:
            # Whatever keeps an entry from loading, the remedy is to compile and replace it.
            with contextlib.suppress(Exception):
                return executables.from_bytes(content, varying)
        compiled: jax.stages.Compiled = self._compile(name, arguments)
        # Tracing can import a module, whose file may have changed since the key was made.
        if code_digest() is not None and (content := executables.to_bytes(compiled)) is not None:
            write_entry(path, content)
        return compiled


def host_jit(function: Callable[..., Any], static_argnums: Any = (), **options: Any) -> Callable[..., Any]:
    """`jax.jit` for a computation that is called from the host, with those XLA `options` that this JAX has.

    The compiled code is kept on disk, so the function must depend on nothing but its arguments, JAX's settings and
    the package's source. A global that changes, or an environment variable, would go unnoticed.
    """
    kernel = _Kernel(function, (static_argnums,) if isinstance(static_argnums, int) else tuple(static_argnums), options)
    return functools.wraps(function)(lambda *arguments: kernel(arguments))


def quick_jit(function: Callable[..., Any], static_argnums: Any = ()) -> Callable[..., Any]:
    """`host_jit` for dense linear algebra."""
    return host_jit(function, static_argnums, **_QUICK)


_controller = functools.cache(ThreadpoolController)


def blas_threads_for(size: int) -> contextlib.AbstractContextManager[Any]:
    """One BLAS thread for small matrices, where idle threads spin and starve XLA's own; never more than the quota."""
    most = 1 if size < _THREADED_FROM else usable_cores()
    too_many = [one["filepath"] for one in _controller().select(user_api="blas").info() if one["num_threads"] > most]
    return _controller().select(filepath=too_many).limit(limits=most)
