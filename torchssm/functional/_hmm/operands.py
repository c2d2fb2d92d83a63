"""What every HMM back end receives, and what it must provide."""

from typing import Literal, NamedTuple, Protocol

from torch import Tensor

from torchssm._core import valid_steps

Pairs = Literal["none", "steps", "sum"]


class Potentials(NamedTuple):
    """Operands with checked shapes, one batch axis, and one dtype (float32 or float64).

    Axes marked `1|...` have size 1 when shared. Strides are arbitrary. Potentials may be -inf,
    and anything at all past a sequence's length.
    """

    log_initial: Tensor  # (1|B, K)
    log_transition: Tensor  # (1|B, 1|T-1, K, K); the time axis has size 1 when T is 1
    log_emission: Tensor  # (B, T, K)
    lengths: Tensor  # (B,) int64, from 1 to T

    def valid(self) -> Tensor:
        return valid_steps(self.lengths, self.log_emission.shape[1])

    def live(self, total: Tensor) -> Tensor:
        """Return the steps (B, T) of the sequences that some path can produce."""
        return self.valid() & ~total.isneginf()[:, None]


class Backend(Protocol):
    """A module of HMM recursions.

    Past a length, probabilities are 0 and states are -1. A sequence that no path can produce has
    log-likelihood -inf, zero gradient, states -1, smoothed probabilities 0, and filtered
    probabilities 0 from the step that rules it out. A NaN or +inf potential within a length makes
    that sequence's score NaN or +inf, which the caller turns into an error.
    """

    def log_likelihood(self, potentials: Potentials) -> Tensor:
        """Return (B,)."""

    def filter(self, potentials: Potentials) -> tuple[Tensor, Tensor]:
        """Return probabilities (B, T, K) and the log-likelihood (B,)."""

    def smooth(self, potentials: Potentials, pairs: Pairs) -> tuple[Tensor, Tensor | None, Tensor]:
        """Return probabilities (B, T, K), pairwise marginals and the log-likelihood (B,).

        Pairwise marginals are None, (B, T-1, K, K) for "steps" or (B, K, K) for "sum".
        """

    def viterbi(self, potentials: Potentials) -> tuple[Tensor, Tensor]:
        """Return the best path (B, T) and its score (B,), which need carry no gradient."""

    def sample(self, potentials: Potentials, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        """Return posterior paths (S, B, T) and the log-likelihood (B,), without gradients.

        Paths are drawn last step first, inverting each cumulative distribution at `uniforms`
        (S, B, T).
        """
