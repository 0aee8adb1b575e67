"""The columns of s(x): a straight line, which is an ordinary coefficient, and penalised splines for the rest."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spatbin_jax.data.design.state import Curve, Memory, SmoothState
from spatbin_jax.data.formulas.matrix import MAX_TERMS, Builder
from spatbin_jax.data.formulas.special import SmoothTerm, smooth_name
from spatbin_jax.data.formulas.splines import Splines, penalised_splines
from spatbin_jax.data.formulas.transforms import warn_of_extrapolation
from spatbin_jax.data.messages import plural, shortened
from spatbin_jax.errors import DataWarning, InputError, warn
from spatbin_jax.inference.structure import Smooth

_FEWEST_VALUES = 4


class _Inputs(NamedTuple):
    x: np.ndarray
    names: list[str]  # of the term's curves: one, or one for each level of `by`
    curve: np.ndarray  # each row's place in `names`


def with_smooths(
    X: np.ndarray, labels: tuple[str, ...], builder: Builder, memory: Memory
) -> tuple[np.ndarray, tuple[str, ...], int]:
    """X and its labels with the smooths' lines and then their penalised columns added; and the number of the last."""
    formula = builder.formula
    if not (terms := formula.special.smooths):
        return X, labels, 0
    states, columns = memory.setdefault("smooths", {}), X.shape[1]
    lines: list[tuple[str, np.ndarray]] = []
    penalised: list[tuple[str, np.ndarray]] = []
    # A covariate's overall slope can be in the design only once, so whichever term comes later does without it.
    sloped = {term[0] for term in formula.terms if len(term) == 1}
    overall = {term.covariate for term in terms if term.by is None and not term.cyclic}
    for term in terms:
        name = formula.readable(smooth_name(term))
        given = _inputs(term, name, builder)
        if name not in states:
            states[name] = _learn(term, name, given, formula.readable(term.covariate), MAX_TERMS - columns)
        elif not term.cyclic:
            warn_of_extrapolation(f"s({states[name]['covariate']})", given.x, *_ends(states[name]))
        state = states[name]
        splines = _splines(state)(given.x)
        repeated = term.covariate in sloped or (term.by is not None and term.covariate in overall)
        for place, curve in enumerate(state["curves"]):
            own = given.curve == place
            if not term.cyclic and not (repeated and place == 0):
                lines.append((curve["name"], own * (given.x - state["centre"])))
            penalised += zip(_labels(state, curve), splines.T * (own / curve["scale"]), strict=True)
        if not term.cyclic and (term.by is None or term.covariate not in overall):
            sloped.add(term.covariate)
        columns = X.shape[1] + len(lines) + len(penalised)
    added = lines + penalised
    if twice := set(labels) & {label for label, _ in added}:
        raise InputError(f"Two terms would both be called {min(twice)!r}. Rename the column.")
    whole = np.empty((len(X), columns), order="F")
    whole[:, : X.shape[1]] = X
    for place, (_, column) in enumerate(added, start=X.shape[1]):
        whole[:, place] = column
    return whole, (*labels, *(label for label, _ in added)), len(penalised)


def smooths_of(memory: Memory, terms: Sequence[str]) -> tuple[Smooth, ...]:
    places = ((curve["name"], _penalised_places(state, curve, terms)) for state, curve in _curves(memory))
    return tuple(Smooth(name, found[0], found[-1] + 1) for name, found in places)


def curve_columns(memory: Memory, terms: Sequence[str], name: str) -> np.ndarray:
    state, curve = _find(memory, name)
    return np.array([*_line_place(state, curve, terms), *_penalised_places(state, curve, terms)])


def curve_matrix(memory: Memory, terms: Sequence[str], name: str, points: int) -> tuple[str, np.ndarray, np.ndarray]:
    state, curve = _find(memory, name)
    x, X = np.linspace(curve["low"], curve["high"], points), np.zeros((points, len(terms)))
    X[:, _line_place(state, curve, terms)] = (x - state["centre"])[:, None]
    X[:, _penalised_places(state, curve, terms)] = _splines(state)(x) / curve["scale"]
    return state["covariate"], x, X


def curve_values(builder: Builder, name: str) -> tuple[np.ndarray, np.ndarray]:
    for term in builder.formula.special.smooths:
        given = _inputs(term, builder.formula.readable(smooth_name(term)), builder)
        if name in given.names:
            rows, x = np.flatnonzero(given.curve == given.names.index(name)), given.x
            return rows, (x if term.period is None else _in_period(x, term.period))[rows]
    raise KeyError(name)


