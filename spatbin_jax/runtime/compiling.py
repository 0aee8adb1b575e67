"""Compiling dense linear algebra quickly, and running it without threads that only get in each other's way."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

from spatbin_jax.quotas import usable_cores

# XLA's older code generator compiles twice as fast, and is as quick where LAPACK does most of the work.
# Fewer, larger pieces than its default 32 also compile sooner.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 6}

# With its threads busy, JAX 0.10's CPU runtime has started a loop before a kernel that was split among them had
# finished, and gave a wrong gradient. The devices and BLAS use the cores well enough without such splits.
_UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

_THREADED_FROM = 1200


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def host_jit(function: Callable[..., Any], static_argnums: Any = (), **options: Any) -> Callable[..., Any]:
    """`jax.jit` for a computation that is called from the host, with those XLA `options` that this JAX has."""

    @functools.cache
    def compiled() -> Callable[..., Any]:
        known = {name: value for name, value in options.items() if _known(name, value)}
        return jax.jit(function, static_argnums=static_argnums, compiler_options=_UNSPLIT | known)

    return functools.wraps(function)(lambda *arguments: compiled()(*arguments))


def quick_jit(function: Callable[..., Any], static_argnums: Any = ()) -> Callable[..., Any]:
    """`host_jit` for dense linear algebra."""
    return host_jit(function, static_argnums, **_QUICK)


_controller = functools.cache(ThreadpoolController)


def blas_threads_for(size: int) -> contextlib.AbstractContextManager[Any]:
    """One BLAS thread for small matrices, where idle threads spin and starve XLA's own; never more than the quota."""
    most = 1 if size < _THREADED_FROM else usable_cores()
    too_many = [one["filepath"] for one in _controller().select(user_api="blas").info() if one["num_threads"] > most]
    return _controller().select(filepath=too_many).limit(limits=most)
