"""Reading the terms that are not fixed coefficients: (1 | g), s(x), field(x), bym2(g), icar(g) and ar1(t).

The text here has aliases for columns already, and a bar is left in it only where it is outside every call.
"""

import ast
import math
import re
from collections.abc import Callable
from typing import NamedTuple

from spatbin_jax.data.formulas.expressions import Interpreter, check_expression, list_items
from spatbin_jax.data.messages import shortened
from spatbin_jax.errors import InputError
from spatbin_jax.inference.structure import OF_AREAS

CALLS = ("s", "field", "ar1", *OF_AREAS)
MAX_KNOTS = 100
_DEFAULT_KNOTS = 10
_TEXT = r""""[^"]*"|'[^']*'"""
_TOKEN = re.compile(rf"{_TEXT}|\|\||.", re.DOTALL)
_CALL = re.compile(rf"\b({'|'.join(CALLS)})\s*\(")

# Each term is a product of expressions; the intercept is the empty one.
Terms = tuple[tuple[str, ...], ...]


class GroupTerm(NamedTuple):
    slopes: Terms
    keys: tuple[str, ...]  # each combination of these expressions' values is a level
    correlated: bool
    kind: str = "independent"  # as for a `Grouping`


class SmoothTerm(NamedTuple):
    covariate: str
    knots: int
    by: str | None
    cyclic: bool
    period: tuple[float, float] | None


class Special(NamedTuple):
    groups: tuple[GroupTerm, ...] = ()
    smooths: tuple[SmoothTerm, ...] = ()
    fields: tuple[str, ...] = ()
    ar1: str | None = None  # the column of times

    @property
    def covariates(self) -> list[str]:
        """The expressions in these terms, apart from those that only say which group a row is in."""
        slopes = [source for group in self.groups for term in group.slopes for source in term]
        smoothed = [source for one in self.smooths for source in (one.covariate, one.by) if source is not None]
        return [*slopes, *smoothed, *self.fields]

    @property
    def keys(self) -> list[str]:
        return [key for group in self.groups for key in group.keys]


def separate(source: str, expand: Callable[[str], Terms], readable: Callable[[str], str]) -> tuple[str, Special]:
    """A formula's right side without these terms, and the terms. `expand` reads what is left of a bar."""
    if not _has_special(source):
        return source, Special()
    rest, groups, smooths, fields = "", list[GroupTerm](), list[SmoothTerm](), list[str]()
    times: list[str] = []
    for sign, piece in _split(source, ("+", "-")):
        if not _has_special(piece):
            rest += f" {sign} {piece}"
            continue
        shown, call = shortened(readable(piece)), _CALL.match(piece)
        inside = _bracketed(piece[call.end() - 1 :] if call else piece)
        parts = _split(inside or "", ("|", "||"))
        if sign == "-" or inside is None or len(parts) != (1 if call else 2) or any(_has_special(p) for _, p in parts):
            raise InputError(
                f"{shown!r} cannot be read. A group, a smooth or a field must be a term of its own, added with +, "
                "as in 'y ~ x + (1 | village) + s(depth) + field(x)'. For a smooth at each level of a factor, write "
                "s(depth, by=soil); for a condition with 'or', write I(a | b)."
            )
        if call is None:
            (_, left), (bar, right) = parts
            if not left or not (slopes := expand(left)):
                raise InputError(f"{shown!r} has nothing before the bar. For an intercept a group, write (1 | g).")
            groups += [GroupTerm(slopes, keys, bar == "|") for keys in _nested(right, shown)]
        elif call[1] in OF_AREAS:
            groups.append(GroupTerm(((),), (_column_of(_as_call(piece), shown),), True, call[1]))
        elif call[1] == "ar1":
            times.append(_column_of(_as_call(piece), shown))
        elif call[1] == "s":
            smooths.append(_smooth(_as_call(piece), shown, readable))
        else:
            fields.append(_field(_as_call(piece), shown))
    if sum(one.kind in OF_AREAS for one in groups) > 1:
        raise InputError("A formula takes one term of areas. Keep bym2(), which has icar() as a part.")
    if len(times) > 1:
        raise InputError("A formula takes one ar1(), since a fit has one column of times.")
    named = [f"field({one})" for one in fields] + [smooth_name(one) for one in smooths]
    for name in named:
        if named.count(name) > 1:
            raise InputError(f"The formula has {shortened(readable(name))} twice. Remove one.")
    return re.sub(r"^\+ *(?=.)", "", rest.strip()) or "1", Special(
        tuple(groups), tuple(smooths), tuple(fields), next(iter(times), None)
    )


def smooth_name(term: SmoothTerm) -> str:
    return f"s({term.covariate})" + ("" if term.by is None else f":{term.by}")


