"""Describes the public interface as plain values. Run it on a release to record that release in a JSON file."""

import inspect
import json
import sys

import typer.main

import spatbin_jax as sb
from spatbin_jax.cli.app import app

MODELS = ["Autologistic", "CrossRatio", "MaxStable", "SpatialLogit", "SpatialProbit", "TwoScale"]

# The fields of `Fit` that hold the package's own working objects, which no page describes.
PRIVATE = {"arrangement", "design", "estimate", "settings", "source"}


def plain(value):
    return value if value is None or isinstance(value, bool | int | float | str) else type(value).__name__


def arguments(function):
    found = []
    for one in inspect.signature(function).parameters.values():
        default = {} if one.default is one.empty else {"default": plain(one.default)}
        found.append({"name": one.name, "kind": one.kind.name} | default)
    return found


def functions():
    """Every public callable's arguments, by its dotted name."""
    found = {}
    for prefix, module in (("", sb), ("likelihoods.", sb.likelihoods), ("mvn.", sb.mvn)):
        for name in module.__all__:
            value = getattr(module, name)
            is_exception = isinstance(value, type) and issubclass(value, Exception)
            if callable(value) and value is not sb.Fit and not is_exception:
                found[prefix + name] = arguments(value)
    for name, value in inspect.getmembers(sb.Fit, inspect.isfunction):
        if not name.startswith("_"):
            found[f"Fit.{name}"] = arguments(value)
    return found


def commands():
    """Every command's arguments in order, and its flags by each of their spellings."""

    def describe(one):
        kind = {"required": one.required, "default": plain(one.default), "multiple": one.multiple}
        return kind | {"switch": bool(getattr(one, "is_flag", False))}

    group, found = typer.main.get_command(app), {}
    for name, command in {"": group, **group.commands}.items():
        options = [one for one in command.params if one.param_type_name == "option"]
        found[name] = {
            "arguments": [describe(one) for one in command.params if one.param_type_name == "argument"],
            "flags": {flag: describe(one) for one in options for flag in (*one.opts, *one.secondary_opts)},
        }
    return found


def interface():
    return {
        "names": {"": sb.__all__, "likelihoods": sb.likelihoods.__all__, "mvn": sb.mvn.__all__},
        "fit": sorted({name for name in (*dir(sb.Fit), *sb.Fit.__annotations__) if name[0] != "_"} - PRIVATE),
        "methods": {name: list(getattr(sb, name).methods) for name in MODELS},
        "model_names": {name: getattr(sb, name).name for name in MODELS},
        "functions": functions(),
        "commands": commands(),
    }


if __name__ == "__main__":
    json.dump(interface(), sys.stdout, indent=1)
