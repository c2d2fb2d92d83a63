from . import (
    compiler,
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
from .compiler import compile
from .filters import (
    EnsembleKalmanFilter,
    ExtendedKalmanFilter,
    ParticleFilter,
    UnscentedKalmanFilter,
)
from .learning import fit
from .models import (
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
from .storage import load, save

__version__: str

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
    "compile",
    "compiler",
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
