"""What a structural model needs of its parts."""

from typing import Any, NamedTuple

from torch import Tensor

from torchssm._core import Batch, check_count, check_memory
from torchssm.parameters import Part


class Block(NamedTuple):
    """One part's share of a linear-Gaussian system, with n states and D series.

    `initial_mean` is (n,), `observation` (D, n) and the others (n, n). The last three are shared,
    or have axes (B, T) in front. Entry t of a transition operand leads into step t.
    """

    initial_mean: Tensor
    initial_cov: Tensor
    transition: Tensor
    transition_cov: Tensor
    observation: Tensor


class Contribution(NamedTuple):
    """What one part, or the sum of all, adds to the observations, given all the data.

    `mean` and `variance` are (*batch, T, D).
    """

    mean: Tensor
    variance: Tensor


class Summand(Part):
    """All of a `Component` that `Structural` uses. A component in turn uses it, to answer `+`."""

    input_dim = 0
    diffuse = False
    has_level = False
    variance: Any  # by convention, that of its disturbances; None if it has none

    def __init__(self, state_dim: int, obs_dim: int = 1) -> None:
        super().__init__()
        self.obs_dim = check_count("obs_dim", obs_dim)
        self.state_dim = check_count("state_dim", state_dim)
        check_memory(f"The system of {type(self).__name__}", 16 * state_dim**2, states=state_dim)

    def block(self, batch: Batch) -> Block:
        """Return the part's system, in the dtype and on the device of `batch.y`."""
        raise NotImplementedError

    def initialize(self, batch: Batch, variance: Tensor, attempt: int) -> None:
        """Take starting values through `update`.

        `variance` (D,) is the part's share of the variance of one step's change in the data.
        """
