"""Reading a formula: its columns, its terms, and whether its Python is of the permitted kind."""

import ast
import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from spatbin_jax.data.formulas.expressions import CONTRASTS, FUNCTIONS, check_expression
from spatbin_jax.data.formulas.formulaic_calls import expanded_terms, tokens
from spatbin_jax.data.formulas.plain import plain_terms
from spatbin_jax.data.formulas.special import CALLS, Special, Terms, separate
from spatbin_jax.data.messages import no_such_column, shortened
from spatbin_jax.data.reading.cells import label
from spatbin_jax.errors import InputError

# Each column is replaced by a plain identifier, so that no parser has to cope with its real name.
_ALIAS = re.compile(r"_column(\d+)_")
_QUOTED = re.compile(r"""`([^`]+)`|Q\(\s*(?:"([^"]+)"|'([^']+)')\s*\)""")
_LITERAL = re.compile(r""""[^"\\]*"|'[^'\\]*'|(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])""")
_WORD = re.compile(r"[\w.]+")
_KEYWORD = re.compile(r"([a-z]\w*|Boundary\.knots)\s*=(?!=)")
_R_SYNTAX = re.compile(r"%in%|splines::(?=[nb]s\b)")
# R's names that Python cannot parse. Labels and messages show them as they were typed.
_R_NAMES = {"as.factor": "as_factor", "Boundary.knots": "Boundary_knots"}
_SYMBOL = re.compile(r"!=|&&?|\|\|?|.", re.DOTALL)
_PYTHON_WORDS = {word: word for word in ("and", "or", "not", "in", "True", "False")}
_PYTHON_WORDS |= {"TRUE": "True", "FALSE": "False"}
# Python's own ^, & and | bind in an order that would silently change the meaning of a formula from R.
_SYMBOLS = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "\n": " "}
# Columns called `temp (c)` or `c/ns` must not need quotes because these are functions too.
_NOT_RESERVED = {"c", "ns"}
_MAX_LENGTH = 20_000
_MAX_ORDER = 4


@dataclass(frozen=True)
class Formula:
    """A checked formula. Its expressions are Python source, with aliases in place of columns."""

    columns: tuple[str, ...]
    response: str | None
    terms: tuple[tuple[str, ...], ...]  # each a product of expressions; the intercept is the empty one
    offsets: tuple[str, ...]
    failures: str | None = None  # the second argument of cbind(), whose first is the response
    special: Special = Special()  # noqa: RUF009

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def covariates(self) -> list[str]:
        """The expressions that the response depends on, apart from offsets and the keys of groups."""
        return list(dict.fromkeys([*self.factors, *self.special.covariates]))

    @property
    def right_side(self) -> list[str]:
        """Every expression there. A group's key is marked as a factor, so that its cells need not be numbers."""
        return [*self.covariates, *self.offsets, *(f"C({key})" for key in self.special.keys)]

    @property
    def left_side(self) -> list[str]:
        return [source for source in (self.response, self.failures) if source is not None]

    def aliases(self, *expressions: str) -> dict[str, str]:
        """The columns in these expressions, by alias."""
        nodes = (node for source in expressions for node in ast.walk(ast.parse(source)))
        found = (_ALIAS.fullmatch(node.id) for node in nodes if isinstance(node, ast.Name))
        return {match[0]: self.columns[int(match[1])] for match in found if match}

    def readable(self, source: str) -> str:
        return _readable(source, self.columns)


def parse(formula: str, available: Sequence[str]) -> Formula:
    """Parse and check a formula about the columns `available`. Nothing is evaluated."""
    if len(formula) > _MAX_LENGTH:
        raise InputError(f"The formula is longer than {_MAX_LENGTH:,} characters. Shorten it.")
    sides, columns = _substitute(unicodedata.normalize("NFC", formula), available)
    if len(sides) != 2 or not sides[1]:
        raise InputError(
            f"The formula {shortened(formula)!r} needs one ~ with terms after it, as in 'y ~ x' or 'y ~ 1'."
        )
    try:
        response, failures = _left_side(sides[0])
        ordinary, special = separate(sides[1], _slopes, lambda source: _readable(source, columns))
        terms, offsets = _terms(ordinary)
        # A varying coefficient varies about a fixed one.
        terms += tuple((source,) for source in special.fields if (source,) not in terms)
        parsed = Formula(columns, response, terms, offsets, failures, special)
        for source in (*parsed.left_side, *parsed.covariates, *offsets, *special.keys):
            if re.search(r"\bcbind\(", source):
                raise InputError("cbind() must be the whole left side, as in 'cbind(yes, no) ~ x'.")
            check_expression(source, parsed.readable)
    except InputError:
        raise
    except Exception as error:
        # The parsers raise many kinds. formulaic's later lines only repeat the formula, in colour.
        reason = shortened(_readable(str(getattr(error, "msg", error)).partition("\n")[0], columns)).rstrip(".")
        raise InputError(
            f"The formula {shortened(formula)!r} cannot be read: {reason}. Write it as 'y ~ x + z'."
        ) from None
    if response is not None and failures is None and isinstance(ast.parse(response, mode="eval").body, ast.BinOp):
        raise InputError("The formula must have one response. Put arithmetic on columns inside I(...).")
    if (response,) in terms or response in (*special.covariates, *special.keys):
        raise InputError(f"The response {parsed.readable(str(response))!r} is also a term. Remove the term.")
    return parsed


