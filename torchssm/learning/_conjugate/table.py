"""The models that have conjugate updates."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torchssm._core import Batch
from torchssm.learning._conjugate.gibbs_linear import LinearBlocks
from torchssm.learning._conjugate.hmm import HMMBlocks, VariationalHMM
from torchssm.learning._conjugate.variational_linear import VariationalLinear
from torchssm.models import HMM, LinearGaussianSSM, SequenceModel

Blocks = HMMBlocks | LinearBlocks
Ascent = VariationalHMM | VariationalLinear


class Updates(NamedTuple):
    """Each takes the model and a batch."""

    gibbs: Callable[[Any, Batch], Blocks]
    variational: Callable[[Any, Batch], Ascent]


# By exact class, here and for parts: a subclass may have another likelihood.
_MODELS: dict[type, Updates] = {
    HMM: Updates(HMMBlocks, VariationalHMM),
    LinearGaussianSSM: Updates(LinearBlocks, VariationalLinear),
}


def updates_of(model: SequenceModel) -> Updates:
    if type(model) not in _MODELS:
        raise TypeError(
            f"model must be an HMM or a LinearGaussianSSM, got {type(model).__name__}. "
            "Use metropolis, which takes any model."
        )
    return _MODELS[type(model)]
