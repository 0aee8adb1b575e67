"""Refusing work that the memory cannot hold, before it begins."""

from spatbin_jax.errors import InputError, Message, warn
from spatbin_jax.quotas import usable_memory
from spatbin_jax.runtime.devices import memory_bytes, on_cpu


def warn_past_quota(work: str, needed: float, alternative: str) -> None:
    """A process that outgrows its quota is killed with no message, so say beforehand what the cause would be."""
    if on_cpu() and needed > (quota := usable_memory()):
        warn(
            Message(
                "{} needs about {:,.1f} GB, but this job or container is allowed {:,.1f}, so it may be killed. Ask for "
                "more memory, or use {}.",
                work,
                needed / 1e9,
                quota / 1e9,
                Message(alternative),
            ),
            RuntimeWarning,
        )


def refuse_past_quota(work: str, needed: float, remedy: str) -> None:
    """`needed` is the least that the work could take of the host's memory, so nothing that would fit is refused."""
    if needed > (quota := usable_memory()):
        message = "{} would take at least {:,.1f} GB of memory, and this process may use {:,.1f}. {}"
        raise InputError(Message(message, work, needed / 1e9, quota / 1e9, Message(remedy)))


def check_simulation_size(count: int, rows: int) -> None:
    """Every model holds its responses about twice over, and a latent one holds four arrays of their size."""
    work, array = f"Simulating {count:,} data sets of {rows:,} rows", 8.0 * count * rows
    refuse_past_quota(work, 2 * array, "Lower `n`, and call again with another `seed` for more.")
    warn_past_quota(work, 4 * array, "a lower `n`")


def refuse_past_memory(method: str, size: int, matrices: int, alternative: str) -> None:
    """For a method that holds this many square matrices of this size."""
    needed, available = 8 * matrices * size**2, memory_bytes()
    if needed > available:
        raise InputError(
            Message(
                "Method {!r} at this size ({:,}) needs about {:,.0f} GB, and the machine has {:,.0f}. Use {}.",
                method,
                size,
                needed / 1e9,
                available / 1e9,
                Message(alternative),
            )
        )
    warn_past_quota(f"Method {method!r} at this size ({size:,})", needed, alternative)
