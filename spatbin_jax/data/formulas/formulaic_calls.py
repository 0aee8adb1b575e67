"""Every call to formulaic. Several reach parts that it does not promise to keep.

A change there could alter a design in silence, so before its first use each call must give a known answer.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from spatbin_jax.errors import InputError

_KNOWN_TO_WORK = "1.2"
_P = ParamSpec("_P")
_T = TypeVar("_T")


class IncompatibleFormulaic(InputError):
    """The installed formulaic is at fault, not the formula."""


def _guarded(works: Callable[[Any], Any]) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    def decorate(call: Callable[_P, _T]) -> Callable[_P, _T]:
        @functools.cache
        def verify() -> None:
            try:
                if not works(call):
                    raise ValueError("it gave a wrong answer to a known case")
            except Exception as error:
                raise IncompatibleFormulaic(
                    f"formulaic {version('formulaic')} does not work as spatbin-jax expects, for "
                    f"{call.__name__.replace('_', ' ')} ({error}). Upgrade spatbin-jax, or run: "
                    f"pip install 'formulaic=={_KNOWN_TO_WORK}.*'."
                ) from error

        @functools.wraps(call)
        def checked(*args: _P.args, **options: _P.kwargs) -> _T:
            verify()
            return call(*args, **options)

        return checked

    return decorate


@_guarded(lambda call: call("f(a**2) + b**3") == ["f(a**2)", "+", "b", "**", "3"])
def tokens(source: str) -> list[str]:
    from formulaic.parser.algos.tokenize import tokenize

    return [token.token for token in tokenize(source)]


@_guarded(lambda call: call("a * f(b)") == [(), ("a",), ("f(b)",), ("a", "f(b)")])
def expanded_terms(source: str) -> list[tuple[str, ...]]:
    """Each term as a product of expressions. The intercept is the empty one."""
    import formulaic

    parsed: Any = formulaic.Formula(source)
    return [tuple(factor.expr for factor in term.factors if factor.expr != "1") for term in parsed]


def _builds_a_known_matrix(call: Any) -> bool:
    values = {"f": (pd.Categorical(["u", "v"]), "treatment", "v"), "g(x)": {1: np.array([2.0, 3.0])}}
    X, labels = call([(), ("f",), ("g(x)",)], values, 2)
    return labels == ("Intercept", "f[T.u]", "g(x)[1]") and X.tolist() == [[1, 1, 2], [1, 0, 3]]


@_guarded(_builds_a_known_matrix)
def design_matrix(
    terms: Sequence[tuple[str, ...]], values: Mapping[str, Any], size: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The matrix and its labels. A value is an array, a dict of arrays, or (factor, contrast, reference level)."""
    import formulaic
    from formulaic.parser.types import Factor, Term
    from formulaic.transforms import C, ContrastsRegistry

    def coded(factor: pd.Categorical, contrast: str, reference: str | None) -> Any:
        options = {} if reference is None else {"base": reference}
        return C(pd.Series(factor), getattr(ContrastsRegistry, contrast)(**options))

    context = {source: coded(*value) if isinstance(value, tuple) else value for source, value in values.items()}
    products = [
        Term([Factor(source, eval_method="lookup") for source in term] or [Factor("1", eval_method="literal")])
        for term in terms
    ]
    spec = formulaic.ModelSpec(formula=formulaic.Formula(products), na_action="ignore", output="numpy")
    with np.errstate(all="ignore"):
        built: Any = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(size)), context=context)
    return np.asarray(built, dtype=float), tuple(built.model_spec.column_names)


def _repeats_a_known_polynomial(call: Any) -> bool:
    # Saved fits hold this state, so its names and meaning must both stay.
    state: dict[str, Any] = {}
    call(np.array([0.0, 1.0, 2.0]), state, 1)
    return state.keys() == {"alpha", "norms2"} and np.allclose(call(np.array([3.0]), state, 1), 2**0.5)


@_guarded(_repeats_a_known_polynomial)
def orthogonal_polynomials(x: np.ndarray, state: dict[str, Any], degree: int) -> np.ndarray:
    from formulaic.transforms import poly

    # formulaic keys its recurrence by integers, which JSON would turn to text.
    learnt = {key: dict(enumerate(values)) for key, values in state.items()}
    basis = np.asarray(poly(x, degree, _state=learnt))
    state.update({key: [float(values[k]) for k in sorted(values)] for key, values in learnt.items()})
    return basis


def _repeats_a_known_spline(call: Any) -> bool:
    state: dict[str, Any] = {}
    call(np.array([0.0, 1.0, 2.0]), state, df=2, degree=1)
    beyond = call(np.array([3.0]), state, df=2, degree=1, extrapolation="extend")
    return state.keys() == {"lower_bound", "upper_bound", "knots"} and np.allclose([*beyond.values()], [[-1], [2]])


@_guarded(_repeats_a_known_spline)
def basis_splines(x: np.ndarray, state: dict[str, Any], **options: Any) -> dict[Any, np.ndarray]:
    from formulaic.transforms import basis_spline

    return dict(basis_spline(x, _state=state, **options))
