"""A digest of all the source that a module's compiled functions can reach."""

import ast
import hashlib
import sys
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

#: A logged model carries ``prtree`` inside another package. This is that name and a dot, or "".
OUTER_PACKAGE = __name__.removesuffix("prtree.jit.sources")


@cache
def digest_sources(module: str) -> str:
    """Hash a module, and all that it imports from ``prtree`` or its own package, however far."""
    followed = {"prtree", module.partition(".")[0]}
    modules = [module]
    for name in modules:
        ours = {each for each in _imports(name) if each.partition(".")[0] in followed}
        modules += sorted(ours - set(modules))
    as_released = b"".join(map(_source, modules)).replace(OUTER_PACKAGE.encode(), b"")
    return hashlib.sha256(as_released).hexdigest()


@cache
def _path(module: str) -> Path | None:
    """Find a module's file without importing it. A name that is no module has none."""
    package, *inner = module.split(".")
    for folder in getattr(sys.modules.get(package), "__path__", ()):
        stem = Path(folder, *inner)
        for path in (stem / "__init__.py", stem.with_suffix(".py")):
            if path.is_file():
                return path
    return None


@cache
def _source(module: str) -> bytes:
    path = _path(module)
    return path.read_bytes() if path else b""


@cache
def _imports(module: str) -> frozenset[str]:
    """Return every dotted name that a module imports. Some are functions or constants."""
    path = _path(module)
    package = module if path and path.name == "__init__.py" else module.rpartition(".")[0]
    names: set[str] = set()
    for statement in _statements(ast.parse(_source(module))):
        if isinstance(statement, ast.ImportFrom):
            origin = resolve_name("." * statement.level + (statement.module or ""), package)
            names |= {origin, *(f"{origin}.{alias.name}" for alias in statement.names)}
        elif isinstance(statement, ast.Import):
            for alias in statement.names:
                names.add(name := alias.name)
                while not alias.asname and "." in name:  # "import a.b" also gives all of a.
                    names.add(name := name.rpartition(".")[0])
    return frozenset(names)


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """Walk the tree but for expressions, which are most of it and hold no import."""
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield child
            yield from _statements(child)
