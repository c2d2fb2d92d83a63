"""What later packages of torchssm use beside this one's public names. It is not for users."""

from torchssm.models._classifier.classifier import OBJECTIVES, best_class
from torchssm.models._discrete.chain import clamped
from torchssm.models._linear.base import kalman_options, read_out, trimmed, with_offsets
from torchssm.models._linear.diffuse import DiffusePass, opened, product, state_reach
from torchssm.models._linear.statistics import all_moments, noise_gains, observation_mean
from torchssm.models._nonlinear.state_space import captured_tensors, stepping
from torchssm.models._protocol.forecast import Mixture
from torchssm.models._protocol.hooks import Belief, Hooks, verb_scope
from torchssm.models._protocol.prepare import Data, check_resolution, observations
from torchssm.models._protocol.start import start
from torchssm.models._switching.filter import check_steps, readings, update
from torchssm.models._switching.models import SwitchingLinearModel
from torchssm.models._switching.system import ByRegime, SwitchingSystem

__all__ = [
    "OBJECTIVES",
    "Belief",
    "ByRegime",
    "Data",
    "DiffusePass",
    "Hooks",
    "Mixture",
    "SwitchingLinearModel",
    "SwitchingSystem",
    "all_moments",
    "best_class",
    "captured_tensors",
    "check_resolution",
    "check_steps",
    "clamped",
    "kalman_options",
    "noise_gains",
    "observation_mean",
    "observations",
    "opened",
    "product",
    "read_out",
    "readings",
    "start",
    "state_reach",
    "stepping",
    "trimmed",
    "update",
    "verb_scope",
    "with_offsets",
]
