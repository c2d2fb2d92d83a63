"""Engines that run a `StateSpaceModel`."""

from torchssm.filters._ensemble import EnsembleEstimate, EnsembleKalmanFilter
from torchssm.filters._extended import ExtendedKalmanFilter
from torchssm.filters._gaussian_sum import GaussianSumFilter, MixtureEstimate
from torchssm.filters._localization import Localization
from torchssm.filters._neural_proposal import NeuralProposal
from torchssm.filters._non_gaussian import AssumedDensityFilter, LaplaceFilter
from torchssm.filters._optimal_proposal import OptimalProposal
from torchssm.filters._particle import ParticleFilter
from torchssm.filters._particle_records import CategoricalEstimate, ParticleEstimate, ParticlePath
from torchssm.filters._propagation import ExpectationPropagation, PropagationEstimate
from torchssm.filters._proposal import Proposal
from torchssm.filters._rao_blackwell import RaoBlackwellizedFilter
from torchssm.filters._unscented import UnscentedKalmanFilter
from torchssm.filters._warnings import CollapseWarning, ConvergenceWarning

__all__ = [
    "AssumedDensityFilter",
    "CategoricalEstimate",
    "CollapseWarning",
    "ConvergenceWarning",
    "EnsembleEstimate",
    "EnsembleKalmanFilter",
    "ExpectationPropagation",
    "ExtendedKalmanFilter",
    "GaussianSumFilter",
    "LaplaceFilter",
    "Localization",
    "MixtureEstimate",
    "NeuralProposal",
    "OptimalProposal",
    "ParticleEstimate",
    "ParticleFilter",
    "ParticlePath",
    "PropagationEstimate",
    "Proposal",
    "RaoBlackwellizedFilter",
    "UnscentedKalmanFilter",
]
