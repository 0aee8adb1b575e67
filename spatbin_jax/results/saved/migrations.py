"""Bringing the documents of earlier format versions up to the current one, a version at a time.

A migration works on plain values alone, so that no later change to the package's classes can alter it.
"""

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


# The migration from version n is at place n - 1.
_MIGRATIONS: tuple[Callable[[Document], Document], ...] = (_from_version_1,)

VERSION = len(_MIGRATIONS) + 1


def migrated(document: Document) -> Document:
    for migration in _MIGRATIONS[document["version"] - 1 :]:
        document = migration(document)
    return document
