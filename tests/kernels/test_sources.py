"""A kernel is compiled again when a module that it imports changes, and only then."""

import ast
import importlib
import sys
from pathlib import Path

import pytest

from torchssm.kernels.cpu import sources

CPU = Path(sources.__file__).parent
MODULES = {
    "first/scaled.py": """
from torchssm.kernels.cpu.jit import kernel
from ..second.link import FACTOR

@kernel
def scaled(x):
    return FACTOR * x
""",
    "second/link.py": "from ..third.constants import FACTOR",
    "second/unused.py": "",
    "third/constants.py": "FACTOR = 2",
}


def run_afresh():
    """Return the toy kernel's answer as a new process would, and whether it came from disk."""
    for cached in (sources.stamp, sources._imported_by):
        cached.cache_clear()
    try:
        scaled = importlib.import_module("toy.first.scaled").scaled
        return scaled(1), bool(scaled.stats.cache_hits)
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]


def test_an_edit_in_a_sibling_folder_reaches_the_kernel(tmp_path, monkeypatch):
    for name, text in MODULES.items():
        (path := tmp_path / "toy" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    assert [run_afresh(), run_afresh()] == [(2, False), (2, True)]
    (tmp_path / "toy/second/unused.py").write_text("FACTOR = 5")
    assert run_afresh() == (2, True)
    (tmp_path / "toy/third/constants.py").write_text("FACTOR = 30")
    assert run_afresh() == (30, False)


@pytest.mark.parametrize(
    "statement",
    [
        "from torchssm.kernels.cpu.hmm.rows import anything",
        "from torchssm.kernels.cpu.hmm import rows",
        "import torchssm.kernels.cpu.hmm.rows as rows",
        "def later():\n    from torchssm.kernels.cpu.hmm import rows",
    ],
)
def test_every_form_of_import_is_followed(statement, tmp_path):
    (tmp_path / "new.py").write_text(statement)
    reached = set(sources.reached_from(tmp_path))
    assert {tmp_path / "new.py", CPU / "hmm/rows.py", CPU / "simd.py", CPU / "jit.py"} <= reached
    assert CPU / "kalman/layout.py" not in reached


def imports(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def importers(folder, wanted):
    return {path for path in folder.rglob("*.py") if any(map(wanted, imports(path)))}


def test_compiled_code_takes_nothing_from_where_the_stamp_does_not_look():
    def is_outside(name):
        return name.startswith("torchssm.") and not name.startswith("torchssm.kernels.")

    assert importers(CPU, is_outside) == {CPU / "threads.py"}  # which compiles nothing


def test_one_module_imports_the_insides_of_numba():
    found = importers(CPU.parents[1], lambda name: name.startswith("numba.core"))
    assert found == {CPU / "numba_private.py"}
