"""Find the source that a kernel may have compiled in, to tell when its cached code is stale."""

import ast
from functools import cache
from hashlib import sha256
from pathlib import Path

_PACKAGE = "torchssm.kernels"
_ROOT = Path(__file__).parents[1]


@cache
def stamp(folder: Path) -> str:
    """Digest all that a kernel of this folder may have compiled in."""
    return sha256(b"".join(path.read_bytes() for path in reached_from(folder))).hexdigest()


def reached_from(folder: Path) -> list[Path]:
    """Return a folder's modules, and all the kernel modules that they import, however indirectly.

    The rest of the library is not followed: compiled code must take nothing from it.
    """
    found, pending = set(), list(folder.glob("*.py"))
    while pending:
        if (path := pending.pop()) not in found:
            found.add(path)
            pending += _imported_by(path)
    return sorted(found)


@cache
def _imported_by(path: Path) -> list[Path]:
    stems = []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            stems += [_locate(alias.name, 0, path) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = node.module or ""
            # What is imported from a package may be a module.
            names = [module, *(f"{module}.{alias.name}" for alias in node.names)]
            stems += [_locate(name, node.level, path) for name in names]
    files = (x for stem in stems if stem for x in (stem.with_suffix(".py"), stem / "__init__.py"))
    return [file for file in files if file.is_file()]


def _locate(module: str, level: int, importer: Path) -> Path | None:
    """Return a module's path with no suffix, if it is named relatively or is among the kernels."""
    if level:
        return importer.parents[level - 1].joinpath(*module.split("."))
    if f"{module}.".startswith(f"{_PACKAGE}."):
        return _ROOT.joinpath(*module.removeprefix(_PACKAGE).split("."))
    return None
