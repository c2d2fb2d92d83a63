"""All that the kernels take from outside Numba's documented API: look here when Numba changes."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from hashlib import sha256
from typing import Any

from numba.core import cgutils, config
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global

__all__ = [
    "NO_C_WRAPPER",
    "NO_PYTHON_WRAPPER",
    "AbstractTemplate",
    "AttributeTemplate",
    "cache_on_disk",
    "cgutils",
    "cpu_features",
    "emit_intrinsic",
    "infer_global",
    "struct_value",
    "with_rewrites",
    "with_small_code",
    "without_reference_counts",
]


def cpu_features() -> str:
    """Return the features that Numba compiles for, as in "+avx2,+fma"."""
    chosen = vars(config)["CPU_FEATURES"]  # Numba fills its configuration in at run time.
    return get_host_cpu_features() if chosen is None else chosen


def emit_intrinsic(context: Any, builder: Any, operation: Any, kinds: Any, *values: Any) -> Any:
    """Emit one intrinsic from inside another."""
    signature, emit = operation._defn(context.typing_context, *kinds)
    return emit(context, builder, signature, values)


def struct_value(proxy: Any) -> Any:
    """Emit the value of a structure, such as an array, whose fields have been filled in."""
    return proxy._getvalue()


def cache_on_disk(dispatcher: Any, stamp: Callable[[], str], on_miss: Callable[[], None]) -> None:
    """Keep compiled code while `stamp()` stays the same, and call `on_miss` before compiling."""
    # Numba tries NUMBA_CACHE_DIR, __pycache__ and the user's cache folder, then raises.
    with suppress(RuntimeError):
        dispatcher._cache = _KernelCache(dispatcher.py_func, stamp, on_miss)


class _KernelCache(FunctionCache):
    """Numba's cache, made aware of helper modules and of other processes."""

    def __init__(
        self, function: Any, stamp: Callable[[], str], on_miss: Callable[[], None]
    ) -> None:
        super().__init__(function)
        self._stamp, self._on_miss = stamp, on_miss

    def load_overload(self, signature: Any, context: Any) -> Any:
        self._select_file(signature, context.codegen())
        compiled = super().load_overload(signature, context)
        if compiled is None:
            self._on_miss()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        self._select_file(signature, compiled.codegen)
        with suppress(OSError):  # A full disk costs the next process a compilation, no more.
            super().save_overload(signature, compiled)

    def _select_file(self, signature: Any, codegen: Any) -> None:
        # With one index for all signatures, two processes can claim the same data file.
        variant = sha256(repr((signature, codegen.magic_tuple())).encode()).hexdigest()[:16]
        name = f"{self._impl.filename_base}.{variant}"
        self._cache_file = IndexDataCacheFile(self._cache_path, name, self._stamp())


class _Lower(Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "torchssm_compact_lowering"
    lowering_class = _Lower


class _Compiler(Compiler):
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if stage is NativeLowering else stage, name)
            for stage, name in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


# Options of `numba.njit`.
NO_C_WRAPPER = {"no_cfunc_wrapper": True}
NO_PYTHON_WRAPPER = {"no_cpython_wrapper": True}


def with_small_code(decorator: Callable[..., Any]) -> Callable[..., Any]:
    """Make a decorator of `jit.py` optimise for size, and skip Numba's rewrites."""
    return partial(decorator, pipeline_class=_Compiler, no_rewrites=True)


def with_rewrites(decorator: Callable[..., Any]) -> Callable[..., Any]:
    return partial(decorator, no_rewrites=False)


def without_reference_counts(decorator: Callable[..., Any]) -> Callable[..., Any]:
    return partial(decorator, _nrt=False)
