"""What later packages of torchssm use beside this one's public names. It is not for users."""

from torchssm.filters._engine.angles import Angles, wrap
from torchssm.filters._engine.timeline import Timeline
from torchssm.filters._engine.warnings import expecting_collapse
from torchssm.filters._gaussian.base import GaussianBelief
