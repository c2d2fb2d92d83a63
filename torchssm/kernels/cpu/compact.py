"""The kernel decorators, with LLVM told to keep code small.

They suit loops that are vectorised by hand, or that mostly run once or twice. Left to itself, LLVM
would unroll and vectorise those, which takes long to compile and runs no faster.
"""

from functools import partial
from typing import Any

from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

from torchssm.kernels.cpu import jit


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


kernel, helper, inline = (
    partial(decorator, pipeline_class=_Compiler, no_rewrites=True)
    for decorator in (jit.kernel, jit.helper, jit.inline)
)
