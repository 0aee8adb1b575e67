"""Choosing one table from a file that holds several."""

from spatbin_jax.data.messages import listing
from spatbin_jax.errors import InputError, Message


class NoTableChosen(InputError):
    """The file has several tables, and `sheet` names none of them."""


def choose(names: list[str], wanted: str | int | None, file: str, noun: str) -> str:
    """The name that is wanted, or the one at that position, or the only one."""
    if wanted is None and len(names) == 1:
        return names[0]
    if isinstance(wanted, str) and wanted in names:
        return wanted
    if str(wanted).isdecimal() and int(str(wanted)) < len(names):
        return names[int(str(wanted))]
    found = f"several {noun}s" if wanted is None else f"no {noun} {wanted!r}"
    raise NoTableChosen(Message("{} has {}. Set `sheet` to one of {}.", file, found, listing(names, 20)))
