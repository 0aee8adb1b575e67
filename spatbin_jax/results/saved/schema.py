"""The current format's schema. To change a key, add a version in `migrations`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, cast

import pandas as pd

from spatbin_jax.data import Design, Source
from spatbin_jax.data.design.arrangement import Arrangement
from spatbin_jax.errors import InputError
from spatbin_jax.geometry.lattice import Outline
from spatbin_jax.geometry.surfaces import Geometry
from spatbin_jax.inference.estimate import Estimate, LatentDraws
from spatbin_jax.inference.mixture import Mixture
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Parameter, Space
from spatbin_jax.inference.prior_scores import Learned
from spatbin_jax.inference.priors import RangePrior, SdPrior
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.sites import Sites
from spatbin_jax.inference.structure import DETECTION, DETECTION_OFFSET, SENSITIVITY, SITE, SPECIFICITY, TIME
from spatbin_jax.inference.uncertainty import Uncertainty
from spatbin_jax.latent.choices import LatentChoices, PenalisedEffects, RowFactors, TreePlan
from spatbin_jax.models import MODELS
from spatbin_jax.models.cross_ratio.model import CrossRatioChoices
from spatbin_jax.models.max_stable.assumptions import MaxStableChoices
from spatbin_jax.models.pairs.weights import as_table
from spatbin_jax.models.two_scale.parts import TwoScaleChoices
from spatbin_jax.results.record import FitRecord
from spatbin_jax.results.saved.columns import column_from, column_state
from spatbin_jax.results.saved.shapes import ByName, OneOf, Shape

_PRIOR = OneOf(
    pc_sd=Shape(SdPrior, above="above", probability="probability"),
    pc_range=Shape(RangePrior, below="below", probability="probability"),
)
_SETTINGS = Shape(
    Settings,
    method="method",
    fixed="fixed",
    seed="seed",
    std_errors="std_errors",
    replicates="replicates",
    max_steps="max_steps",
    points="points",
    initial="initial",
    chains="chains",
    warmup="warmup",
    draws="draws",
    use_priors="use_priors",
    priors=("priors", ByName(_PRIOR)),
    precision="precision",
    device="device",
)
_SITES = Shape(Sites, y="y", trials="trials", X="X", offset="offset", coords="coords", inputs="inputs")
_PARAMETER = Shape(Parameter, name="name", start="start", lower="lower", upper="upper", log="log", hidden="hidden")
_OPTIMUM = Shape(
    Optimum,
    theta="theta",
    value="value",
    gradient="gradient",
    information="information",
    steps="steps",
    problem="failure",
)
_UNCERTAINTY = Shape(
    Uncertainty,
    covariance="covariance",
    centre="centre",
    undetermined="undetermined",
    method="method",
    description="description",
    df="df",
    effective_parameters="effective_parameters",
    intervals="intervals",
    wobble="sensitivity",
    growth="recentring",
    draws="draws",
)
_MIXTURE = Shape(Mixture, weights="weights", spatial="spatial", beta="beta", covariance="covariance", factors="factors")
_LEARNED = Shape(
    Learned, prior="prior", posterior="posterior", interval="interval", error="error", shift="shift", spread="spread"
)
_ESTIMATE = Shape(
    Estimate,
    method="method",
    kind="kind",
    composite="composite",
    notes="notes",
    details="details",
    latent_draws=("latent_draws", Shape(LatentDraws, theta="theta", latent="latent")),
    mixture=("mixture", _MIXTURE),
    learned=("learned", ByName(_LEARNED)),
)
_EFFECTS = Shape(PenalisedEffects, mean="mean", slope="slope", covariance="covariance")
_LATENT = Shape(
    LatentChoices,
    method="method",
    in_blocks="in_blocks",
    points="points",
    knots="knots",
    neighbours="neighbours",
    tree=("tree", Shape(TreePlan, field="field", precision="precision", widths="widths")),
    precision="precision",
    added_noise="added_noise",
    wide="penalised_groups",
    wide_effects=("penalised_effects", _EFFECTS),
    point_effects=("point_effects", _EFFECTS),
    factors=("factors", Shape(RowFactors, precision="precision", shift="shift", cells="cells")),
)
_CHOICES = {
    "probit": _LATENT,
    "logit": _LATENT,
    "occupancy": _LATENT,
    "cross-ratio": Shape(CrossRatioChoices, floor="floor"),
    "max-stable": Shape(MaxStableChoices, knots="knots"),
    "two-scale": Shape(
        TwoScaleChoices,
        spacing="spacing",
        origin="origin",
        outline=("outline", Shape(Outline, interior="interior", corner="corner")),
        background=("background", _LATENT),
    ),
}


def document_of(fit: FitRecord) -> dict[str, Any]:
    if type(fit.model) not in MODELS.values():
        raise InputError(f"Only the package's own models can be saved, and {type(fit.model).__name__} is not one.")
    model, estimate, arrangement, source = fit.model, fit.estimate, fit.arrangement, fit.source
    # A model's fields are its public arguments, whose names never change.
    options = {one.name: getattr(model, one.name) for one in dataclasses.fields(cast(Any, model))}
    options.pop("structure", None)  # not an argument: the design gives it
    if callable(options.get("pair_weights")):
        options["pair_weights"] = as_table(options["pair_weights"], estimate.details["longest_pair"])
    # NumPyro's distributions cannot be saved, so only the names of their parameters are.
    priors = {name: one if isinstance(one, SdPrior | RangePrior) else None for name, one in fit.settings.priors.items()}
    return {
        "model": {"name": model.name, "options": options},
        "design": fit.design.state(),
        "settings": _SETTINGS.write(dataclasses.replace(fit.settings, priors=priors)),
        "rows": {
            "index": [column_state(fit.index.get_level_values(level)) for level in range(fit.index.nlevels)],
            "covariates": [column_state(column) for _, column in source.covariates.items()],
            "coords": source.coords,
            "kept": source.kept,
        },
        "sites": _SITES.write(arrangement.sites),
        "order": arrangement.order,
        "basis": arrangement.basis,
        "estimate": _ESTIMATE.write(estimate),
        "choices": estimate.choices and _CHOICES[model.name].write(estimate.choices),
        "parameters": list(map(_PARAMETER.write, estimate.space.spatial)),
        "optimum": _OPTIMUM.write(estimate.optimum),
        "uncertainty": _UNCERTAINTY.write(estimate.uncertainty),
    }


def fields_from(document: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of the fit's record."""
    design, rows, name = Design.from_state(document["design"]), document["rows"], document["model"]["name"]
    model, spatial = MODELS[name](**document["model"]["options"]), tuple(map(_PARAMETER.read, document["parameters"]))
    model = model.with_structure(design.structure)
    if {one.name for one in spatial if not one.hidden} != set(model.domains):
        raise ValueError("its parameters are not its model's")
    levels = list(map(column_from, rows["index"]))
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    covariates = {one["name"]: column_from(one).array for one in rows["covariates"]}
    estimate = _ESTIMATE.read(
        document["estimate"],
        space=Space(len(design.terms), spatial),
        optimum=_OPTIMUM.read(document["optimum"]),
        uncertainty=_UNCERTAINTY.read(document["uncertainty"]),
        choices=_CHOICES[name].read(document["choices"]) if name in _CHOICES else None,
    )
    sites = _SITES.read(document["sites"], geometry=Geometry.of(design.lonlat), unit=design.unit)
    parts = {
        "model": model,
        "design": design,
        "arrangement": Arrangement(sites, document["order"], document["basis"]),
        "estimate": estimate,
        "settings": _SETTINGS.read(document["settings"], basis=document["basis"]),
        "index": index,
        "source": Source(pd.DataFrame(covariates, index=pd.RangeIndex(len(index))), rows["coords"], rows["kept"]),
    }
    _check_sizes(parts)
    return parts


