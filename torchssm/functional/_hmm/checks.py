"""Checks of the HMM functions' operands."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchssm._core import Array, as_sequences, as_tensor, below_infinity, valid_steps, value_check
from torchssm.functional._hmm.operands import Potentials
from torchssm.functional._layout import Axes, Layout, arrange, check_rows

_AXES = {"log_emission": Axes("TK"), "log_initial": Axes("K"), "log_transition": Axes("KK", "T-1")}


def prepare(
    log_initial: Array, log_transition: Array, log_emission: Array, lengths: Array | int | None
) -> tuple[Potentials, Layout]:
    """Check shapes and lengths. Values are left to `check_score`."""
    emission, given_lengths = as_sequences("log_emission", log_emission, lengths)
    operands = {
        "log_emission": emission,
        "log_initial": as_tensor("log_initial", log_initial),
        "log_transition": as_tensor("log_transition", log_transition),
    }
    sizes = {"T": emission.shape[-2], "K": emission.shape[-1]}
    flat, flat_lengths, layout = arrange(operands, _AXES, sizes, given_lengths)
    check_rows("log_emission", log_emission, flat_lengths, flat["log_transition"])
    return Potentials(**flat, lengths=flat_lengths), layout


def check_score(score: Tensor, potentials: Potentials, layout: Layout) -> Tensor | None:
    """Trace a NaN or +inf score (B,) to the potential that caused it. Return the receipt."""
    return _check_score(score, *potentials, layout.batch_shape)


@value_check
def _check_score(
    score: Tensor,
    log_initial: Tensor,
    log_transition: Tensor,
    log_emission: Tensor,
    lengths: Tensor,
    batch_shape: Sequence[int],
) -> None:
    if below_infinity(score):
        return
    index, layout = int((~(score < math.inf)).nonzero()[0]), Layout(tuple(batch_shape))
    length, num_steps = lengths[index], log_emission.shape[1]
    for name, operand, count in (
        ("log_initial", log_initial[:, None], length),
        ("log_transition", log_transition, length - 1),
        ("log_emission", log_emission, length),
    ):
        peaks = operand[index % len(operand)].detach().flatten(1).amax(1)
        faults = ~(peaks < torch.inf) & valid_steps(count, num_steps)[: len(peaks)]
        if faults.any():
            step = int(faults.nonzero()[0])
            raise ValueError(
                f"{name} must be finite or -inf, got {peaks[step].item()} in "
                f"{layout.sequence(index)} at step {step}. "
                "To mark a step as missing, set its log_emission to 0."
            )
    raise ValueError(
        f"The score of {layout.sequence(index)} overflows {score.dtype}. "
        "Subtract a constant from the potentials, or use float64."
    )