def _inputs(term: SmoothTerm, name: str, builder: Builder) -> _Inputs:
    x = builder.covariate(term.covariate, name, "For an effect of each level, make it a term or write (1 | g).")
    if term.by is None:
        return _Inputs(x, [name], np.zeros(len(x), int))
    if (factor := builder.factor(term.by)) is None:
        by = shortened(builder.formula.readable(term.by))
        raise InputError(
            f"In {shortened(name)}, by must be a factor, and {by!r} holds numbers. For a curve at each of its values, "
            f"write by=factor({by})."
        )
    return _Inputs(x, [f"{name}[{level}]" for level in factor.categories], factor.codes)


def _learn(term: SmoothTerm, name: str, given: _Inputs, covariate: str, room: int) -> SmoothState:
    """`room` is the number of columns that the design can still take."""
    x = given.x if term.period is None else _wrapped(given.x, term.period, name)
    distinct = np.unique(np.r_[x, term.period or ()])
    count = min(term.knots, len(distinct))
    if (wanted := len(given.names) * (count - 1 - term.cyclic)) > room:
        raise InputError(
            f"{shortened(name)} needs {wanted:,} columns for {plural(len(given.names), 'curve')}, and a formula may "
            f"have {MAX_TERMS:,} in all. Lower k, or merge the levels of its factor."
        )
    members = [given.curve == place for place in range(len(given.names))]
    for curve, own in zip(given.names, members, strict=True):
        if (values := len(np.unique(x[own]))) < _FEWEST_VALUES:
            remedy = "Use it as a plain term or as a factor" if term.by is None else "Merge that level with another"
            raise InputError(
                f"{shortened(curve)} has only {plural(values, 'distinct value')} of {shortened(covariate)!r}, and a "
                f"smooth needs at least {_FEWEST_VALUES}. {remedy}."
            )
    if count < term.knots:
        warn(
            f"{shortened(covariate)!r} has too few distinct values for k={term.knots}, so {shortened(name)} was given "
            f"k={count}. Write that to silence this warning.",
            DataWarning,
        )
    splines = penalised_splines(x, np.quantile(distinct, np.linspace(0, 1, count)), term.cyclic)
    squares = np.sum(splines(x) ** 2, axis=1)
    curves = []
    for curve, own in zip(given.names, members, strict=True):
        shown = distinct if term.cyclic else x[own]
        scale = float(np.sqrt(squares[own].mean()))
        curves.append(Curve(name=curve, scale=scale, low=float(shown.min()), high=float(shown.max())))
    return SmoothState(
        covariate=covariate,
        cyclic=term.cyclic,
        centre=float(x.mean()),
        knots=splines.knots.tolist(),
        values=splines.values.tolist(),
        curves=curves,
    )


def _wrapped(x: np.ndarray, period: tuple[float, float], name: str) -> np.ndarray:
    low, high = period
    if (outside := (x < low) | (x > high)).any():
        warn(
            f"{shortened(name)} has a period from {low:.6g} to {high:.6g}, and {plural(int(outside.sum()), 'row')} "
            "outside it. Those values were moved into it by whole periods. Check the period's ends and units.",
            DataWarning,
        )
    return _in_period(x, period)


def _in_period(x: np.ndarray, period: tuple[float, float]) -> np.ndarray:
    low, high = period
    return np.where((x < low) | (x > high), low + (x - low) % (high - low), x)


def _splines(state: SmoothState) -> Splines:
    return Splines(np.array(state["knots"]), np.array(state["values"]), state["cyclic"])


def _ends(state: SmoothState) -> tuple[float, float]:
    return state["knots"][0], state["knots"][-1]


def _labels(state: SmoothState, curve: Curve) -> list[str]:
    return [f"{curve['name']}.{number}" for number in range(1, len(state["knots"]) - 1)]


def _curves(memory: Memory) -> Iterator[tuple[SmoothState, Curve]]:
    return ((state, curve) for state in memory.get("smooths", {}).values() for curve in state["curves"])


def _find(memory: Memory, name: str) -> tuple[SmoothState, Curve]:
    return {curve["name"]: (state, curve) for state, curve in _curves(memory)}[name]


def _penalised_places(state: SmoothState, curve: Curve, terms: Sequence[str]) -> list[int]:
    labels = _labels(state, curve)
    start = terms.index(labels[0])
    return list(range(start, start + len(labels)))


def _line_place(state: SmoothState, curve: Curve, terms: Sequence[str]) -> list[int]:
    """The curve's straight line, if it has one. In x + s(x), that is the term x."""
    if state["cyclic"]:
        return []
    shared = [state["covariate"]] if curve["name"] == f"s({state['covariate']})" else []
    return [terms.index(label) for label in (curve["name"], *shared) if label in terms][:1]
