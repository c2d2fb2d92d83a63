"""What every Kalman back end receives, and what it must provide."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from torchssm._core import valid_steps, widen


class Operands(NamedTuple):
    """Operands with checked shapes and values, one batch axis, and one dtype (float32 or float64).

    Axes marked `1|...` have size 1 when shared; transition operands have a time axis of size 1
    when T is 1. Strides are arbitrary. Covariances are symmetric and positive semi-definite, and
    may be singular. System operands are finite. Past a length, `y` may hold anything.

    Only on the way into `diagonal` does `observation_cov` hold variances, (1|B, 1|T, m).
    """

    y: Tensor  # (B, T, m), NaN where missing
    lengths: Tensor  # (B,) int64, from 1 to T
    initial_mean: Tensor  # (1|B, n)
    initial_cov: Tensor  # (1|B, n, n)
    transition: Tensor  # (1|B, 1|T-1, n, n)
    transition_cov: Tensor  # (1|B, 1|T-1, n, n)
    observation: Tensor  # (1|B, 1|T, m, n)
    observation_cov: Tensor  # (1|B, 1|T, m, m)
    transition_offset: Tensor  # (1|B, 1|T-1, n)
    observation_offset: Tensor  # (1|B, 1|T, m)

    def present(self) -> Tensor:
        """Return which values (B, T, m) are neither missing nor past a length."""
        return valid_steps(self.lengths, self.y.shape[1])[..., None] & ~self.y.isnan()

    def widened(self) -> "Operands":
        return Operands(*(widen(x) if x.is_floating_point() else x for x in self))


class Backend(Protocol):
    """A module of Kalman recursions.

    Past a length, means and covariances are 0. Gradients of covariances are symmetric.

    A coordinate whose predictive variance is zero, given the past and the coordinates before it,
    has no density. If it equals its prediction to rounding, it is skipped like a missing one.
    Otherwise it is skipped too, and the sequence has log-likelihood -inf and zero gradient.
    Where rounding is found to have spoilt that decision, the log-likelihood is +inf, which the
    caller turns into an error.
    """

    def log_likelihood(self, operands: Operands) -> Tensor:
        """Return (B,)."""

    def filter(self, operands: Operands) -> tuple[Tensor, Tensor, Tensor]:
        """Return means (B, T, n), covariances (B, T, n, n) and the log-likelihood (B,)."""

    def smooth(self, operands: Operands) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return means, covariances, Cov(x[t], x[t+1]) as (B, T-1, n, n), log-likelihoods."""


class Delegating:
    """A back end that hands each of the three functions on to others in the same way."""

    def log_likelihood(self, operands: Operands) -> Tensor:
        return self._run("log_likelihood", operands)

    def filter(self, operands: Operands) -> tuple[Tensor, Tensor, Tensor]:
        return self._run("filter", operands)

    def smooth(self, operands: Operands) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self._run("smooth", operands)

    def _run(self, kind: str, operands: Operands) -> Any:
        raise NotImplementedError
