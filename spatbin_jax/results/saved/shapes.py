"""The tie between a key in the file and an attribute in the code, so that either can be renamed without the other."""

from collections.abc import Callable, Mapping
from typing import Any


class Shape:
    """How one type is saved. Each keyword is a key in the file, and its value names the attribute behind it.

    An attribute that is itself of a saved type is given as (its name, its `Shape`). None is saved as None.
    """

    def __init__(self, build: Callable[..., Any], **keys: "str | tuple[str, Shape]") -> None:
        self._build = build
        self._keys = {key: (held, None) if isinstance(held, str) else held for key, held in keys.items()}

    def write(self, value: Any) -> dict[str, Any] | None:
        if value is None:
            return None
        found = {key: (getattr(value, name), inner) for key, (name, inner) in self._keys.items()}
        return {key: inner.write(one) if inner else one for key, (one, inner) in found.items()}

    def read(self, saved: Mapping[str, Any] | None, **others: Any) -> Any:
        """`others` are the attributes that the file holds elsewhere, or not at all."""
        if saved is None:
            return None
        own = {name: inner.read(saved[key]) if inner else saved[key] for key, (name, inner) in self._keys.items()}
        return self._build(**own, **others)


class ByName(Shape):
    """A mapping whose values are each of one saved type, or None."""

    def __init__(self, each: Shape) -> None:
        self._each = each

    def write(self, value: Any) -> dict[str, Any]:
        return {name: self._each.write(one) for name, one in value.items()}

    def read(self, saved: Any, **others: Any) -> Any:
        return {name: self._each.read(one) for name, one in saved.items()}


class OneOf(Shape):
    """A value of one of several saved types. Each keyword is what the file calls a type."""

    def __init__(self, **kinds: Shape) -> None:
        self._kinds = kinds

    def write(self, value: Any) -> dict[str, Any] | None:
        found = {name: kind.write(value) for name, kind in self._kinds.items() if type(value) is kind._build}
        return found or None

    def read(self, saved: Mapping[str, Any] | None, **others: Any) -> Any:
        if saved is None:
            return None
        ((name, fields),) = saved.items()
        return self._kinds[name].read(fields)
