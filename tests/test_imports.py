"""`import torchssm` stays light. import-linter checks the layers; see pyproject.toml."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
HEAVY = {"pytorch_lightning", "hydra", "omegaconf", "pandas", "matplotlib", "triton", "numba"}
PEERS = {"hmmlearn", "pykalman"}


@pytest.mark.parametrize(
    "module", ["torchssm", pytest.param("torchssm.data", marks=pytest.mark.slow)]
)
def test_import_loads_nothing_heavy(module):
    # What torch loads by itself is beyond the library's control.
    code = f"import sys, torch; old = {{*sys.modules}}; from {module} import *; "
    code += "print(*{*sys.modules} - old)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert module in loaded
    assert (HEAVY | PEERS).isdisjoint(loaded)
