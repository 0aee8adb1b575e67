"""What a design learns from its first table, and the shape that a saved design must have."""

from typing import Any, NotRequired, TypedDict

from spatbin_jax.errors import InputError


class Memory(TypedDict):
    columns: list[str]  # those in the formula
    text: list[str]  # those among them that hold levels
    levels: dict[str, list[str]]  # by the source of each factor
    transforms: dict[str, dict[str, Any]]  # by the source of each call
    not_gaps: NotRequired[dict[str, list[str]]]  # by column: its levels, such as NA, that would otherwise be gaps


# A list stands for a list of such things, a tuple for a choice, and the key `str` for any keys.
_NUMBER = (int, float)
_NAME = (str, type(None))
_MEMORY = {
    "columns": [str],
    "text": [str],
    "levels": {str: [str]},
    "transforms": {str: {str: (_NUMBER, [_NUMBER])}},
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
}


def check_state(state: Any) -> dict[str, Any]:
    """The fields of a saved design, if each is of the right type."""
    for key, shape in _STATE.items():
        if not isinstance(state, dict) or key not in state or not _fits(state[key], shape):
            raise InputError(f"The saved design is damaged: {key!r} is missing or wrong. Fit and save it again.")
    if not _fits(state["memory"].get("not_gaps", {}), {str: [str]}):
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
