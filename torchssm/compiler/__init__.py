"""Trace a filter's step, and run it over time as machine code."""

from torchssm.compiler._compile import compile, explain
from torchssm.compiler._errors import CompileError

__all__ = ["CompileError", "compile", "explain"]
