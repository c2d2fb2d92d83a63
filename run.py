"""Set up .venv if need be, then run a task in it. Needs nothing but Python.

python run.py train [KEY=VALUE ...]         train.py
python run.py test [PYTEST ARGS ...]        the quick tests
python run.py test --all [PYTEST ARGS ...]  the slow tests too; `test -m slow` runs only those
python run.py lint                          ruff, mypy and import-linter
python run.py setup                         only the set-up
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
PINS = ROOT / "requirements.txt"
STAMP = VENV / "requirements.sha256"
OLDEST_PYTHON = (3, 11)
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def python(*arguments: object, cwd: Path = ROOT, **variables: str) -> None:
    """Run the environment's Python, and exit with its status if it fails."""
    command = [str(PYTHON), *map(str, arguments)]
    if status := subprocess.call(command, cwd=cwd, env={**os.environ, **variables}):
        sys.exit(status)


def setup() -> None:
    """Install the pinned packages, unless .venv already holds these very pins."""
    digest = hashlib.sha256(PINS.read_bytes()).hexdigest()
    if PYTHON.exists() and STAMP.exists() and STAMP.read_text() == digest:
        return
    print(f"Installing the pinned packages into {VENV}. This takes a few minutes.", flush=True)
    # An interrupted set-up can leave a Python with no pip.
    if not (PYTHON.exists() and any(PYTHON.parent.glob("pip*"))):
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    install = ("-m", "pip", "install", "--disable-pip-version-check")
    python(*install, "--requirement", PINS)
    python(*install, "--quiet", "--no-deps", "--editable", ROOT)
    STAMP.write_text(digest)


def train(*arguments: str) -> None:
    python(ROOT / "train.py", *arguments, cwd=Path.cwd())


def test(*arguments: str) -> None:
    """Run pytest, without the slow tests unless `--all` or a choice of markers is given."""
    is_quick = not any(argument == "--all" or argument.startswith("-m") for argument in arguments)
    tier = ("-m", "not slow") if is_quick else ()
    others = (argument for argument in arguments if argument != "--all")
    try:
        python("-m", "pytest", "--numprocesses=2", *tier, *others, cwd=ROOT, **ONE_THREAD)
    finally:
        if is_quick:  # With several processes, pytest does not say what it deselects.
            print("Tests marked slow were left out. Add --all to run them too.")


def lint(*arguments: str) -> None:
    python("-m", "ruff", "check", *arguments)
    python("-m", "ruff", "format", "--check", *arguments)
    python("-m", "mypy")
    python("-c", "from importlinter.cli import lint_imports_command as main; main(['--no-cache'])")


def main() -> None:
    tasks = {"train": train, "test": test, "lint": lint}
    name, *arguments = sys.argv[1:] or [""]
    if name not in (*tasks, "setup"):
        print(__doc__)
        sys.exit(0 if name in ("-h", "--help") else 2)
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(f"torchssm needs Python 3.11 or newer; this is {sys.version.split()[0]}.")
    setup()
    if name in tasks:
        tasks[name](*arguments)


if __name__ == "__main__":
    main()
