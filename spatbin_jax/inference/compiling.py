"""Compiling dense linear algebra quickly, and running it without threads that only get in each other's way."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

# XLA's older code generator compiles twice as fast, and is as quick where LAPACK does most of the work.
# Fewer, larger pieces than its default 32 also compile sooner.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 6}

_THREADED_FROM = 1200


@functools.cache
def _quick_options() -> dict[str, Any]:
    def known(name: str) -> bool:
        try:
            jax.jit(lambda: 0, compiler_options={name: _QUICK[name]}).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _QUICK.items() if known(name)}


def quick_jit(function: Callable[..., Any], static_argnums: Any = ()) -> Callable[..., Any]:
    """`jax.jit` for a dense computation that is called from the host."""
    compiled = functools.cache(
        lambda: jax.jit(function, static_argnums=static_argnums, compiler_options=_quick_options())
    )
    return functools.wraps(function)(lambda *arguments: compiled()(*arguments))


_controller = functools.cache(ThreadpoolController)


def blas_threads_for(size: int) -> contextlib.AbstractContextManager[Any]:
    """One BLAS thread for small matrices, where idle threads spin and starve XLA's own."""
    return _controller().limit(limits=1, user_api="blas") if size < _THREADED_FROM else contextlib.nullcontext()
