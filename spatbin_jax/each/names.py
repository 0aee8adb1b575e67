"""Responses' names, which are users' text, in formulas and in the names of files."""

import keyword
import os
import re
from collections.abc import Iterable
from pathlib import Path

from spatbin_jax.data.formulas.expressions import CONTRASTS, FUNCTIONS
from spatbin_jax.data.reading.cells import label
from spatbin_jax.errors import InputError

PLACE = "{response}"

_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)[\d¹²³]", re.IGNORECASE)
# File systems take 255 bytes, and the rest of the name needs room.
_MOST_BYTES = 120


def in_formula(response: str) -> str:
    """Quoted wherever it could be read as anything but one column."""
    name = label(response)
    reserved = keyword.iskeyword(name) or name in (*FUNCTIONS, *CONTRASTS, "TRUE", "FALSE")
    if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and not reserved:
        return name
    for opening, mark, closing in (("", "`", ""), ("Q(", '"', ")"), ("Q(", "'", ")")):
        if mark not in name:
            return f"{opening}{mark}{name}{mark}{closing}"
    raise InputError(f"The name {name!r} has every kind of quotation mark, so no formula can hold it. Rename it.")


def _stem(response: str) -> str:
    stem = re.sub(r"[^\w-]+", "_", label(response)).strip("_-")
    stem = stem.encode()[:_MOST_BYTES].decode(errors="ignore") or "response"
    # Windows takes these for devices, whatever their ending.
    return f"{stem}_" if _DEVICES.fullmatch(stem) else stem


def files_for(responses: Iterable[str], pattern: str | os.PathLike[str]) -> dict[str, Path]:
    """A file for each response. None leaves the pattern's folder, and no two are alike, even in case."""
    path = Path(pattern).expanduser()
    if PLACE not in path.name:
        example = path.with_name(f"{PLACE}{path.suffix}") if path.suffix else path / PLACE
        raise InputError(f"Each response needs a file of its own. Put {PLACE} in the file's name, as in {example}.")
    stems = {name: _stem(name) for name in responses}
    taken: set[str] = set()
    files = {}
    # A name that is safe as it stands comes first, so that it never loses its file to one that was changed.
    for name in sorted(stems, key=lambda name: stems[name] != name):
        stem = stems[name]
        number = 1
        while stem.casefold() in taken:
            number += 1
            stem = f"{stems[name]}_{number}"
        taken.add(stem.casefold())
        files[name] = path.with_name(path.name.replace(PLACE, stem))
    return {name: files[name] for name in stems}
