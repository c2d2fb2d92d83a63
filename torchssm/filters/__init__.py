"""Engines that run a `StateSpaceModel`."""

from torchssm._core import Noise
from torchssm.filters._engine.base import StateSpaceEngine
from torchssm.filters._engine.timeline import Frame
from torchssm.filters._engine.warnings import CollapseWarning, ConvergenceWarning
from torchssm.filters._ensemble.filter import EnsembleEstimate, EnsembleKalmanFilter
from torchssm.filters._ensemble.localization import Localization
from torchssm.filters._gaussian.base import GaussianFilter
from torchssm.filters._gaussian.extended import ExtendedKalmanFilter
from torchssm.filters._gaussian.unscented import UnscentedKalmanFilter
from torchssm.filters._mixture.gaussian_sum import GaussianSumFilter, MixtureEstimate
from torchssm.filters._particle.filter import ParticleFilter
from torchssm.filters._particle.neural_proposal import NeuralProposal
from torchssm.filters._particle.optimal_proposal import OptimalProposal
from torchssm.filters._particle.proposal import Proposal
from torchssm.filters._particle.rao_blackwell import RaoBlackwellizedFilter
from torchssm.filters._particle.records import CategoricalEstimate, ParticleEstimate, ParticlePath
from torchssm.filters._tilted.filters import AssumedDensityFilter, LaplaceFilter
from torchssm.filters._tilted.propagation import ExpectationPropagation, PropagationEstimate
from torchssm.functional.internal import Gaussian

__all__ = [
    "AssumedDensityFilter",
    "CategoricalEstimate",
    "CollapseWarning",
    "ConvergenceWarning",
    "EnsembleEstimate",
    "EnsembleKalmanFilter",
    "ExpectationPropagation",
    "ExtendedKalmanFilter",
    "Frame",
    "Gaussian",
    "GaussianFilter",
    "GaussianSumFilter",
    "LaplaceFilter",
    "Localization",
    "MixtureEstimate",
    "NeuralProposal",
    "Noise",
    "OptimalProposal",
    "ParticleEstimate",
    "ParticleFilter",
    "ParticlePath",
    "PropagationEstimate",
    "Proposal",
    "RaoBlackwellizedFilter",
    "StateSpaceEngine",
    "UnscentedKalmanFilter",
]
