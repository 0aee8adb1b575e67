"""Doing one job for each response, so that warnings name their response and a failure stops no other."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, TypeVar

from spatbin_jax.data.messages import listing
from spatbin_jax.errors import DataWarning, InputError, Message, each_once, parts_of, warn
from spatbin_jax.runtime.compiling import blas_threads_for
from spatbin_jax.runtime.progress import ending_together, within

Result = TypeVar("Result")

# What one response's values can cause. A full disk or a lack of memory would stop the others too.
_FAILURES = (ValueError, ArithmeticError, RuntimeError)
_MOST_NAMED = 5

_response: ContextVar[str] = ContextVar("response")


def for_each(
    responses: Sequence[str],
    job: Callable[[str], Result],
    done: str,
    at_once: Callable[[Result], int] = lambda first: 1,
) -> tuple[dict[str, Result], dict[str, str]]:
    """The results, and the reason for each failure. `done` is the job's past participle, such as "fitted".

    If every response fails, that is an error. Warnings come at the end, so that one which many share is given once.
    `at_once` says, from the first result, how many of the other jobs may run side by side.
    """
    results: dict[str, Result] = {}
    errors: dict[str, Exception] = {}
    caught: dict[str, list[tuple[type[Warning], str]]] = {name: [] for name in responses}

    def attempt(number: int, name: str) -> None:
        _response.set(name)
        with each_once(afresh=True), within(f"Response {number:,} of {len(responses):,}, {name!r}"):
            try:
                results[name] = job(name)
            except _FAILURES as error:
                # A traceback keeps the failed fit's arrays alive, and only an unforeseen error needs one.
                errors[name] = error.with_traceback(None) if isinstance(error, InputError) else error

    def note(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if (name := _response.get(None)) is None:
            show(message, category, *where)  # it is from some other thread of the user's
        else:
            caught[name].append((category, Message("{}", message)))

    waiting, show = list(enumerate(responses, 1)), warnings.showwarning
    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.simplefilter("always", RuntimeWarning, append=True)
        warnings.showwarning = note  # type: ignore[assignment]
        while waiting and (not results or at_once(next(iter(results.values()))) == 1):
            copy_context().run(attempt, *waiting.pop(0))
        if waiting:
            _side_by_side(attempt, waiting, at_once(next(iter(results.values()))))
    results = {name: results[name] for name in responses if name in results}
    errors = {name: errors[name] for name in responses if name in errors}
    heard: dict[tuple[type[Warning], str], list[str]] = {}
    for name in responses:
        for warning in caught[name]:
            heard.setdefault(warning, []).append(name)
    for (category, message), names in heard.items():
        warn(Message("For {}: {}", _who(names, responses), message), category)
    reasons = {name: _reason(error) for name, error in errors.items()}
    if not results:
        raise _nothing_done(errors, done)
    for name, reason in reasons.items():
        warn(Message("{!r} was not {}. {}", name, done, reason), DataWarning)
    return results, reasons


def _side_by_side(job: Callable[..., None], cases: list[tuple[int, str]], threads: int) -> None:
    pool = ThreadPoolExecutor(threads)
    # The limit on BLAS is one for the whole process, so no job may lift it while another runs.
    with blas_threads_for(0):
        try:
            with ending_together():
                running = [pool.submit(copy_context().run, partial(job, *case)) for case in cases]
                for one in running:
                    one.result()
        finally:
            pool.shutdown(cancel_futures=True)


def _who(names: list[str], responses: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(names))
    if len(distinct) == len(responses) > _MOST_NAMED:
        return f"all {len(responses):,} responses"
    return listing(distinct, len(distinct))


def _reason(error: Exception) -> str:
    if isinstance(error, InputError):
        return Message("{}", error)
    return Message("{}: {}. Try this response alone to see where that arose.", type(error).__name__, error)


def _nothing_done(errors: dict[str, Exception], done: str) -> Exception:
    """A reason that all share lies in the formula or the options, and is given as for a single response."""
    if len({parts_of(error) for error in errors.values()}) == 1:
        return next(iter(errors.values()))
    message = Message("No response could be {}.", done)
    for name in list(errors)[:_MOST_NAMED]:
        message = Message("{} For {!r}: {}", message, name, _reason(errors[name]))
    return InputError(message)
