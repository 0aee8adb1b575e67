"""The Python inside a formula: a whitelist, and an interpreter for just that much.

Formulas come from saved files as well as from users, so none is ever handed to `eval`.
"""

import ast
import re
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spatbin_jax.data.formulas.transforms import STATEFUL, State
from spatbin_jax.data.messages import shortened
from spatbin_jax.data.reading.cells import YES_NO, label, plain_number
from spatbin_jax.data.reading.dates import without_midnight
from spatbin_jax.errors import InputError

_NUMPY = (
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "cbrt", "square", "power", "abs", "sign"),
    *("sin", "cos", "tan", "tanh", "arcsin", "arccos", "arctan", "arctan2", "arcsinh", "hypot"),
    *("radians", "deg2rad", "floor", "ceil", "minimum", "maximum"),
)
_ELEMENTWISE: dict[str, Any] = {prefix + name: getattr(np, name) for name in _NUMPY for prefix in ("", "np.")}
_ELEMENTWISE |= {"pmin": np.minimum, "pmax": np.maximum}
_CHOICES = ("where", "np.where", "ifelse")
FACTORS = ("C", "factor", "as_factor", "relevel")
FUNCTIONS = frozenset({"I", "c", *_ELEMENTWISE, *_CHOICES, *FACTORS, *STATEFUL})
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
    first: str | int | None = None  # a level to move to the front, or its position from 1


def check_expression(source: str, readable: Callable[[str], str]) -> None:
    """Refuse any syntax or function outside the whitelist."""
    nodes = list(ast.walk(ast.parse(source, mode="eval").body))
    for node in nodes:
        allowed = isinstance(node, _SYNTAX)
        if isinstance(node, ast.Call | ast.Attribute):
            name = ast.unparse(node.func if isinstance(node, ast.Call) else node)
            if name == "offset":
                raise InputError("offset() must be a term of its own, as in 'y ~ x + offset(log(area))'.")
            if name in ("s", "field"):
                raise InputError(f"{name}() must be a term of its own, as in 'y ~ x + {name}(depth)'.")
            allowed = name in FUNCTIONS or name in CONTRASTS
        elif isinstance(node, ast.keyword):
            allowed = node.arg is not None and node.arg not in ("x", "state")
        elif isinstance(node, ast.Constant):
            allowed = isinstance(node.value, int | float | str)
        if not allowed:
            raise InputError(
                f"{shortened(readable(source))!r} is not allowed in a formula, which may use only columns, numbers, "
                "arithmetic, comparisons and listed functions. Compute it as a column instead."
            )


def list_items(node: ast.AST) -> list[ast.expr] | None:
    """The items of [1, 2], (1, 2) or R's c(1, 2); None for anything else."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "c" and not node.keywords:
        return node.args
    return node.elts if isinstance(node, ast.List | ast.Tuple) else None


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
            if not (items := list_items(right)):
                raise ValueError("`in` needs a list, such as [1, 2] or c(1, 2)")
            found = reduce(np.maximum, (self._compare(left, ast.Eq(), item) for item in items))
            return found if isinstance(op, ast.In) else 1 - found
        sides = [self._value(left), self._value(right)]
        if isinstance(op, ast.Eq | ast.NotEq) and any(isinstance(side, pd.Categorical) for side in sides):
            a, b = map(_comparable, sides)
            return _TESTS[type(op)](a, b, dtype=object).astype(float)
        # A file's TRUE and FALSE have become numbers by now.
        if isinstance(sides[1], str) and sides[1].lower() in ("true", "false"):
            return _test(_TESTS[type(op)], self._number(left), YES_NO[sides[1].lower()])
        # A column that may hold words, as in count != '0', is read as numbers whenever it has none.
        if isinstance(op, ast.Eq | ast.NotEq):
            for text, other in ((sides[1], left), (sides[0], right)):
                if isinstance(text, str) and (number := plain_number(text)) is not None and np.isfinite(number):
                    return _test(_TESTS[type(op)], self._number(other), number)
        return _test(_TESTS[type(op)], self._number(left), self._number(right))

    def _call(self, name: str, node: ast.Call) -> Any:
        if not node.args:
            raise ValueError(f"{name}() needs a column")
        if name == "c":
            raise ValueError("c() lists values for `levels`, `knots` or %in%; for a factor, write a capital C")
        if name in FACTORS:
            options = {str(keyword.arg): keyword.value for keyword in node.keywords}
            values = self._value(node.args[0])
            coded = values if isinstance(values, Coded) else Coded(values)
            if unknown := options.keys() - ({"ref"} if name == "relevel" else {"contrasts", "levels"}):
                raise ValueError(f"there is no option {unknown.pop()!r}")
            if name == "relevel":
                return _releveled(coded, [*node.args[1:], *options.values()])
            return _coded(coded, *node.args[1:], **options)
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
        # NumPy would take an extra argument as `out`, and overwrite that column with the result.
        count = 1 if name == "I" else 3 if name in _CHOICES else _ELEMENTWISE[name].nin
        if len(node.args) != count or node.keywords:
            raise ValueError(f"{name}() takes {count} unnamed argument{'s' * (count > 1)}")
        if name == "I":
            return self._value(node.args[0])
        numbers = [self._number(argument) for argument in node.args]
        if name in _CHOICES:
            return np.where(np.isnan(numbers[0]), np.nan, np.where(*numbers))
        return _ELEMENTWISE[name](*numbers)


def _test(function: Any, *values: Any) -> np.ndarray:
    """A truth as 0 or 1. NaN stays NaN, or a comparison would hide the log of a negative number."""
    return np.where(reduce(np.logical_or, map(np.isnan, values)), np.nan, function(*values))


def _comparable(side: Any) -> Any:
    """Levels or a constant as text, in which a count written 0.0 is the same as 0."""
    if isinstance(side, pd.Categorical):
        return np.array(list(map(_comparable, side.categories)), dtype=object)[side.codes]
    return re.sub(r"^(-?\d+)\.0+$", r"\1", without_midnight(label(side)))


def _setting(node: ast.expr) -> Any:
    if (items := list_items(node)) is not None:
        return list(map(_setting, items))
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"the option {ast.unparse(node)} must be a plain number, text or list") from None


def _releveled(coded: Coded, given: list[ast.expr]) -> Coded:
    if len(given) != 1 or not isinstance(first := _setting(given[0]), str | int):
        raise ValueError("relevel() needs one reference level, as in relevel(soil, ref='sand')")
    return coded._replace(first=label(first) if isinstance(first, str | bool) else first)


def _coded(coded: Coded, contrasts: ast.expr | None = None, levels: ast.expr | None = None) -> Coded:
    # R's factor() takes the levels second.
    if contrasts is not None and levels is None and list_items(contrasts) is not None:
        contrasts, levels = None, contrasts
    if levels is not None:
        coded = coded._replace(levels=[label(level) for level in _setting(levels)], first=None)
    if contrasts is None:
        return coded
    call = contrasts if isinstance(contrasts, ast.Call) else ast.Call(contrasts, [], [])
    name = ast.unparse(call.func)
    contrast = name.removeprefix("contr.").lower()
    given = [*call.args, *(keyword.value for keyword in call.keywords)]
    if name not in CONTRASTS or len(given) > (contrast == "treatment"):
        raise ValueError("the contrasts must be Treatment, Treatment('level'), Sum or Helmert")
    return coded._replace(contrast=contrast, reference=label(_setting(given[0])) if given else None)
