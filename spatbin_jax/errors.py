"""The package's exception and warnings, and messages that know which options they mention."""

import ast
import contextlib
import contextvars
import os
import re
import string
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

# `name`, or name=value with a quoted word, a truth value, or a pair of quoted words.
_MENTION = re.compile(r"`(\w+)`|(?<![\w(])(\w+)=('[^']*'|True|False|\('\w+', '\w+'\))")


class Mention(NamedTuple):
    """An option that a message names, and the value that it gives to it, if any."""

    name: str
    value: Any = None

    def __str__(self) -> str:
        return f"`{self.name}`" if self.value is None else f"{self.name}={self.value!r}"


class PythonOnly(str):
    """Words of a message that the command line leaves out."""


class Message(str):
    """Text that reads as Python, and keeps the options that it mentions so that the command line can show flags.

    `template` must be the package's own words. It mentions an option as `name` or as name='value'. Anything that
    comes from a user goes in `values`, which fill the braces as in `str.format` and are never searched for options.
    A value that is a `Message`, or an error that holds one, keeps its mentions; an f-string would lose them.
    """

    parts: tuple[str | Mention, ...]

    def __new__(cls, template: str, *values: Any) -> Self:
        parts = tuple(_filled(template, values) if values else _split(template))
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        # Copying and pickling must not treat the finished text as a template.
        return "{}", str(self)


def parts_of(value: Any) -> tuple[str | Mention, ...]:
    """The text and the mentions of a message, or of the error or warning that holds it."""
    if isinstance(value, Exception) and len(value.args) == 1 and isinstance(value.args[0], Message):
        value = value.args[0]
    if isinstance(value, Message):
        return value.parts
    return (value if isinstance(value, Mention | PythonOnly) else str(value),)


def _split(words: str) -> Iterator[str | Mention]:
    end = 0
    for found in _MENTION.finditer(words):
        yield words[end : found.start()]
        yield Mention(found[1]) if found[1] else Mention(found[2], ast.literal_eval(found[3]))
        end = found.end()
    yield words[end:]


def _filled(template: str, values: tuple[Any, ...]) -> Iterator[str | Mention]:
    formatter, remaining = string.Formatter(), iter(values)
    for words, field, spec, conversion in formatter.parse(template):
        yield from _split(words)
        if field is not None:
            value = formatter.convert_field(next(remaining), conversion)
            yield from (format(value, spec),) if spec else parts_of(value)


class InputError(ValueError):
    """The data or options cannot be used; the message names the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """A fit did not reach a well-defined maximum; the message gives the remedy."""


class DataWarning(UserWarning):
    """The data were usable, but not exactly as given: rows were dropped, for example."""


# The start of the topic of a warning that a covariate is in other units, which a report puts first.
UNITS = "units of"

# By topic, the warnings that have been given within `each_once`.
_said: contextvars.ContextVar[dict[str, str] | None] = contextvars.ContextVar("said", default=None)


@contextlib.contextmanager
def each_once(afresh: bool = False) -> Iterator[dict[str, str]]:
    """Within this block no warning is given twice. It yields those that have been given, by topic.

    It carries on from any such block around it. `afresh` starts anew, for warnings that are caught and not shown.
    """
    said = _said.get()
    said = {} if said is None or afresh else said
    token = _said.set(said)
    try:
        yield said
    finally:
        _said.reset(token)


_quiet = contextvars.ContextVar("quiet", default=False)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For a first look at data that are read again, and warned of then."""
    # Python's own filters would silence the other threads too.
    token = _quiet.set(True)
    try:
        with each_once(afresh=True):
            yield
    finally:
        _quiet.reset(token)


def warn(message: str, category: type[Warning], topic: str | None = None) -> None:
    """Warn at the first line outside this package, which is the line that the user can change.

    Warnings of one `topic` say the same thing, perhaps with other counts. By default it is the text itself.
    """
    if (said := _said.get()) is not None:
        if (topic or str(message)) in said:
            return
        said[topic or str(message)] = message
    if _quiet.get() and issubclass(category, DataWarning):
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
