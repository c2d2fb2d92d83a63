"""The interface between transitions and a model with discrete states."""

from torch import Tensor

from torchssm._core import Batch, check_count, undefined
from torchssm.parameters import Part, Statistics


class Transitions(Part):
    """A Markov chain on K states: its first distribution, and its moves as `[from, to]`.

    A subclass calls `super().__init__(num_states)`, holds its values as `torchssm.parameters`, and
    defines:

    - `log_initial` and `log_matrices`, which are enough for every verb and for `fit`.
    - For an exact M-step, `statistics` (sums that add up over batches), `closed_form` (each
      `self.constrained(name)` that it solves for) and `maximize` (which calls their `update`).
      EM moves all other parameters by line search, as it must where the moves vary in time.
    - Optionally `initialize` for its start, and `input_dim` or `order` if it reads the batch.
    """

    input_dim = 0  # columns of `inputs` that it reads
    order = 0  # earlier observations that it reads

    def __init__(self, num_states: int) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)

    def log_initial(self, batch: Batch) -> Tensor:
        """Return log-probabilities (K,) or (B, K) of the first state."""
        raise undefined(self, "log_initial")

    def log_matrices(self, batch: Batch) -> Tensor:
        """Return log-probabilities (K, K), or (B, T, K, K) where entry t leads into step t."""
        raise undefined(self, "log_matrices")

    def log_tilt(self, batch: Batch) -> Tensor | None:
        """Return log-weights (B, T, K) on the state entered at each step, or None.

        With them, row i of the move into step t is `softmax(log_matrices[i] + tilt[t])`, for one
        shared (K, K) matrix. This varies in time at O(B T K) memory.
        """
        return None

    @property
    def is_ordered(self) -> bool:
        """Whether the state can only ever rise, so that first guesses should follow time."""
        return False

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        """Take starting values from a first guess (B, T, K) at the states."""

    def statistics(self, first: Tensor, pairs: Tensor) -> Statistics | None:
        """Return what `maximize` needs, or None if the M-step has no closed form.

        `first` (K,) and `pairs` (K, K) are the expected counts of first states and of moves.
        """
        return None

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}"
