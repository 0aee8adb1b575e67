"""What a design learns from its first table, and the shape that a saved design must have."""

from typing import Any, NotRequired, TypedDict

from spatbin_jax.errors import InputError


class Curve(TypedDict):
    name: str
    scale: float  # divides the splines, so that their squares add up to one on average over this curve's rows
    low: float  # the range of the covariate over which it is drawn
    high: float


class SmoothState(TypedDict):
    covariate: str
    cyclic: bool
    centre: float  # the covariate's mean
    knots: list[float]
    values: list[list[float]]  # of the penalised splines, at each knot
    curves: list[Curve]  # one, or one for each level of `by`


class GroupingState(TypedDict):
    name: str
    columns: list[str]
    kind: NotRequired[str]  # unless its levels are independent


class Memory(TypedDict):
    columns: list[str]  # those in the formula
    text: list[str]  # those among them that hold levels
    levels: dict[str, list[str]]  # by the source of each factor; and any seasons' labels
    transforms: dict[str, dict[str, Any]]  # by the source of each call
    not_gaps: NotRequired[dict[str, list[str]]]  # by column: its levels, such as NA, that would otherwise be gaps
    typed: NotRequired[list[str]]  # those in `text` whose labels are as they were typed, and not made from numbers
    groups: NotRequired[dict[str, list[list[str]]]]  # by name, such as a:b: each part's label in every level
    groupings: NotRequired[list[GroupingState]]
    smooths: NotRequired[dict[str, SmoothState]]  # by term
    varying: NotRequired[list[str]]  # the names of the fields that multiply a covariate
    times: NotRequired[list[float]]  # distinct and sorted; dates in milliseconds since 1970
    sites: NotRequired[dict[str, list[str]]]  # by the column that names the sites of visits: its labels
    ar1: NotRequired[bool]  # if the formula has ar1(): whether each time has a field too
    day_first: NotRequired[dict[str, bool]]  # by the mark in the fit's dates, such as the / of 14/01/2016


# A list stands for a list of such things, a tuple for a choice, and the key `str` for any keys.
_NUMBER = (int, float)
_NAME = (str, type(None))
_MEMORY = {
    "columns": [str],
    "text": [str],
    "levels": {str: [str]},
    "transforms": {str: {str: (_NUMBER, [_NUMBER])}},
}
_CURVE = {"name": str, "scale": _NUMBER, "low": _NUMBER, "high": _NUMBER}
_SPLINES = {"cyclic": bool, "knots": [_NUMBER], "values": [[_NUMBER]]}
_OPTIONAL_MEMORY = {
    "not_gaps": {str: [str]},
    "typed": [str],
    "groups": {str: [[str]]},
    "groupings": [{"name": str, "columns": [str]}],
    "smooths": {str: {"covariate": str, "centre": _NUMBER, "curves": [_CURVE], **_SPLINES}},
    "varying": [str],
    "times": [_NUMBER],
    "sites": {str: [str]},
    "ar1": bool,
    "day_first": {str: bool},
}
_STATE = {
    "formula": str,
    "response": _NAME,
    "terms": [str],
    "coords": ([str], type(None)),
    "lonlat": bool,
    "trials": _NAME,
    "offset": _NAME,
    "crs": _NAME,
    "memory": _MEMORY,
    "time": _NAME,
    "time_unit": _NAME,
    "located": bool,
    "survey_weights": _NAME,
}


def check_state(state: Any) -> dict[str, Any]:
    """The fields of a saved design, if each is of the right type."""
    for key, shape in _STATE.items():
        if not isinstance(state, dict) or key not in state or not _fits(state[key], shape):
            raise InputError(f"The saved design is damaged: {key!r} is missing or wrong. Fit and save it again.")
    if not all(_fits(state["memory"][key], shape) for key, shape in _OPTIONAL_MEMORY.items() if key in state["memory"]):
        raise InputError("The saved design is damaged: 'memory' is wrong. Fit and save it again.")
    return {key: state[key] for key in _STATE}


def _fits(value: Any, shape: Any) -> bool:
    if isinstance(shape, tuple):
        return any(_fits(value, choice) for choice in shape)
    if isinstance(shape, list):
        return isinstance(value, list) and all(_fits(item, shape[0]) for item in value)
    if not isinstance(shape, dict):
        return isinstance(value, shape)
    if not isinstance(value, dict):
        return False
    if str in shape:
        return all(_fits(item, shape[str]) for item in value.values())
    return all(key in value and _fits(value[key], inner) for key, inner in shape.items())
