"""Sequence models as layers. All answer the verbs of `SequenceModel`."""

from torchssm._batch import Batch, State
from torchssm.models._arma import ARMA
from torchssm.models._autoregression import AR, VAR
from torchssm.models._autoregression_posterior import VARPosterior
from torchssm.models._base import SequenceModel
from torchssm.models._bayesian_regression import BayesianRegression
from torchssm.models._classifier import SequenceClassifier
from torchssm.models._coupled import ChainProbs
from torchssm.models._deep_markov import DeepMarkovModel
from torchssm.models._deterministic import Deterministic
from torchssm.models._encoded_kalman import EncodedKalman
from torchssm.models._engine import Sample
from torchssm.models._factorial import FactorialHMM
from torchssm.models._forecast import Forecast
from torchssm.models._hmm import HMM
from torchssm.models._law import Law
from torchssm.models._linear_gaussian import LinearGaussianSSM
from torchssm.models._lorenz import Lorenz96
from torchssm.models._markov_chain import MarkovChain, MarkovChainPosterior
from torchssm.models._mixture_start import MixtureStart
from torchssm.models._neural_kalman import NeuralKalman
from torchssm.models._object_counter import ObjectCounter
from torchssm.models._oscillator import Oscillator
from torchssm.models._poisson_ar import PoissonAR
from torchssm.models._semi_markov import SemiMarkovHMM
from torchssm.models._state_space import Moment, StateSpaceModel
from torchssm.models._switching_hmm import SwitchingHMM
from torchssm.models._switching_linear import SwitchingChains, SwitchingLDS
from torchssm.models._switching_system import SwitchingEstimate, SwitchingSample
from torchssm.models._volatility import StochasticVolatility

__all__ = [
    "AR",
    "ARMA",
    "HMM",
    "VAR",
    "Batch",
    "BayesianRegression",
    "ChainProbs",
    "DeepMarkovModel",
    "Deterministic",
    "EncodedKalman",
    "FactorialHMM",
    "Forecast",
    "Law",
    "LinearGaussianSSM",
    "Lorenz96",
    "MarkovChain",
    "MarkovChainPosterior",
    "MixtureStart",
    "Moment",
    "NeuralKalman",
    "ObjectCounter",
    "Oscillator",
    "PoissonAR",
    "Sample",
    "SemiMarkovHMM",
    "SequenceClassifier",
    "SequenceModel",
    "State",
    "StateSpaceModel",
    "StochasticVolatility",
    "SwitchingChains",
    "SwitchingEstimate",
    "SwitchingHMM",
    "SwitchingLDS",
    "SwitchingSample",
    "VARPosterior",
]
