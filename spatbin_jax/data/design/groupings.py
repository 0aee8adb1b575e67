"""The arrays of (x | g): each row's level, and the values that its level's effects multiply."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from spatbin_jax.data.checks.estimability import check_estimable
from spatbin_jax.data.design.state import GroupingState, Memory
from spatbin_jax.data.formulas.matrix import Builder
from spatbin_jax.data.formulas.special import GroupTerm
from spatbin_jax.data.messages import listing, shortened
from spatbin_jax.data.reading.dates import without_midnight
from spatbin_jax.errors import InputError, Message
from spatbin_jax.inference.structure import Grouping

MAX_LEVELS = 1_000_000
MAX_SLOPES = 10


def groupings_of(memory: Memory) -> tuple[Grouping, ...]:
    return tuple(
        Grouping(
            one["name"], len(memory["groups"][one["name"]][0]), tuple(one["columns"]), one.get("kind", "independent")
        )
        for one in memory.get("groupings", [])
    )


def level_labels(memory: Memory, name: str) -> list[str]:
    return list(map(":".join, zip(*memory["groups"][name], strict=True)))


def level_codes(builder: Builder, memory: Memory) -> dict[str, np.ndarray]:
    """Each row's level, by the key of its grouping. The first table's levels go in `memory`."""
    codes = {}
    for name, keys in {_name(term, builder): term.keys for term in builder.formula.special.groups}.items():
        which, labels = _combinations(name, keys, builder, name not in memory.get("groups", {}))
        known = memory.setdefault("groups", {}).setdefault(name, labels)
        codes[Grouping(name, 0).codes] = which if known is labels else _matched(labels, known)[which]
    return codes


def slope_values(builder: Builder, memory: Memory) -> dict[str, np.ndarray]:
    """The (rows, columns) values of each grouping that has slopes. The groupings' columns go in `memory`."""
    values, found = {}, []
    for term in builder.formula.special.groups:
        name = _name(term, builder)
        X, labels = _slopes(term, name, builder)
        for chosen in [slice(None)] if term.correlated else [slice(j, j + 1) for j in range(len(labels))]:
            found.append(grouping := Grouping(name, 0, labels[chosen], term.kind))
            if grouping.values is not None:
                values[grouping.values] = np.ascontiguousarray(X[:, chosen])
    if found:
        _check_distinct(found)
        memory["groupings"] = list(map(_state_of, found))
    return values


def _state_of(grouping: Grouping) -> GroupingState:
    state = GroupingState(name=grouping.name, columns=list(grouping.columns))
    return state if grouping.kind == "independent" else {**state, "kind": grouping.kind}


def check_groupings(groupings: Sequence[Grouping], inputs: Mapping[str, np.ndarray], trials: np.ndarray) -> None:
    """Refuse groupings whose variances the data cannot determine."""
    for one in groupings:
        name = shortened(one.name)
        if one.levels == 1:
            raise InputError(
                f"The group {name!r} has one level in the rows used, so there is no variance between levels to "
                "estimate. Remove its term."
            )
        if one.kind == "independent" and one.levels == len(trials) and np.all(trials == 1):
            raise InputError(
                f"The group {name!r} has a level for every row, and one yes or no cannot show how much levels differ. "
                "Remove its term, or group the rows by something that they share."
            )
        if one.values is not None:
            try:
                check_estimable(inputs[one.values], None, trials, None, one.columns, {})
            except InputError as error:
                raise InputError(Message("The slopes for {!r} cannot be fitted. {}", name, error)) from None
    for one, other in combinations(groupings, 2):
        alike = one.levels == other.levels and set(one.columns) & set(other.columns)
        if alike and len(np.unique(inputs[one.codes] * one.levels + inputs[other.codes])) == one.levels:
            raise InputError(
                f"The groups {shortened(one.name)!r} and {shortened(other.name)!r} divide the rows in the same way, "
                "so their variances cannot be told apart. Keep one of them."
            )


def _name(term: GroupTerm, builder: Builder) -> str:
    return builder.formula.readable(":".join(term.keys))


def _slopes(term: GroupTerm, name: str, builder: Builder) -> tuple[np.ndarray, tuple[str, ...]]:
    too_many = InputError(
        f"The slopes for {shortened(name)!r} have more than {MAX_SLOPES} columns, which is the limit. Remove some. "
        "For a factor f of many levels within a group g, write (1 | g/f)."
    )
    formula = replace(builder.formula, terms=term.slopes)
    own = Builder(formula, builder.interpreter, builder.levels, builder.index, builder.kept)
    # Before the matrix is made, its width is known only as if no factor left out a reference level.
    X, labels = own.matrix(4 * MAX_SLOPES, too_many)
    if len(labels) > MAX_SLOPES:
        raise too_many
    return X, labels


def _check_distinct(groupings: Sequence[Grouping]) -> None:
    for one, other in combinations(groupings, 2):
        if one.name != other.name:
            continue
        name = shortened(one.name)
        if one.kind != other.kind and one.columns == other.columns:
            raise InputError(f"Two terms give an intercept to each level of {name!r}. Keep one; bym2() has both parts.")
        if shared := [column for column in one.columns if column in other.columns]:
            raise InputError(
                f"The formula has {listing(shared)} twice for the group {name!r}. Remove one. A term such as "
                "(x | g) includes an intercept; for a slope alone, write (0 + x | g)."
            )
        if len(one.columns) == len(other.columns) == 2:
            raise InputError(
                f"Two terms for the group {name!r} would each have a parameter called correlation[{name}]. "
                "Join them in one term, or write || in one of them."
            )


def _combinations(
    name: str, keys: Sequence[str], builder: Builder, first_table: bool
) -> tuple[np.ndarray, list[list[str]]]:
    """Each row's place among the combinations that occur, and for each key its label in every combination."""
    parts = list(map(builder.labelled, keys))
    which = np.zeros(builder.size, np.int64)
    for codes, labels in parts:
        _, first, which = np.unique(which * len(labels) + codes, return_index=True, return_inverse=True)
    if len(first) > MAX_LEVELS and first_table:
        raise InputError(
            f"The group {shortened(name)!r} has {len(first):,} levels, and the limit is {MAX_LEVELS:,}. "
            "Use a coarser grouping."
        )
    return which.astype(np.int64), [[labels[code] for code in codes[first].tolist()] for codes, labels in parts]


def _matched(labels: list[list[str]], known: list[list[str]]) -> np.ndarray:
    """The fit's code for each combination. Those that it did not see are numbered on from its last."""
    places = {level: code for code, level in enumerate(zip(*known, strict=True))}
    respelled = map(_as_in_fit, labels, known)
    return np.array([places.setdefault(level, len(places)) for level in zip(*respelled, strict=True)], np.int64)


def _as_in_fit(labels: list[str], known: list[str]) -> list[str]:
    """Some types add midnight to a day. Such a label must not pass for a new level."""
    fitted = set(known)
    if fitted.issuperset(labels):
        return labels
    days = {without_midnight(text): text for text in known}
    return [text if text in fitted else days.get(without_midnight(text), text) for text in labels]
