"""A coefficient that varies over space, at new sites."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from spatbin_jax.data.design.arrangement import as_sites
from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.structure import Varying
from spatbin_jax.models.latent_base.model import LatentModel
from spatbin_jax.options import LEVEL
from spatbin_jax.results.maps.doubts import Doubts
from spatbin_jax.results.record import FitRecord
from spatbin_jax.runtime.devices import computing
from spatbin_jax.runtime.progress import showing


@dataclass(frozen=True, eq=False)
class CoefficientSurface:
    """The whole coefficient: its fixed part plus its field."""

    fit: FitRecord
    covariate: str
    coords: np.ndarray  # in the user's units
    table: pd.DataFrame  # estimate, std_error, lower and upper at each
    level: float


def covariate_of(varying: Varying) -> str:
    return varying.name.removeprefix("field(").removesuffix(")")


def _named(fit: FitRecord, term: Any) -> Varying:
    choices = fit.design.structure.varying
    for one in choices:
        if isinstance(term, str) and term in (one.name, covariate_of(one)):
            return one
    if not choices:
        raise InputError(Message("`term` maps a coefficient that varies over space. Add field(x) to the formula."))
    raise InputError(Message("`term` must be one of {}, not {!r}.", ", ".join(repr(one.name) for one in choices), term))


def coefficient_surface(fit: FitRecord, term: Any, new: Any, level: float) -> CoefficientSurface:
    LEVEL.check("level", level)
    varying, model = _named(fit, term), cast(LatentModel, fit.model)  # no other kind takes field(x)
    rows, covariate = fit.design.without_terms().rows(new), covariate_of(varying)
    known, at = fit.arrangement.sites, as_sites(rows, fit.design)
    doubts = Doubts(replace(fit, design=fit.design.without_terms()), marginal=False)
    doubts.count(rows, at)
    doubts.report()
    contrast = fit.arrangement.basis[fit.design.terms.index(covariate)]
    with showing(None), computing():
        found = model.varying_coefficient(fit.estimate, known, varying, at, contrast)
    lower, upper = found.interval(level)
    columns = {"estimate": found.mean, "std_error": found.std, "lower": lower, "upper": upper}
    return CoefficientSurface(fit, covariate, rows.coords, pd.DataFrame(columns, rows.index[rows.kept]), level)
