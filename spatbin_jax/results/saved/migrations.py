"""Bringing the documents of earlier format versions up to the current one, a version at a time.

A migration works on plain values alone, so that no later change to the package's classes can alter it.
"""

import math
from collections.abc import Callable
from typing import Any

Document = dict[str, Any]


def _from_version_1(document: Document) -> Document:
    """Version 1 held a fit's choices and MCMC's latent draws among its details, and kept no factors."""
    name, estimate = document["model"]["name"], document["estimate"]
    details, method = estimate["details"], estimate["method"]
    hidden = {key: details.pop(key) for key in list(details) if key.startswith("_")}
    conditioning = details.get("approximation", "genz" if method == "genz" else "ep" if name == "probit" else "laplace")
    choices: Any = {
        "method": conditioning,
        "in_blocks": method == "blocks",
        "points": details.get("points"),
        "knots": hidden.get("_knots"),
        "neighbours": 32,
        "factors": None,
        "wide": (),
        "wide_effects": None,
    }
    if name == "two-scale":
        grid = {"spacing": details["spacing"], "origin": details["origin"], "outline": hidden["_outline"]}
        choices = grid | {"background": choices}
    elif name == "cross-ratio":
        choices = {"floor": details.get("min_distance", 0.0)}
    elif name == "max-stable":
        choices = {"knots": details["knots"]}
    elif name == "autologistic":
        choices = None
    estimate["latent_draws"] = {"theta": hidden["_theta"], "latent": hidden["_latent"]} if method == "mcmc" else None
    document["sites"]["inputs"] = {}
    for parameter in document["parameters"]:
        parameter["hidden"] = False
    document["design"] |= {"time": None, "time_unit": None}
    return document | {"choices": choices}


def _added_noise(document: Document) -> float:
    """For a site's interval, those versions raised a probit's nugget to its standard error, and to a half at most."""
    parameters, theta, inputs = document["parameters"], document["optimum"]["theta"], document["sites"]["inputs"]
    places = {one["name"]: place for place, one in enumerate(parameters, len(theta) - len(parameters))}
    if "nugget" not in places:
        return 0.0
    # The nugget is a share of a total that holds the times' variance, and those of groups that have no slopes.
    groups = [key.removeprefix("level[").removesuffix("]") for key in inputs if key.startswith("level[")]
    with_slopes = {key.rpartition("|")[2].removesuffix("]") for key in inputs if key.startswith("values[Intercept+")}
    shared = {f"variance[{label}]" for label in ("time", *groups) if label not in with_slopes} & places.keys()
    place = places["nugget"]
    noise = theta[place] / (1 + sum(math.exp(theta[places[name]]) for name in shared))
    error = math.sqrt(document["uncertainty"]["covariance"][place, place])
    return float(max(min(error, 0.5) - noise, 0))


def _from_version_2(document: Document) -> Document:
    """Version 2 had priors only for MCMC, and kept no posterior of weighted points."""
    document["settings"]["use_priors"] = document["settings"]["method"] == "mcmc"
    document["estimate"] |= {"mixture": None, "learned": {}}
    if document["model"]["name"] in ("probit", "logit"):
        document["choices"] |= {"point_effects": None, "added_noise": _added_noise(document)}
    elif document["model"]["name"] == "two-scale":
        document["choices"]["background"] |= {"point_effects": None, "added_noise": 0.0}
    return document


def _from_version_3(document: Document) -> Document:
    """Version 3 named no device, predicted in float64, and had coordinates and exact responses in every fit."""
    document["design"] |= {"located": True, "detection": None, "areas": None, "survey_weights": None}
    document["settings"]["device"] = ""
    name, choices = document["model"]["name"], document["choices"]
    if name in ("probit", "logit", "two-scale"):
        choices.get("background", choices)["precision"] = "float64"
    return document


def _from_version_4(document: Document) -> Document:
    """Version 4 made every large fit in conditional blocks."""
    name, choices = document["model"]["name"], document["choices"]
    if name in ("probit", "logit", "occupancy", "two-scale"):
        choices.get("background", choices)["tree"] = None
    return document


# The migration from version n is at place n - 1.
_MIGRATIONS: tuple[Callable[[Document], Document], ...] = (
    _from_version_1,
    _from_version_2,
    _from_version_3,
    _from_version_4,
)

VERSION = len(_MIGRATIONS) + 1


def migrated(document: Document) -> Document:
    for migration in _MIGRATIONS[document["version"] - 1 :]:
        document = migration(document)
    return document
