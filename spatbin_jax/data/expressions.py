"""The Python inside a formula: a whitelist, and an interpreter for just that much.

Formulas come from saved files as well as from users, so none is ever handed to `eval`.
"""

import ast
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatbin_jax.data.cells import YES_NO, label
from spatbin_jax.data.transforms import STATEFUL, State
from spatbin_jax.errors import InputError

_NUMPY = (
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "cbrt", "square", "power", "abs", "sign"),
    *("sin", "cos", "tan", "tanh", "arcsin", "arccos", "arctan", "arctan2", "arcsinh", "hypot"),
    *("radians", "deg2rad", "floor", "ceil", "minimum", "maximum"),
)
_ELEMENTWISE: dict[str, Any] = {prefix + name: getattr(np, name) for name in _NUMPY for prefix in ("", "np.")}
_ELEMENTWISE |= {"pmin": np.minimum, "pmax": np.maximum}
_CHOICES = ("where", "np.where", "ifelse")
_FACTORS = ("C", "factor")
FUNCTIONS = frozenset({"I", *_ELEMENTWISE, *_CHOICES, *_FACTORS, *STATEFUL})
CONTRASTS = ("Treatment", "Sum", "Helmert", "contr.treatment", "contr.sum", "contr.helmert")

_OPERATORS: dict[type, Any] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide},
    **{ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.Pow: np.power},
    **{ast.USub: np.negative, ast.UAdd: np.positive},
}
_TESTS: dict[type, Any] = {
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: np.equal, ast.NotEq: np.not_equal},
    **{ast.And: np.logical_and, ast.Or: np.logical_or, ast.Not: np.logical_not},
}
_SYNTAX = (
    *(ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.Call, ast.keyword, ast.Attribute),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.In, ast.NotIn, *_OPERATORS, *_TESTS),
)


class Coded(NamedTuple):
    """The result of C(): values to be taken as levels, and how to code them."""

    values: Any
    contrast: str = "treatment"
    reference: str | None = None
    levels: list[str] | None = None


def check_expression(source: str, readable: Callable[[str], str]) -> None:
    """Refuse any syntax or function outside the whitelist."""
    nodes = list(ast.walk(ast.parse(source, mode="eval").body))
    for node in nodes:
        allowed = isinstance(node, _SYNTAX)
        if isinstance(node, ast.Call | ast.Attribute):
            name = ast.unparse(node.func if isinstance(node, ast.Call) else node)
            if name == "offset":
                raise InputError("offset() must be a term of its own, as in 'y ~ x + offset(log(area))'.")
            allowed = name in FUNCTIONS or name in CONTRASTS
        elif isinstance(node, ast.keyword):
            allowed = node.arg is not None and node.arg not in ("x", "state")
        elif isinstance(node, ast.Constant):
            allowed = isinstance(node.value, int | float | str)
        if not allowed:
            raise InputError(
                f"{readable(source)!r} is not allowed in a formula, which may use only columns, numbers, "
                "arithmetic, comparisons and listed functions. Compute it as a column instead."
            )


def only_as_factor(alias: str, sources: list[str]) -> bool:
    """Whether a column is only ever the argument of C(), so that its cells need not be numbers."""
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    calls = [node for node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func) in _FACTORS]
    wrapped = [call.args[0] for call in calls if call.args]
    return all(node in wrapped for node in nodes if isinstance(node, ast.Name) and node.id == alias)


def under_steps(source: str) -> set[str]:
    """The names that pass through something that can jump: a test, a rounding or a factor."""

    def jumps(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            return ast.unparse(node.func).removeprefix("np.") in (*_FACTORS, "floor", "ceil", "sign")
        return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod)

    inside = (inner for node in ast.walk(ast.parse(source)) if jumps(node) for inner in ast.walk(node))
    return {node.id for node in inside if isinstance(node, ast.Name)}


