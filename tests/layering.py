"""A package's imports as a graph, read from its source, and the rules that the graph must obey."""

import ast
import graphlib
from importlib.util import resolve_name


def imported_names(path, package):
    """The dotted names that a file imports, wherever it does: inside a function and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def _prefixes(name):
    """a, a.b and a.b.c, for a.b.c."""
    parts = name.split(".")
    return [".".join(parts[:length]) for length in range(1, len(parts) + 1)]


def import_graph(root):
    """For each module of the package in the folder `root`, those of its modules that it imports."""
    files = {}
    for path in sorted(root.rglob("*.py")):
        parts = path.relative_to(root.parent).with_suffix("").parts
        files[".".join(parts).removesuffix(".__init__")] = path, ".".join(parts[:-1])
    graph = {module: set() for module in files}
    for module, (path, package) in files.items():
        for name in imported_names(path, package):
            if found := [one for one in _prefixes(name) if one in files]:
                # Importing a module also runs the __init__.py of each folder above it, except the folders
                # that hold the importer, which have been entered already.
                graph[module] |= {found[-1]} | (set(found) - set(_prefixes(package)))
    return graph


def circle(graph):
    """The modules of some circle of imports; an empty set if there is none."""
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return set(error.args[1])
    return set()


def _imports(graph):
    return sorted((module, target) for module, targets in graph.items() for target in targets)


def imports_of_later_layers(graph, layers):
    """(importer, imported) pairs that go against the order. A module in no layer raises ValueError."""
    rank = {module: layers.index([*module.split("."), "__init__"][1]) for module in graph}
    return [(module, target) for module, target in _imports(graph) if rank[target] > rank[module]]


def imports_of_other_models(graph, models, shared):
    """(importer, imported) pairs in which anything inside the package `models` reaches into another model's folder.

    `shared` names the folders and files there that are no model. Only the package's own __init__.py is exempt.
    """

    def folder(module):
        return module.removeprefix(f"{models}.").split(".")[0] if module.startswith(f"{models}.") else None

    return [
        (module, target)
        for module, target in _imports(graph)
        if folder(module) and folder(target) not in (None, folder(module), *shared)
    ]
