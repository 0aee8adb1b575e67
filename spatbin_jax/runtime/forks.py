"""Refusing to compute in a forked process, where JAX would wait for ever on threads that were not copied."""

import os

import jax

_started_before_fork = False
_inherited_jax = False


def _jax_has_started() -> bool:
    """JAX has no public way to ask, but once it has started it refuses to change its number of devices."""
    devices = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    try:
        # Every negative number means that none was chosen.
        jax.config.update("jax_num_cpu_devices", devices - 1 if devices < 0 else devices + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", devices)
    return False


def _before_fork() -> None:
    """Ask in the parent: the question takes a lock, which a child could inherit held."""
    global _started_before_fork
    _started_before_fork = _inherited_jax or _jax_has_started()


def _in_child() -> None:
    global _inherited_jax
    _inherited_jax = _started_before_fork


def refuse_if_forked() -> None:
    """Raise an error if this process is a copy of one in which JAX had started."""
    if _inherited_jax:
        raise RuntimeError(
            "This process was forked after JAX had started, so computing in it would hang. Start workers with spawn: "
            "use multiprocessing.get_context('spawn').Pool(), or give ProcessPoolExecutor "
            "mp_context=multiprocessing.get_context('spawn')."
        )


# Windows cannot fork.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
