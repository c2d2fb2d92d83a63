"""Turn LLVM IR into machine code for this CPU, and keep that on disk."""

import hashlib
import os
import sys
import tempfile
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm

from torchssm.kernels.cpu.compiled.abi import CPU_FEATURES, CPU_NAME

_DIGEST = hashlib.sha256().digest_size
_LONGEST_OPTIMIZED = 3_000_000  # characters; longer code gains little, and takes five times as long
_lock = threading.Lock()
_loaded: dict[str, Any] = {}  # Code must outlive every graph that may still run backward.


def addresses(source: str, names: list[str]) -> list[int]:
    """Return where the named functions of a module can be called."""
    target = f"{llvm.llvm_version_info} {llvm.get_process_triple()} {CPU_NAME} {CPU_FEATURES}"
    key = hashlib.sha256(f"{target}\n{source}".encode()).hexdigest()[:32]
    with _lock:
        if key not in _loaded:
            path = _cache_folder() / f"{key}.o"
            _loaded[key] = _linked(_read(path) or _write(path, _assembled(source)))
        return [_loaded[key].get_function_address(name) for name in names]


def _cache_folder() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen) / "torchssm-steps"
    base = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    return Path(base or os.path.expanduser("~/.cache")) / "torchssm" / "steps"


def _read(path: Path) -> bytes | None:
    """A damaged file is compiled again, as running it could crash the process."""
    with suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST]:
            return content[_DIGEST:]
    return None


def _write(path: Path, code: bytes) -> bytes:
    with suppress(OSError):  # A full disk costs the next process a compilation, no more.
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)
    return code


def _machine(level: int) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=CPU_NAME, features=CPU_FEATURES, opt=level, codemodel="jitdefault", jit=True
    )


def _assembled(source: str) -> bytes:
    """The graph has merged and dropped what it can, so only LLVM's back end runs."""
    _announce()
    module = llvm.parse_assembly(source, llvm.create_context())
    module.triple = llvm.get_process_triple()
    module.verify()
    return _machine(1 if len(source) < _LONGEST_OPTIMIZED else 0).emit_object(module)


def _linked(code: bytes) -> Any:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("", llvm.create_context()), _machine(0))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


@cache
def _announce() -> None:
    print("torchssm: compiling a model's step; later runs load it from disk.", file=sys.stderr)
