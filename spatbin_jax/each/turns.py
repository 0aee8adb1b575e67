"""Doing one job for each response in turn, so that warnings name their response and a failure stops no other."""

import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

from spatbin_jax.data.messages import listing
from spatbin_jax.errors import DataWarning, InputError, Message, each_once, parts_of, warn
from spatbin_jax.runtime.progress import within

Result = TypeVar("Result")

# What one response's values can cause. A full disk or a lack of memory would stop the others too.
_FAILURES = (ValueError, ArithmeticError, RuntimeError)
_MOST_NAMED = 5


def for_each(
    responses: Sequence[str], job: Callable[[str], Result], done: str
) -> tuple[dict[str, Result], dict[str, str]]:
    """The results, and the reason for each failure. `done` is the job's past participle, such as "fitted".

    If every response fails, that is an error. Warnings come at the end, so that one which many share is given once.
    """
    results: dict[str, Result] = {}
    errors: dict[str, Exception] = {}
    heard: dict[tuple[type[Warning], str], list[str]] = {}
    for number, name in enumerate(responses, 1):
        stage = f"Response {number:,} of {len(responses):,}, {name!r}"
        with warnings.catch_warnings(record=True) as caught, each_once(afresh=True), within(stage):
            warnings.simplefilter("always", UserWarning)
            try:
                results[name] = job(name)
            except _FAILURES as error:
                # A traceback keeps the failed fit's arrays alive, and only an unforeseen error needs one.
                errors[name] = error.with_traceback(None) if isinstance(error, InputError) else error
        for one in caught:
            heard.setdefault((one.category, Message("{}", one.message)), []).append(name)
    for (category, message), names in heard.items():
        warn(Message("For {}: {}", _who(names, responses), message), category)
    reasons = {name: _reason(error) for name, error in errors.items()}
    if not results:
        raise _nothing_done(errors, done)
    for name, reason in reasons.items():
        warn(Message("{!r} was not {}. {}", name, done, reason), DataWarning)
    return results, reasons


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