def _left_side(source: str) -> tuple[str | None, str | None]:
    """The response, and the failures if it is cbind(successes, failures)."""
    if not source:
        return None, None
    match node := ast.parse(source, mode="eval").body:
        case ast.Call(func=ast.Name(id="cbind"), args=[yes, no], keywords=[]):
            return ast.unparse(yes), ast.unparse(no)
        case ast.Call(func=ast.Name(id="cbind")):
            raise InputError("cbind() takes the successes and the failures, as in 'cbind(yes, total - yes) ~ x'.")
        case ast.Call(func=ast.Name(id="factor" | "as_factor"), args=[ast.Name() as column], keywords=[]):
            return ast.unparse(column), None
    return ast.unparse(node), None


def _readable(source: str, columns: Sequence[str]) -> str:
    for typed, parsed in _R_NAMES.items():
        source = re.sub(rf"\b{parsed}(?=[(=])", typed, source)
    return _ALIAS.sub(lambda match: columns[int(match[1])] if int(match[1]) < len(columns) else match[0], source)


def _expanded(source: str) -> list[tuple[str, ...]]:
    # formulaic expands a power by listing every product, which for a large one never ends.
    for operator, power in pairwise(tokens(source)):
        if operator == "**" and not (power.isdecimal() and int(power) <= _MAX_ORDER):
            raise InputError(f"Interactions by ^ go up to order {_MAX_ORDER}. For a power, write I(x^5).")
    return expanded_terms(source)


def _terms(source: str) -> tuple[tuple[tuple[str, ...], ...], tuple[str, ...]]:
    terms, offsets = [], []
    for factors in plain_terms(source) or _expanded(source):
        if len(factors) == 1 and re.match(r"offset\(", factors[0]):
            offsets.append(factors[0].removeprefix("offset"))
        else:
            terms.append(factors)
    return tuple(terms), tuple(offsets)


def _slopes(source: str) -> Terms:
    terms, offsets = _terms(source)
    if offsets:
        raise InputError("offset() must be a term of its own, as in 'y ~ x + offset(log(area))'.")
    return terms


def _substitute(formula: str, available: Sequence[str]) -> tuple[list[str], tuple[str, ...]]:
    """The text on each side of ~, with aliases for columns, and those columns."""
    bare = sorted((name for name in available if _needs_no_quotes(name, available)), key=len, reverse=True)
    used: list[str] = []
    sides, at = [""], 0
    # For each open bracket, whether it holds Python, as a call's does. Only there does a bar on the right mean "or".
    in_python: list[bool] = []

    def alias(name: str) -> str:
        if name not in available:
            raise no_such_column(name, available, "the formula")
        if name not in used:
            used.append(name)
        return f"_column{used.index(name)}_"

    while rest := formula[at:]:
        if found := _QUOTED.match(rest):
            read, written = found[0], alias(label(found[1] or found[2] or found[3]))
        elif (found := _KEYWORD.match(rest)) and sides[-1].rstrip().endswith(","):
            read, written = found[0], _R_NAMES.get(found[1], found[1]) + "="
        elif found := _R_SYNTAX.match(rest):
            read, written = found[0], " in " if found[0] == "%in%" else ""
        elif name := next((name for name in bare if _starts_with_column(rest, name)), None):
            read, written = name, alias(name)
        elif found := _LITERAL.match(rest):
            read = written = found[0]
        elif found := _WORD.match(rest):
            read, written = found[0], _word(found[0], rest, available)
        else:
            read = _SYMBOL.findall(rest[:2])[0]
            groups = read in ("|", "||") and len(sides) > 1 and not any(in_python)
            written = read if groups else _SYMBOLS.get(read, read)
            if read in ("(", "[", "{"):
                in_python.append(read != "(" or re.match(r"[\w)]", sides[-1].rstrip()[-1:]) is not None)
            elif read in (")", "]", "}"):
                del in_python[-1:]
        at += len(read)
        if read == "~":
            sides.append("")
        else:
            sides[-1] += written
    return [side.strip() for side in sides], tuple(used)


def _needs_no_quotes(name: str, available: Sequence[str]) -> bool:
    """False for a name such as `2020`, or `a-b` beside columns a and b, that has another meaning."""
    if name.isidentifier():
        return True
    words = _WORD.findall(name)
    known = [word != name and (word in available or word in FUNCTIONS - _NOT_RESERVED) for word in words]
    if len(words) > 1 and re.fullmatch(r"[\w. ]+", name):
        return True
    return not all(is_known or _LITERAL.fullmatch(word) for word, is_known in zip(words, known, strict=True))


def _starts_with_column(text: str, name: str) -> bool:
    return text.startswith(name) and not re.match(r"[\w.]|\s*\(", text[len(name) :])


def _word(word: str, text: str, available: Sequence[str]) -> str:
    """A word that is not a column must be one of the few that formulas know."""
    if word in _PYTHON_WORDS:
        return _PYTHON_WORDS[word]
    if word == ".":
        raise InputError("A dot for all other columns is not supported in formulas. Name the terms.")
    if text[len(word) :].lstrip().startswith("("):
        name = _R_NAMES.get(word, word)
        if name in FUNCTIONS or name in CONTRASTS or name in ("offset", "cbind", *CALLS):
            return name
        raise _no_such_function(word)
    if word in CONTRASTS or word in ("pi", "np.pi"):
        return word.removeprefix("np.")
    phrase = re.match(r"[\w.]+( +(?!(and|or|not|in)\b)[\w.]+)*", text)
    raise no_such_column(phrase[0] if phrase else word, available, "the formula")


def _no_such_function(word: str) -> InputError:
    names = {*FUNCTIONS, *CONTRASTS, "offset", "cbind", "as.factor"} - {"c", "as_factor"}
    folded = {name.casefold(): name for name in names if not name.startswith("np.")}
    near = difflib.get_close_matches(word.casefold().removeprefix("np."), folded, n=1)
    hint = f"Did you mean {folded[near[0]]}()? If not, compute" if near else "Compute"
    return InputError(f"{shortened(word)}() is not allowed in a formula. {hint} it as a column.")
