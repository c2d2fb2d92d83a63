"""Sequence models as layers. All answer the verbs of `SequenceModel`."""

from torchssm._core import Batch, State
from torchssm.models import structural as structural
from torchssm.models._classifier.classifier import SequenceClassifier
from torchssm.models._discrete.base import DiscreteModel
from torchssm.models._discrete.chain import DiscreteBelief
from torchssm.models._discrete.hmm import HMM
from torchssm.models._discrete.markov_chain import MarkovChain, MarkovChainPosterior
from torchssm.models._discrete.semi_markov import SemiMarkovHMM
from torchssm.models._factorial.coupled import ChainProbs
from torchssm.models._factorial.factorial import FactorialHMM
from torchssm.models._factorial.switching_hmm import SwitchingHMM
from torchssm.models._linear.base import KalmanModel
from torchssm.models._linear.linear_gaussian import LinearGaussianSSM
from torchssm.models._linear.mixture_start import MixtureStart
from torchssm.models._neural.deep_markov import DeepMarkovModel
from torchssm.models._neural.encoded_kalman import EncodedKalman
from torchssm.models._neural.neural_kalman import NeuralKalman
from torchssm.models._nonlinear.deterministic import Deterministic
from torchssm.models._nonlinear.law import Law
from torchssm.models._nonlinear.lorenz import Lorenz96
from torchssm.models._nonlinear.object_counter import ObjectCounter
from torchssm.models._nonlinear.oscillator import Oscillator
from torchssm.models._nonlinear.poisson_ar import PoissonAR
from torchssm.models._nonlinear.state_space import Moment, StateSpaceModel
from torchssm.models._nonlinear.volatility import StochasticVolatility
from torchssm.models._protocol.capabilities import Classifies, Decomposes
from torchssm.models._protocol.forecast import Forecast
from torchssm.models._protocol.hooks import Expectation, Sample
from torchssm.models._protocol.verbs import SequenceModel
from torchssm.models._regression.arma import ARMA
from torchssm.models._regression.autoregression import AR, VAR
from torchssm.models._regression.autoregression_posterior import VARPosterior
from torchssm.models._regression.bayesian_regression import BayesianRegression
from torchssm.models._switching.models import SwitchingChains, SwitchingLDS
from torchssm.models._switching.system import SwitchingEstimate, SwitchingSample
from torchssm.parameters import Statistics

__all__ = [
    "AR",
    "ARMA",
    "HMM",
    "VAR",
    "Batch",
    "BayesianRegression",
    "ChainProbs",
    "Classifies",
    "Decomposes",
    "DeepMarkovModel",
    "Deterministic",
    "DiscreteBelief",
    "DiscreteModel",
    "EncodedKalman",
    "Expectation",
    "FactorialHMM",
    "Forecast",
    "KalmanModel",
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
    "Statistics",
    "StochasticVolatility",
    "SwitchingChains",
    "SwitchingEstimate",
    "SwitchingHMM",
    "SwitchingLDS",
    "SwitchingSample",
    "VARPosterior",
]