def _check_sizes(parts: Mapping[str, Any]) -> None:
    arrangement, estimate, source = parts["arrangement"], parts["estimate"], parts["source"]
    sites, n, n_coefficients = arrangement.sites, len(parts["index"]), estimate.space.coefficients
    size, optimum, uncertainty = n_coefficients + len(estimate.space.spatial), estimate.optimum, estimate.uncertainty
    wanted: list[Any] = [
        ((n,), sites.y, sites.trials, sites.offset, arrangement.order, source.kept[source.kept]),
        ((n, n_coefficients), sites.X),
        ((n, 2), source.coords),
        ((n, 2 + parts["design"].lonlat), sites.coords),
        ((n_coefficients, n_coefficients), arrangement.basis),
        ((size,), optimum.theta, optimum.gradient, uncertainty.centre, uncertainty.undetermined),
        ((size, size), optimum.information, uncertainty.covariance),
    ]
    structure = parts["design"].structure
    by_row = [one.codes for one in structure.groupings] + [one.values for one in structure.varying]
    wanted.append(((n,), *(sites.inputs[key] for key in by_row + [TIME] * (parts["design"].time is not None))))
    wanted += [((n, len(one.columns)), sites.inputs[one.values]) for one in structure.groupings if one.values]
    if structure.detection is not None:
        by_visit = [SITE, DETECTION_OFFSET, *(one.codes for one in structure.detection.groupings)]
        wanted += [((n,), *(sites.inputs[key] for key in by_visit)), ((n, n_coefficients), sites.inputs[DETECTION])]
    if parts["model"].observing.is_tested:
        wanted.append(((n,), sites.inputs[SENSITIVITY], sites.inputs[SPECIFICITY]))
    if factors := isinstance(estimate.choices, LatentChoices) and estimate.choices.factors:
        wanted.append(((n,), *(one for one in factors if one is not None)))
    if (mixture := estimate.mixture) is not None:
        points = len(mixture.weights)
        wanted += [((points,), *mixture.spatial.values()), ((points, n_coefficients), mixture.beta)]
        wanted.append(((points, n_coefficients, n_coefficients), mixture.covariance))
        if mixture.factors is not None and isinstance(estimate.choices, LatentChoices):
            wanted.append(((points, 2, n), mixture.factors))
    if any(array.shape != shape for shape, *arrays in wanted for array in arrays):
        raise ValueError("its arrays disagree in size")
