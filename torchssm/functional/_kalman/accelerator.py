"""What becomes of a problem that the scan cannot do exactly: an error, or the CPU kernels."""

import warnings
from typing import Any

import torch

from torchssm._core import refuse, tree_map, under_transform
from torchssm.functional._kalman import cpu, reference, scan
from torchssm.functional._kalman.operands import Delegating, Operands

# Estimates from operator counts and arithmetic. They have not been timed on a GPU.
_FEWEST_STEPS = 16  # below this the loop launches little more than the scan
_MOST_WORK = 2**23  # in B n^3: above this, the scan's extra products outlast a step's launches

_INEXACT = (
    "The Kalman scan cannot be exact here: an observation has no noise given the previous state, "
    "or the system is too ill-conditioned or overflows."
)


class _Scan(Delegating):
    """The `scan` back end. Its one read on the host is of the verdict, after all recursions."""

    def _run(self, kind: str, operands: Operands) -> Any:
        (*moments, total), exact = getattr(scan, kind)(operands)
        message = f"{_INEXACT} Use backend='auto'."
        try:
            total = refuse(total, ~exact, message)
        except ValueError as error:
            return self._refused(kind, operands, error)
        return (*moments, total) if moments else total

    def _refused(self, kind: str, operands: Operands, error: ValueError) -> Any:
        raise error


class _Auto(_Scan):
    """What `auto` is on an accelerator."""

    def _run(self, kind: str, operands: Operands) -> Any:
        batch_size, num_steps, _ = operands.y.shape
        work = batch_size * operands.initial_mean.shape[-1] ** 3
        # A compiled graph could not turn back on the verdict.
        if torch.compiler.is_compiling() or num_steps < _FEWEST_STEPS or work > _MOST_WORK:
            return getattr(reference, kind)(operands)
        return super()._run(kind, operands)

    def _refused(self, kind: str, operands: Operands, error: ValueError) -> Any:
        remedy = "Running step by step instead. CPU tensors would skip the attempt."
        warnings.warn(f"{_INEXACT} {remedy}", RuntimeWarning, stacklevel=2)
        if under_transform():
            return getattr(reference, kind)(operands)
        # The kernels take one sensor at a time, which keeps digits that the torch loop loses.
        results = getattr(cpu, kind)(Operands(*(operand.cpu() for operand in operands)))
        return tree_map(lambda result: result.to(operands.y.device), results)


SCAN, AUTO = _Scan(), _Auto()
