"""Sequence models as PyTorch layers, with exact gradients at the speed of compiled code."""

from typing import TYPE_CHECKING

from torchssm._lazy import lazy_exports

if TYPE_CHECKING:
    from torchssm import (
        convert,
        data,
        emissions,
        filters,
        functional,
        learning,
        models,
        parameters,
        transitions,
    )
    from torchssm.filters import (
        EnsembleKalmanFilter,
        ExtendedKalmanFilter,
        ParticleFilter,
        UnscentedKalmanFilter,
    )
    from torchssm.learning import fit
    from torchssm.models import (
        HMM,
        FactorialHMM,
        LinearGaussianSSM,
        MarkovChain,
        SemiMarkovHMM,
        SequenceClassifier,
        StateSpaceModel,
        SwitchingHMM,
        SwitchingLDS,
        structural,
    )
    from torchssm.storage import load, save
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__version__ = "0.1.0"

__all__ = [
    "HMM",
    "EnsembleKalmanFilter",
    "ExtendedKalmanFilter",
    "FactorialHMM",
    "LinearGaussianSSM",
    "MarkovChain",
    "ParticleFilter",
    "SemiMarkovHMM",
    "SequenceClassifier",
    "StateSpaceModel",
    "SwitchingHMM",
    "SwitchingLDS",
    "UnscentedKalmanFilter",
    "convert",
    "data",
    "emissions",
    "filters",
    "fit",
    "functional",
    "learning",
    "load",
    "models",
    "parameters",
    "save",
    "structural",
    "transitions",
]
