"""Labels that look alike: warning of them in a fit, and matching those of new rows to the fit's."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from spatbin_jax.data.design.state import Memory
from spatbin_jax.data.formulas.syntax import Formula
from spatbin_jax.data.formulas.usage import usage
from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.cells import YES_NO, label, plain_number
from spatbin_jax.data.reading.spellings import as_numbers, folded, same_numbers, whole_number
from spatbin_jax.errors import DataWarning, warn

_DIFFERENCES = "case, width, spaces or a full stop"
# What a grid puts in a group's column for no level in particular.
NO_LEVEL = re.compile(r"\(+new\)+")


def warn_of_alike(values: pd.Categorical, name: str, compared: bool) -> None:
    """Of levels in the fitted column that are probably one. Where they are only `compared`, 0.0 is 0 already."""
    labels = list(values.remove_unused_categories().categories)
    sets = [texts for texts in _sets(labels, folded if compared else _loosely) if not _differ_on_purpose(texts)]
    if sets:
        how = "case" if all(len(set(map(str.casefold, texts))) == 1 for texts in sets) else _DIFFERENCES
        alike = listing((text for texts in sets for text in texts), 6)
        warn(f"Column {name!r} has levels that differ only in {how}, {alike}. Merge any that are one.", DataWarning)


def as_in_fit(values: pd.Categorical, alias: str, formula: Formula, memory: Memory, typed: bool) -> pd.Categorical:
    """New rows' labels, with the fit's spelling for those that are its numbers written another way.

    `typed` is False if these labels come from numbers, whose spelling is lost.
    """
    name = formula.aliases(alias)[alias]
    in_factors, in_groups = _fitted_labels(alias, formula, memory)
    known = dict.fromkeys([*in_factors, *in_groups])
    labels = list(values.remove_unused_categories().categories)
    unseen = [text for text in labels if text not in known and not NO_LEVEL.fullmatch(text)]
    if not known or (typed and not unseen):
        return values
    if not typed:
        spelling = _for_numbers(labels, known, name)
    elif name not in memory.get("typed", []) and all(map(_came_from_number, known)):
        spelling = _for_fitted_numbers(unseen, known)
    else:
        spelling = _for_typed(labels, known, name, is_factor=bool(in_factors))
    warn_of_merging(labels, spelling, name)
    # A factor's unseen level is refused later, beside a list of the fitted ones.
    if not in_factors:
        _warn_of_near_misses([text for text in unseen if text not in spelling], known, name)
    return _respelled(values, spelling)


def warn_of_merging(labels: list[str], spelling: Mapping[str, str], name: str) -> None:
    if sets := _sets(labels, lambda text: spelling.get(text, text)):
        warn(
            f"In column {name!r}, {listing(sets[0])} are the same number, and were taken for the fit's one level "
            f"{spelling.get(sets[0][0], sets[0][0])!r}. If they are different levels, fit again from the file's path.",
            DataWarning,
        )


def _fitted_labels(alias: str, formula: Formula, memory: Memory) -> tuple[list[str], list[str]]:
    """The column's labels in the fit's factors, and in its groupings. Levels that the formula lists are left out."""

    def is_the_column(source: str) -> bool:
        use = usage(alias, [f"C({source})"])
        return alias in formula.aliases(source) and use.only_factor and not use.listed

    in_factors = [text for source, levels in memory["levels"].items() if is_the_column(source) for text in levels]
    in_groups = []
    for term in formula.special.groups:
        parts = memory.get("groups", {}).get(formula.readable(":".join(term.keys)), [])
        for key, part in zip(term.keys, parts, strict=False):
            in_groups += part if is_the_column(key) else []
    return in_factors, in_groups


def _came_from_number(text: str) -> bool:
    number = plain_number(text)
    return number is not None and label(number) == text


def _for_fitted_numbers(unseen: list[str], known: Mapping[str, None]) -> dict[str, str]:
    """The fit read its labels as numbers, so these are read in the same way."""
    levels = {number: level for level in known for number in as_numbers(level)[:1]}
    found = {text: [levels[number] for number in as_numbers(text) if number in levels] for text in unseen}
    return {text: matches[0] for text, matches in found.items() if matches}


def _for_numbers(labels: list[str], known: Mapping[str, None], name: str) -> dict[str, str]:
    found = same_numbers(labels, known)
    if doubtful := [text for text in labels if len(found[text]) > 1]:
        warn(
            f"Column {name!r} holds numbers, so {doubtful[0]} could be any of the fit's levels "
            f"{listing(found[doubtful[0]])}. A level was matched only if it is written as the number is. "
            "Give the file's path, or make the column text.",
            DataWarning,
        )
    return {text: levels[0] for text, levels in found.items() if len(levels) == 1}


def _for_typed(labels: list[str], known: Mapping[str, None], name: str, is_factor: bool) -> dict[str, str]:
    """Spreadsheets turn 007 into 7, which must not pass for a new level. But plot 1.10 may well not be plot 1.1."""
    present, spelling, doubtful = set(labels), {}, {}
    for text, levels in same_numbers([text for text in labels if text not in known], known).items():
        # A table that has both spellings means two levels by them.
        if len(levels) != 1 or (levels[0] in present and not is_factor):
            continue
        same_digits = text.replace(",", ".") == levels[0].replace(",", ".")
        certain = same_digits or (whole_number(text) is not None and whole_number(levels[0]) is not None)
        # A factor can have no new level, so the fit's is the only reading.
        if certain or is_factor:
            spelling[text] = levels[0]
        if not certain and levels[0] not in present:
            doubtful[text] = levels[0]
    if doubtful:
        outcome = "those levels" if is_factor else "new levels"
        warn(
            f"Column {name!r} has {listing(doubtful)}, where the fit has the same numbers written "
            f"{listing(doubtful.values())}. They were taken for {outcome}. Write the fit's levels as it has them.",
            DataWarning,
        )
    return spelling


def _warn_of_near_misses(unseen: list[str], known: Iterable[str], name: str) -> None:
    fitted = {folded(text): text for text in known} if unseen else {}
    if near := {text: fitted[key] for text in unseen if (key := folded(text)) in fitted}:
        warn(
            f"Column {name!r} has labels that differ from the fit's only in {_DIFFERENCES}: {listing(near)}, where the "
            f"fit has {listing(near.values())}. They were taken for new levels, with no fitted effect. If they are "
            "the same, write them as the fit has them.",
            DataWarning,
        )


def _respelled(values: pd.Categorical, spelling: Mapping[str, str]) -> pd.Categorical:
    places: dict[str, int] = {}
    recode = [places.setdefault(spelling.get(text, text), len(places)) for text in values.categories]
    return pd.Categorical.from_codes(np.array([*recode, -1])[values.codes], pd.Index(list(places), dtype=object))


def _sets(labels: list[str], key: Callable[[str], str]) -> list[list[str]]:
    """Each set of two or more labels that share a key."""
    found = defaultdict(list)
    for text in labels:
        found[key(text)].append(text)
    return [texts for texts in found.values() if len(texts) > 1]


def _loosely(text: str) -> str:
    return folded(text.removesuffix(".0") if whole_number(text) else text)


def _differ_on_purpose(texts: list[str]) -> bool:
    """Short words, such as the genotypes Aa and aa, differ by case on purpose. Yes and yes are merged later."""
    word = texts[0].lower()
    only_case = all(text.lower() == word for text in texts)
    return only_case and (word in YES_NO or (len(word) <= 3 and not any(map(str.isdigit, word))))