def _has_special(source: str) -> bool:
    unquoted = re.sub(_TEXT, "", source)
    return "|" in unquoted or _CALL.search(unquoted) is not None


def _split(source: str, separators: tuple[str, ...]) -> list[tuple[str, str]]:
    """The pieces between the separators that are outside all brackets, each with the separator before it."""
    pieces, depth = [["", ""]], 0
    for token in _TOKEN.findall(source):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if depth == 0 and token in separators:
            pieces.append([token, ""])
        else:
            pieces[-1][1] += token
    return [(separator, piece.strip()) for separator, piece in pieces]


def _bracketed(source: str) -> str | None:
    """What is inside, if one pair of round brackets encloses all the text."""
    depth, tokens = 0, _TOKEN.findall(source)
    for place, token in enumerate(tokens, start=1):
        depth += (token == "(") - (token == ")")
        if depth == 0:
            return source[1:-1] if token == ")" and place == len(tokens) else None
    return None


def _nested(source: str, shown: str) -> list[tuple[str, ...]]:
    """The groupings after a bar: a/b is a, and b within a."""
    found: list[tuple[str, ...]] = [()]
    for _, stage in _split(source, ("/",)):
        keys = []
        for _, key in _split(stage, (":",)):
            if not key or not isinstance(node := ast.parse(key, mode="eval").body, ast.Name | ast.Call):
                raise InputError(
                    f"{shown!r} needs a column after the bar, or columns joined by / or :. "
                    "For crossed groups, write (1 | a) + (1 | b)."
                )
            keys.append(ast.unparse(node))
        found.append(tuple(dict.fromkeys([*found[-1], *keys])))
    return found[1:]


def _as_call(source: str) -> ast.Call:
    node = ast.parse(source, mode="eval").body
    assert isinstance(node, ast.Call)
    return node


def _column_of(call: ast.Call, shown: str) -> str:
    if len(call.args) != 1 or call.keywords or not isinstance(call.args[0], ast.Name):
        raise InputError(f"{shown!r} must name one column, and nothing else, as in bym2(district) or ar1(year).")
    return call.args[0].id


def _field(call: ast.Call, shown: str) -> str:
    if len(call.args) != 1 or call.keywords or isinstance(call.args[0], ast.Constant):
        raise InputError(
            f"{shown!r} must name one covariate, whose coefficient then varies over space, as in field(depth). "
            "The model has a field for the intercept already."
        )
    return ast.unparse(call.args[0])


def _smooth(call: ast.Call, shown: str, readable: Callable[[str], str]) -> SmoothTerm:
    options = {keyword.arg: keyword.value for keyword in call.keywords}
    if len(call.args) != 1:
        raise InputError(
            f"{shown!r} must have one covariate, and named options, as in s(depth, k=5). Give each covariate its own "
            "s(). The coordinates need none, since the field is a smooth surface already."
        )
    if unknown := [name for name in options if name not in ("k", "by", "bs", "period")]:
        raise InputError(f"{shown!r} has no option {unknown[0]!r}. The options of s() are k, by, bs and period.")
    kind = getattr(options["bs"], "value", None) if "bs" in options else "cr"
    if kind not in ("cr", "tp", "cc"):
        raise InputError(
            f"In {shown!r}, bs must be 'cr' or 'tp', which both give a cubic spline, or 'cc' for a cyclic one. "
            "For an effect of each level of a factor, write (1 | g)."
        )
    knots, least = getattr(options["k"], "value", None) if "k" in options else _DEFAULT_KNOTS, 3 + (kind == "cc")
    if not isinstance(knots, int) or not least <= knots <= MAX_KNOTS:
        raise InputError(
            f"In {shown!r}, k must be a whole number from {least} to {MAX_KNOTS}. It only caps how much the curve "
            f"can bend, and the default of {_DEFAULT_KNOTS} is usually enough."
        )
    if "period" in options and kind != "cc":
        raise InputError(f"In {shown!r}, a period is for a cyclic smooth. Add bs='cc', or leave the period out.")
    period = _period(options["period"], shown, readable) if "period" in options else None
    by = ast.unparse(options["by"]) if "by" in options else None
    return SmoothTerm(ast.unparse(call.args[0]), knots, by, kind == "cc", period)


def _period(node: ast.expr, shown: str, readable: Callable[[str], str]) -> tuple[float, float]:
    """Its two ends, which may be arithmetic such as 2 * pi. One number is a period that starts at 0."""
    items = list_items(node)
    sources = ["0", ast.unparse(node)] if items is None else list(map(ast.unparse, items))
    for source in sources:
        check_expression(source, readable)
    try:
        low, high = (float(Interpreter({}, {})(source)) for source in sources)
    except (ValueError, TypeError, ArithmeticError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(f"In {shown!r}, the period must be its two ends, the lower first, as in period=c(0, 360).")
    return low, high
