"""Checks on the numbers and words that users give as options."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from spatbin_jax.errors import InputError, Mention, Message


class Domain(NamedTuple):
    words: str
    holds: Callable[[Any], bool]

    def check(self, name: str, value: Any) -> None:
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not self.holds(value):
            raise InputError(f"{name} must be {self.words}, not {value!r}.")


REAL = Domain("a finite number", math.isfinite)
POSITIVE = Domain("a positive number", lambda value: 0 < value < math.inf)
SHARE = Domain("from 0 to 1", lambda value: 0 <= value <= 1)
DISTANCE = Domain("a positive distance", lambda value: value > 0)
LEVEL = Domain("between 0 and 1", lambda value: 0 < value < 1)


def integer_from(least: int) -> Domain:
    return Domain(
        f"a whole number, {least} or more",
        lambda value: value >= least and isinstance(value, numbers.Integral),
    )


def refuse_endless(name: str, count: int, limit: int = 100_000_000) -> None:
    """For a number of repetitions, where one past the limit could only be a slip and would run for days."""
    if count > limit:
        raise InputError(Message("{} is {:,}, and the limit is {:,}. Lower it.", Mention(name), count, limit))


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_values(argument: str, values: Mapping[str, Any], domains: Mapping[str, Domain]) -> None:
    """Each value names a spatial parameter and lies in its domain."""
    for name, value in values.items():
        if name not in domains:
            raise InputError(
                Message(
                    "{} names {!r}, but this model's spatial parameters are {}.",
                    Mention(argument),
                    name,
                    ", ".join(domains),
                )
            )
        domains[name].check(name, value)


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise InputError(
            Message("{} must be True or False, not {!r}. To hold a parameter at a value, use `fixed`.", name, value)
        )
