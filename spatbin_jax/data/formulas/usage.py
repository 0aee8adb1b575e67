"""How a formula uses each column, which decides how the column's cells are read."""

import ast
from typing import NamedTuple

from spatbin_jax.data.formulas.expressions import FACTORS, list_items
from spatbin_jax.data.reading.cells import label


class Usage(NamedTuple):
    only_factor: bool  # only ever the argument of C() or the like, so its cells need not be numbers
    only_labels: bool  # only ever that, or tested for equality with quoted text
    named: frozenset[str]  # the levels that the formula quotes for it
    listed: bool  # its levels are given in full


def usage(alias: str, sources: list[str]) -> Usage:
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    uses = {node for node in nodes if isinstance(node, ast.Name) and node.id == alias}
    wrapped: set[ast.expr] = set()
    compared: set[ast.expr] = set()
    named: set[str] = set()
    listed = False
    for node in nodes:
        if (column := _inside_factor(node)) in uses:
            wrapped.add(column)
            named |= {text for inner in ast.walk(node) if (text := _text(inner)) is not None}
            listed |= any(list_items(inner) is not None for inner in ast.walk(node))
        elif isinstance(node, ast.Compare) and len(node.ops) == 1:
            if not isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn):
                continue
            for side, other in ((node.left, node.comparators[0]), (node.comparators[0], node.left)):
                texts = [_text(item) for item in list_items(other) or [other]]
                # A file's TRUE and FALSE are read as numbers, and compared as such.
                words = [text for text in texts if text is not None and text.lower() not in ("true", "false")]
                if side in uses and len(words) == len(texts):
                    compared.add(side)
                    named.update(words)
    return Usage(uses <= wrapped, uses <= wrapped | compared, frozenset(named), listed)


def _text(node: ast.AST) -> str | None:
    return label(node.value) if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


def _inside_factor(node: ast.AST) -> ast.expr | None:
    """What a call such as relevel(factor(x), 'a') makes a factor of."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) in FACTORS and node.args:
        return _inside_factor(node.args[0]) or node.args[0]
    return None


def under_steps(source: str) -> set[str]:
    """The names that pass through something that can jump: a test, a rounding or a factor."""

    def jumps(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            return ast.unparse(node.func).removeprefix("np.") in (*FACTORS, "floor", "ceil", "sign")
        return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod)

    inside = (inner for node in ast.walk(ast.parse(source)) if jumps(node) for inner in ast.walk(node))
    return {node.id for node in inside if isinstance(node, ast.Name)}
