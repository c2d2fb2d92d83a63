"""A back end in covariance form that hands over the problems on which it would lose its digits."""

from typing import Any

from torch import Tensor

from torchssm._core import after, hold_values, readable, tree_map, value_check
from torchssm.functional._kalman import square_root
from torchssm.functional._kalman.operands import Backend, Delegating, Operands
from torchssm.functional._kalman.triage import Form, suitable_form
from torchssm.functional._kalman.vague import VagueStart


class Guarded(Delegating):
    """`after_vague_start` takes the place of a back end that would refuse the large means there."""

    def __init__(self, backend: Backend, after_vague_start: Backend | None = None) -> None:
        self.backend, self.after_vague_start = backend, after_vague_start or backend

    def _run(self, kind: str, operands: Operands) -> Any:
        if not (readable(*operands) or hold_values(*operands)):  # A graph cannot branch on values.
            y = after(_check_form(*operands), operands.y)
            return getattr(self.backend, kind)(operands._replace(y=y))
        form = suitable_form(operands)
        if form is Form.COVARIANCE:
            return getattr(self.backend, kind)(operands)
        if form is Form.SQUARE_ROOT:
            return getattr(square_root, kind)(operands)
        if form is Form.WIDENED:
            results = getattr(self.backend, kind)(operands.widened())
        else:
            results = getattr(VagueStart(self.after_vague_start, operands), kind)()
        return tree_map(lambda result: result.to(operands.y.dtype), results)


@value_check
def _check_form(
    y: Tensor,
    lengths: Tensor,
    initial_mean: Tensor,
    initial_cov: Tensor,
    transition: Tensor,
    transition_cov: Tensor,
    observation: Tensor,
    observation_cov: Tensor,
    transition_offset: Tensor,
    observation_offset: Tensor,
) -> None:
    system = initial_mean, initial_cov, transition, transition_cov, observation, observation_cov
    operands = Operands(y, lengths, *system, transition_offset, observation_offset)
    if suitable_form(operands) in (Form.VAGUE_START, Form.SQUARE_ROOT):
        raise ValueError(
            "The start is too vague, or the sensors too exact, for the Kalman filter under "
            "torch.compile or a torch.func transform, where it cannot change to a form that keeps "
            "its digits. Call it outside them, lower initial_cov, or add a small variance to the "
            "diagonal of observation_cov."
        )
