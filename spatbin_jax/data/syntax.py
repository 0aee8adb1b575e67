"""Reading a formula: its columns, its terms, and whether its Python is of the permitted kind."""

import ast
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from spatbin_jax.data.cells import label
from spatbin_jax.data.expressions import CONTRASTS, FUNCTIONS, check_expression
from spatbin_jax.data.messages import no_such_column
from spatbin_jax.errors import InputError

# Each column is replaced by a plain identifier, so that no parser has to cope with its real name.
_ALIAS = re.compile(r"_column(\d+)_")
_QUOTED = re.compile(r"""`([^`]+)`|Q\(\s*(?:"([^"]+)"|'([^']+)')\s*\)""")
_LITERAL = re.compile(r""""[^"\\]*"|'[^'\\]*'|(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?![\w.])""")
_WORD = re.compile(r"[\w.]+")
_KEYWORD = re.compile(r"[a-z]\w*\s*=(?!=)")
_SYMBOL = re.compile(r"!=|&&?|\|\|?|.", re.DOTALL)
_PYTHON_WORDS = {word: word for word in ("and", "or", "not", "in", "True", "False")}
_PYTHON_WORDS |= {"TRUE": "True", "FALSE": "False"}
# Python's own ^, & and | bind in an order that would silently change the meaning of a formula from R.
_SYMBOLS = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "\n": " "}
_MAX_LENGTH = 20_000
_MAX_ORDER = 4


@dataclass(frozen=True)
class Formula:
    """A checked formula. Its expressions are Python source, with aliases in place of columns."""

    columns: tuple[str, ...]
    response: str | None
    terms: tuple[tuple[str, ...], ...]  # each a product of expressions; the intercept is the empty one
    offsets: tuple[str, ...]

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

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
        raise InputError(f"The formula {formula!r} needs one ~ with terms after it, as in 'y ~ x' or 'y ~ 1'.")
    try:
        response = ast.unparse(ast.parse(sides[0], mode="eval")) if sides[0] else None
        terms, offsets = _terms(sides[1])
        parsed = Formula(columns, response, terms, offsets)
        for source in filter(None, [response, *parsed.factors, *offsets]):
            check_expression(source, parsed.readable)
    except InputError:
        raise
    except Exception as error:
        # The parsers raise many kinds. formulaic's later lines only repeat the formula, in colour.
        reason = _readable(str(getattr(error, "msg", error)).partition("\n")[0], columns).rstrip(".")
        if "|" in formula:
            reason = "random effects such as (1 | group) are not supported"
        raise InputError(f"The formula {formula!r} cannot be read: {reason}. Write it as 'y ~ x + z'.") from None
    if response is not None and isinstance(ast.parse(response, mode="eval").body, ast.BinOp):
        raise InputError("The formula must have one response. Put arithmetic on columns inside I(...).")
    if (response,) in terms:
        raise InputError(f"The response {parsed.readable(str(response))!r} is also a term. Remove the term.")
    return parsed


def _readable(source: str, columns: Sequence[str]) -> str:
    return _ALIAS.sub(lambda match: columns[int(match[1])] if int(match[1]) < len(columns) else match[0], source)


def _terms(source: str) -> tuple[tuple[tuple[str, ...], ...], tuple[str, ...]]:
    import formulaic
    from formulaic.parser.algos.tokenize import tokenize

    # formulaic expands a power by listing every product, which for a large one never ends.
    for operator, power in pairwise(token.token for token in tokenize(source)):
        if operator == "**" and not (power.isdecimal() and int(power) <= _MAX_ORDER):
            raise InputError(f"Interactions by ^ go up to order {_MAX_ORDER}. For a power, write I(x^5).")
    terms, offsets = [], []
    parsed: Any = formulaic.Formula(source)
    for term in parsed:
        factors = tuple(factor.expr for factor in term.factors if factor.expr != "1")
        if len(factors) == 1 and re.match(r"offset\(", factors[0]):
            offsets.append(factors[0].removeprefix("offset"))
        else:
            terms.append(factors)
    return tuple(terms), tuple(offsets)


def _substitute(formula: str, available: Sequence[str]) -> tuple[list[str], tuple[str, ...]]:
    """The text on each side of ~, with aliases for columns, and those columns."""
    bare = sorted((name for name in available if _needs_no_quotes(name, available)), key=len, reverse=True)
    used: list[str] = []
    sides, at = [""], 0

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
            read = written = found[0]
        elif name := next((name for name in bare if _starts_with_column(rest, name)), None):
            read, written = name, alias(name)
        elif found := _LITERAL.match(rest):
            read = written = found[0]
        elif found := _WORD.match(rest):
            read, written = found[0], _word(found[0], rest, available)
        else:
            read = _SYMBOL.findall(rest[:2])[0]
            written = _SYMBOLS.get(read, read)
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
    known = [word != name and (word in available or word in FUNCTIONS) for word in words]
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
        if word in FUNCTIONS or word in CONTRASTS or word == "offset":
            return word
        if word == "cbind":
            raise InputError("In place of cbind(), make the successes the response and give `trials`.")
        known = ", ".join(sorted(name for name in FUNCTIONS if "." not in name))
        raise InputError(f"{word}() is not allowed in a formula. Compute it as a column, or use: {known}.")
    if word in CONTRASTS or word in ("pi", "np.pi"):
        return word.removeprefix("np.")
    phrase = re.match(r"[\w.]+( +(?!(and|or|not|in)\b)[\w.]+)*", text)
    raise no_such_column(phrase[0] if phrase else word, available, "the formula")
