"""The kernel cache and other CPUs, on a kernel that compiles in a moment."""

import os
import runpy
import subprocess
import sys
import types
from pathlib import Path

import numba
import numpy as np
import pytest

import torchssm
from torchssm.kernels.cpu import jit
from torchssm.kernels.cpu.numba_private import cpu_features

KERNEL = """
from torchssm.kernels.cpu import numerics, simd
from torchssm.kernels.cpu.jit import kernel

@kernel
def sum_exp(values):
    total = simd.splat(values, 0)
    for index in range(0, values.size, simd.lanes(values)):
        total += numerics.exp(simd.load_first(values, index, values.size - index, -1e4))
    return simd.sum_lanes(total)
"""
# An empty stand-in for the top package spares each process the import of torch.
CHILD = f"""
import sys, types
sys.modules["torchssm"] = types.ModuleType("torchssm")
sys.modules["torchssm"].__path__ = {list(torchssm.__path__)}
import numpy as np, tiny
print(flush=True)
sys.stdin.read()
for dtype in sys.argv[1:]:
    values = np.linspace(-9, 0, 37, dtype=dtype)
    np.testing.assert_allclose(tiny.sum_exp(values), np.exp(values).sum(), 8 * np.finfo(dtype).eps)
print(tiny.simd.VECTOR_BYTES, len(tiny.sum_exp.stats.cache_hits))
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setitem(sys.modules, "tiny", types.ModuleType("tiny"))
    (folder := tmp_path / "install").mkdir()
    (folder / "tiny.py").write_text(KERNEL)
    jit._announce.cache_clear()
    return folder


def comes_from_disk(install, dtype=np.float64):
    """Import the kernel afresh and check its answer."""
    sum_exp = runpy.run_path(str(install / "tiny.py"), run_name="tiny")["sum_exp"]
    assert sum_exp(np.zeros(5, dtype)) == 5
    return bool(sum_exp.stats.cache_hits)


def block(folder: Path):
    """Put a file in a folder's place. Unlike permissions, this also stops root."""
    folder.touch()


def run_together(install, *jobs):
    """Run each (dtypes, environment) in a process; return its vector size and its cache hits."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": install}
    children = [
        subprocess.Popen([sys.executable, "-c", CHILD, *dtypes], env=os.environ | extra, **pipes)
        for dtypes, extra in jobs
    ]
    for child in children:
        child.stdout.readline()
    for child in children:
        child.stdin.close()
    answers = [tuple(map(int, child.stdout.read().split())) for child in children]
    assert {child.wait() for child in children} == {0}
    return answers


def test_compilation_is_announced_once_and_loading_is_silent(install, capsys):
    assert not comes_from_disk(install)
    assert not comes_from_disk(install, np.float32)
    assert len(capsys.readouterr().err.splitlines()) == 1
    jit._announce.cache_clear()
    assert comes_from_disk(install)
    assert capsys.readouterr().err == ""


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is elsewhere")
class TestReadOnlyInstall:
    def test_kernels_are_kept_in_the_users_folder(self, install):
        block(install / "__pycache__")
        assert [comes_from_disk(install) for _ in range(2)] == [False, True]
        assert list(install.parent.glob("user/**/*.nbc"))

    def test_kernels_run_with_nowhere_to_keep_them(self, install):
        block(install / "__pycache__")
        block(install.parent / "user")
        assert not comes_from_disk(install)


@pytest.mark.slow
def test_two_processes_compile_at_once(install):
    dtypes = ["float32", "float64"]
    run_together(install, (dtypes, {}), (dtypes[::-1], {}))
    assert all(comes_from_disk(install, dtype) for dtype in dtypes)


@pytest.mark.slow
@pytest.mark.skipif("+avx2" not in cpu_features(), reason="needs AVX2")
def test_older_cpus_get_their_own_code_from_a_shared_folder(install):
    # Numba keeps the host's features under any CPU name but "generic", unless they are set too.
    jobs = [
        (["float32", "float64"], {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features})
        for name, features in [("haswell", "+avx2,+fma"), ("generic", "")]
    ]
    assert [run_together(install, job) for job in jobs] == [[(32, 0)], [(32, 0)]]