class Interpreter:
    """Evaluates checked expressions on columns. What transforms learn goes in `states`, by their source."""

    def __init__(self, columns: Mapping[str, Any], states: dict[str, State]) -> None:
        self.columns, self.states = {"pi": np.float64(np.pi), **columns}, states

    def __call__(self, source: str) -> Any:
        # The caller reports any NaN or infinity, with its rows.
        with np.errstate(all="ignore"):
            return self._value(ast.parse(source, mode="eval").body)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name) if name in self.columns:
                return self.columns[name]
            case ast.Constant(value=str() as text):
                return label(text)
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.BinOp(left=left, op=op, right=right):
                return _OPERATORS[type(op)](self._number(left), self._number(right))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _test(np.logical_not, self._number(operand))
            case ast.UnaryOp(op=sign, operand=operand):
                return _OPERATORS[type(sign)](self._number(operand))
            case ast.BoolOp(op=joint, values=values):
                return reduce(lambda a, b: _test(_TESTS[type(joint)], a, b), map(self._number, values))
            case ast.Compare(left=left, ops=ops, comparators=others):
                return reduce(np.multiply, map(self._compare, [left, *others], ops, others))
            case ast.Call():
                return self._call(ast.unparse(node.func), node)
        raise ValueError(f"{ast.unparse(node)} is not a column or a number")

    def _number(self, node: ast.expr) -> Any:
        value = self._value(node)
        if not isinstance(value, np.ndarray | np.floating):
            raise ValueError(f"{ast.unparse(node)} is not a column of numbers")
        return value

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Any:
        if isinstance(op, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple):
                raise ValueError("`in` needs a list, such as [1, 2]")
            found = reduce(np.maximum, (self._compare(left, ast.Eq(), item) for item in right.elts))
            return found if isinstance(op, ast.In) else 1 - found
        sides = [self._value(left), self._value(right)]
        if isinstance(op, ast.Eq | ast.NotEq) and any(isinstance(side, pd.Categorical) for side in sides):
            a, b = (np.asarray(s) if isinstance(s, pd.Categorical) else label(s) for s in sides)
            return _TESTS[type(op)](a, b, dtype=object).astype(float)
        # A file's TRUE and FALSE have become numbers by now.
        if isinstance(sides[1], str) and sides[1].lower() in ("true", "false"):
            return _test(_TESTS[type(op)], self._number(left), YES_NO[sides[1].lower()])
        return _test(_TESTS[type(op)], self._number(left), self._number(right))

    def _call(self, name: str, node: ast.Call) -> Any:
        if not node.args:
            raise ValueError(f"{name}() needs a column")
        if name in _FACTORS:
            options = {str(keyword.arg): keyword.value for keyword in node.keywords}
            return _coded(self._value(node.args[0]), *node.args[1:], **options)
        if name in STATEFUL:
            x = self._number(node.args[0])
            if not np.isfinite(x).all():
                # Passed on as it is, so that the rows at fault are named, and not all of them.
                return x
            positional = map(_setting, node.args[1:])
            named = {str(keyword.arg): _setting(keyword.value) for keyword in node.keywords}
            return STATEFUL[name](x, self.states.setdefault(ast.unparse(node), {}), *positional, **named)
        if name in CONTRASTS:
            raise ValueError(f"{name}() belongs inside C()")
        # A NumPy function would take one argument more as the place to write its result.
        count = 1 if name == "I" else 3 if name in _CHOICES else _ELEMENTWISE[name].nin
        if len(node.args) != count or node.keywords:
            raise ValueError(f"{name}() takes {count} unnamed argument{'s' * (count > 1)}")
        if name == "I":
            return self._value(node.args[0])
        values = [self._number(argument) for argument in node.args]
        if name in _CHOICES:
            return np.where(np.isnan(values[0]), np.nan, np.where(*values))
        return _ELEMENTWISE[name](*values)


def _test(function: Any, *values: Any) -> np.ndarray:
    """A truth as 0 or 1. NaN stays NaN, or a comparison would hide the log of a negative number."""
    return np.where(reduce(np.logical_or, map(np.isnan, values)), np.nan, function(*values))


def _setting(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"the option {ast.unparse(node)} must be a plain number, text or list") from None


def _coded(values: Any, contrasts: ast.expr | None = None, levels: ast.expr | None = None) -> Coded:
    order = None if levels is None else [label(level) for level in _setting(levels)]
    if contrasts is None:
        return Coded(values, levels=order)
    call = contrasts if isinstance(contrasts, ast.Call) else ast.Call(contrasts, [], [])
    name = ast.unparse(call.func)
    contrast = name.removeprefix("contr.").lower()
    given = [*call.args, *(keyword.value for keyword in call.keywords)]
    if name not in CONTRASTS or len(given) > (contrast == "treatment"):
        raise ValueError("the contrasts must be Treatment, Treatment('level'), Sum or Helmert")
    return Coded(values, contrast, label(_setting(given[0])) if given else None, order)
