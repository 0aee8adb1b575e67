"""Plain values and arrays in a ZIP file: one JSON document, and a NumPy file for each array."""

import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

DOCUMENT = "fit.json"


def _member(name: str) -> zipfile.ZipInfo:
    """With no date, so that equal fits give equal files."""
    member = zipfile.ZipInfo(name)
    member.compress_type, member.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
    return member


def pack(document: Mapping[str, Any], path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:

        def plain(value: Any) -> Any:
            if isinstance(value, np.generic):
                value = value.item()
            if isinstance(value, Mapping):
                items = {str(key): plain(item) for key, item in value.items()}
                return {"$dict": list(items.items())} if any(key.startswith("$") for key in items) else items
            if isinstance(value, list | tuple):
                return list(map(plain, value)) if isinstance(value, list) else {"$tuple": list(map(plain, value))}
            if isinstance(value, float) and not math.isfinite(value):
                return {"$float": str(value)}
            if hasattr(value, "__array__"):
                name = f"arrays/{len(archive.filelist)}.npy"
                with archive.open(_member(name), "w", force_zip64=True) as stream:
                    np.lib.format.write_array(stream, np.asarray(value), allow_pickle=False)
                return {"$array": name}
            return value

        archive.writestr(_member(DOCUMENT), json.dumps(plain(document), indent=1, allow_nan=False))


def unpack(archive: zipfile.ZipFile) -> Any:
    def array(name: str) -> np.ndarray:
        with archive.open(name) as stream:
            values = np.lib.format.read_array(stream, allow_pickle=False)
            # The checksum is compared only at the member's end.
            if stream.read(1):
                raise ValueError(f"{name} is longer than its array")
        return values

    def restore(items: dict[str, Any]) -> Any:
        for tag, build in (("$array", array), ("$tuple", tuple), ("$float", float), ("$dict", dict)):
            if tag in items:
                return build(items[tag])
        return items

    return json.loads(archive.read(DOCUMENT), object_hook=restore)
