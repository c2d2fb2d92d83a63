"""What later packages of torchssm use beside this one's public names. It is not for users."""

from torchssm.models._classifier.classifier import OBJECTIVES, best_class
from torchssm.models._discrete.chain import clamped
from torchssm.models._linear.base import kalman_options, read_out, trimmed, with_offsets
from torchssm.models._linear.diffuse import DiffusePass, opened, product, state_reach
from torchssm.models._linear.statistics import all_moments, noise_gains, observation_mean
from torchssm.models._nonlinear.state_space import Laws, captured_tensors, stepping, takes_time
from torchssm.models._protocol.driver import either, stacked, sweep, total_evidence
from torchssm.models._protocol.forecast import Mixture
from torchssm.models._protocol.hooks import Belief, Hooks, driver_of, verb_scope, with_driver
from torchssm.models._protocol.job import Driver, Job, Lineage, Series, Swarm
from torchssm.models._protocol.prepare import Data, observations
from torchssm.models._protocol.resolution import check_resolution
from torchssm.models._protocol.rounding import (
    CANCELLED,
    ROUNDING_SHARE,
    caution,
    in_dtype,
    warn_of_rounding,
)
from torchssm.models._protocol.start import start
from torchssm.models._switching.filter import Reading, observe, readings, total_log_likelihood
from torchssm.models._switching.models import SwitchingLinearModel, switching_system
from torchssm.models._switching.system import ByRegime, SwitchingSystem
