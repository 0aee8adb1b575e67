"""The saved form of a fit, which docs/saving.md describes. A change to it needs a new version, and a migration."""

import dataclasses
import json
import os
import zipfile
from collections.abc import Mapping
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatbin_jax.data import Design, Source
from spatbin_jax.errors import InputError
from spatbin_jax.geometry.surfaces import Geometry
from spatbin_jax.inference.estimate import Estimate
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.uncertainty import Uncertainty
from spatbin_jax.models import MODELS
from spatbin_jax.results.archive import DOCUMENT, pack, unpack
from spatbin_jax.results.sites import Arrangement
from spatbin_jax.runtime.files import local_file, replacing

if TYPE_CHECKING:
    from spatbin_jax.results.fit import Fit

FORMAT, VERSION = "spatbin-fit", 1

_NOT_SAVED = ("optimizer", "basis", "near", "whole")


def _fields(value: Any, without: tuple[str, ...] = ()) -> dict[str, Any]:
    return {one.name: getattr(value, one.name) for one in dataclasses.fields(value) if one.name not in without}


def _column_state(values: Any) -> dict[str, Any]:
    """Of a covariate, or of one level of an index."""
    values = pd.Index(values, name=values.name, tupleize_cols=False)
    name = {"name": _label(values.name)}
    if isinstance(values, pd.CategoricalIndex):
        return name | {"codes": values.codes, "levels": _column_state(values.categories)}
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return name | {"values": values.tz_convert(None).to_numpy(), "zone": _zone(values)}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufmM":
        return name | {"values": values.to_numpy()}
    return name | {"values": list(map(_label, values.tolist()))}


def _zone(times: pd.Index) -> str:
    """The time zone's name, or UTC if that name would not be understood. The instants are the same."""
    try:
        times[:0].tz_convert(name := str(times.tz))
    except (KeyError, ValueError, TypeError):
        return "UTC"
    return name


def _label(value: Any) -> Any:
    if value is pd.NA:
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _column(state: Mapping[str, Any]) -> pd.Index:
    if "codes" in state:
        return pd.Index(pd.Categorical.from_codes(state["codes"], _column(state["levels"])), name=state["name"])
    values = pd.Index(state["values"], name=state["name"])
    return values.tz_localize("UTC").tz_convert(state["zone"]) if "zone" in state else values


def write(fit: "Fit", path: str | os.PathLike[str]) -> None:
    if type(fit.model) not in MODELS.values():
        raise InputError(f"Only the package's own models can be saved, and {type(fit.model).__name__} is not one.")
    estimate, arrangement, source = fit.estimate, fit.arrangement, fit.source
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": version("spatbin-jax"),
        "model": {"name": fit.model.name, "options": _fields(fit.model)},
        "design": fit.design.state(),
        "settings": _fields(fit.settings, _NOT_SAVED),
        "rows": {
            "index": [_column_state(fit.index.get_level_values(level)) for level in range(fit.index.nlevels)],
            "covariates": [_column_state(column) for _, column in source.covariates.items()],
            "coords": source.coords,
            "kept": source.kept,
        },
        "sites": _fields(arrangement.sites, ("geometry",)),
        "order": arrangement.order,
        "basis": arrangement.basis,
        "estimate": _fields(estimate, ("space", "optimum", "uncertainty")),
        "parameters": [_fields(one) for one in estimate.space.spatial],
        "optimum": _fields(estimate.optimum),
        "uncertainty": _fields(estimate.uncertainty),
    }
    with replacing(path) as draft:
        pack(document, draft)


def _parts(document: Mapping[str, Any]) -> dict[str, Any]:
    design, rows = Design.from_state(document["design"]), document["rows"]
    levels = list(map(_column, rows["index"]))
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    covariates = {one["name"]: _column(one).array for one in rows["covariates"]}
    estimate = Estimate(
        **document["estimate"],
        space=Space(len(design.terms), tuple(Parameter(**one) for one in document["parameters"])),
        optimum=Optimum(**document["optimum"]),
        uncertainty=Uncertainty(**document["uncertainty"]),
    )
    return {
        "model": MODELS[document["model"]["name"]](**document["model"]["options"]),
        "design": design,
        "arrangement": Arrangement(
            Sites(**document["sites"], geometry=Geometry.of(design.lonlat)), document["order"], document["basis"]
        ),
        "estimate": estimate,
        "settings": Settings(**document["settings"], basis=document["basis"]),
        "index": index,
        "dropped": int(np.sum(~rows["kept"])),
        "source": Source(pd.DataFrame(covariates, index=pd.RangeIndex(len(index))), rows["coords"], rows["kept"]),
    }


def _check_sizes(parts: Mapping[str, Any]) -> None:
    arrangement, estimate, source = parts["arrangement"], parts["estimate"], parts["source"]
    sites, n, terms = arrangement.sites, len(parts["index"]), estimate.space.coefficients
    size, optimum, uncertainty = terms + len(estimate.space.spatial), estimate.optimum, estimate.uncertainty
    wanted: list[Any] = [
        ((n,), sites.y, sites.trials, sites.offset, arrangement.order, source.kept[source.kept]),
        ((n, terms), sites.X),
        ((n, 2), source.coords),
        ((n, 2 + parts["design"].lonlat), sites.coords),
        ((terms, terms), arrangement.basis),
        ((size,), optimum.theta, optimum.gradient, uncertainty.centre, uncertainty.undetermined),
        ((size, size), optimum.information, uncertainty.covariance),
    ]
    if any(array.shape != shape for shape, *arrays in wanted for array in arrays):
        raise ValueError("its arrays disagree in size")
    if {one.name for one in estimate.space.spatial} != set(parts["model"].domains):
        raise ValueError("its parameters are not its model's")


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of the `Fit`."""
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
            parts = _parts(unpack(archive))
        _check_sizes(parts)
    except InputError:
        raise
    except Exception as error:
        # Damage can surface in the archive, the JSON or any of the constructors.
        reason = f"{type(error).__name__}: {error}"
        raise InputError(
            f"{file.name} is cut short or damaged ({reason}). Copy it again, or refit and save."
        ) from error
    return parts
