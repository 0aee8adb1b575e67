"""Writing a fit to a file, and reading it back."""

import json
import os
import zipfile
from importlib.metadata import version

from spatbin_jax.errors import InputError
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.saved.archive import DOCUMENT, pack, unpack
from spatbin_jax.results.saved.migrations import VERSION, migrated
from spatbin_jax.results.saved.schema import document_of, fields_from
from spatbin_jax.runtime.files import local_file, replacing

FORMAT = "spatbin-fit"


def write(fit: FitRecord, path: str | os.PathLike[str]) -> None:
    document = {"format": FORMAT, "version": VERSION, "written_by": version("spatbin-jax")} | document_of(fit)
    with replacing(path) as draft:
        pack(document, draft)


def read(path: str | os.PathLike[str]) -> FitRecord:
    file = local_file(path)
    with file.open("rb") as stream:
        start = stream.read(2)
    foreign = InputError(f"{file.name} is not a saved fit. Make one with `fit.save` or `spatbin fit --save`.")
    if not b"PK".startswith(start):
        raise foreign
    try:
        with zipfile.ZipFile(file) as archive:
            head = json.loads(archive.read(DOCUMENT)) if DOCUMENT in archive.namelist() else {}
            if head.get("format") != FORMAT:
                raise foreign
            if head["version"] > VERSION:
                raise InputError(
                    f"{file.name} has format version {head['version']}, which is newer than this release's "
                    f"{VERSION}. Upgrade spatbin-jax."
                )
            return FitRecord(**fields_from(migrated(unpack(archive))))
    except InputError:
        raise
    except Exception as error:
        # Damage can surface in the archive, the JSON or any of the constructors.
        reason = f"{type(error).__name__}: {error}"
        raise InputError(
            f"{file.name} is cut short or damaged ({reason}). Copy it again, or refit and save."
        ) from error
