"""A digest of all the source that a module's compiled functions can reach."""

import ast
import hashlib
import marshal
import pkgutil
import sys
from collections.abc import Iterator
from functools import cache
from importlib.abc import InspectLoader
from importlib.machinery import ModuleSpec
from importlib.util import resolve_name
from pathlib import Path
from typing import cast

#: A logged model carries ``prtree`` inside another package. This is that name and a dot, or "".
OUTER_PACKAGE = __name__.removesuffix("prtree.jit.sources")
#: Later versions of the format write the same code differently from one process to the next.
_REPEATABLE_MARSHAL = 2


@cache
def digest_sources(module: str) -> str:
    """Hash a module, and all that it imports from ``prtree`` or its own package, however far."""
    followed = {"prtree", module.partition(".")[0]}
    modules = [module]
    for name in modules:
        ours = {each for each in _imports(name) if each.partition(".")[0] in followed}
        modules += sorted(ours - set(modules))
    as_released = b"".join(map(_content, modules)).replace(OUTER_PACKAGE.encode(), b"")
    return hashlib.sha256(as_released).hexdigest()


@cache
def _spec(module: str) -> ModuleSpec | None:
    """Find a module in a folder or an archive without importing it, if the name is a module's."""
    package, *inner = module.split(".")
    for folder in getattr(sys.modules.get(package), "__path__", ()):
        finder = pkgutil.get_importer(str(Path(folder, *inner).parent))
        if finder and (spec := finder.find_spec(module)) and spec.loader:
            return spec
    return None


@cache
def _source(module: str) -> str | None:
    """Return a module's text, which is "" if it is no module and None if it is only bytecode."""
    spec = _spec(module)
    return cast(InspectLoader, spec.loader).get_source(module) if spec else ""


def _content(module: str) -> bytes:
    if (source := _source(module)) is not None:
        return source.encode()
    loader = cast(InspectLoader, cast(ModuleSpec, _spec(module)).loader)
    return marshal.dumps(loader.get_code(module), _REPEATABLE_MARSHAL)


@cache
def _imports(module: str) -> frozenset[str]:
    """Return every dotted name that a module imports. Some are functions or constants."""
    if (spec := _spec(module)) is None:
        return frozenset()
    if (source := _source(module)) is None:  # It may import anything, so reach every module.
        inside = pkgutil.iter_modules(spec.submodule_search_locations or [], f"{module}.")
        return frozenset({"prtree", module.rpartition(".")[0], *(each.name for each in inside)})
    names: set[str] = set()
    for statement in _statements(ast.parse(source)):
        if isinstance(statement, ast.ImportFrom):
            origin = resolve_name("." * statement.level + (statement.module or ""), spec.parent)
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
