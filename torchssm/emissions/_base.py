"""The interface between an emission and a model with discrete states."""

import torch
from torch import Tensor
from torch.distributions import Distribution, VonMises

from torchssm._core import Batch, check_count, refuse, standardized, undefined
from torchssm.emissions._numerical_start import start_numerically
from torchssm.parameters import Part, Statistics
from torchssm.parameters.internal import all_fixed


class Emission(Part):
    """The distribution of an observation (D,) under each of K states.

    A subclass calls `super().__init__(num_states, dim)`, holds its values as
    `torchssm.parameters`, and defines:

    - `marginals`, which is enough if coordinates are independent given the state. If they are
      not, `log_prob`, `sample` and `impute` too.
    - For an exact M-step, `statistics` (sums that add up over batches), `closed_form` (each
      `self.constrained(name)` that it solves for) and `maximize` (which calls their `update`).
      EM moves all other parameters by line search.
    - Optionally `check` for its support, and `features` and `initialize` for its start.

    Weights are (B, T, K): the probability of each state at each step, 0 past a length.
    """

    input_dim = 0  # columns of `inputs` that it reads
    order = 0  # earlier observations that it reads
    is_conditional = False  # whether the first `order` steps are given, not scored
    is_discrete = False  # whether observations are whole numbers, with -1 for a missing one

    def __init__(self, num_states: int, dim: int) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)
        self.dim = check_count("dim", dim)

    def marginals(self, batch: Batch) -> Distribution:
        """Return each coordinate's distribution, whose batch shape broadcasts to (B, T, K, D)."""
        raise undefined(self, "marginals")

    def check(self, y: Tensor) -> Tensor:
        """Refuse values in (B, T, D) that no state could emit, and mark missing ones with NaN."""
        return check_whole_numbers(y) if self.is_discrete else y

    def log_prob(self, batch: Batch) -> Tensor:
        """Return log-densities (B, T, K), with missing coordinates marginalised out."""
        observed = batch.observed[..., None, :]
        # 1 stands in for a missing value, as it lies inside almost any support.
        values = batch.y[..., None, :].where(observed, 1.0)
        return self.marginals(batch).log_prob(values).where(observed, 0.0).sum(-1)

    def sample(self, batch: Batch, states: Tensor) -> Tensor:
        """Draw observations (B, T, D) for states (B, T)."""
        draws = self.marginals(batch).expand(torch.Size((*states.shape, self.num_states, self.dim)))
        return of_states(draws.sample(), states).to(batch.y.dtype)

    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        """Return the best guess (B, T, D) at each value; only those at missing ones are used."""
        return average(self.marginals(batch), weights)

    def features(self, batch: Batch) -> Tensor:
        """Return unit-free points (B, T, F) to cluster into first states, NaN where unknown."""
        return standardized(batch.y)

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        """Take starting values from a first guess at the states.

        That is an M-step if there is one. Otherwise the `torchssm.parameters` climb to the best fit
        of the guess, and each `Real` gets units that suit the data.
        """
        if not all_fixed(self) and (statistics := self.statistics(batch, weights)) is not None:
            self.maximize(statistics)
        elif not self.closed_form():
            start_numerically(self, self.log_prob, batch, weights)

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics | None:
        """Return what `maximize` needs, or None if the M-step has no closed form."""
        return None

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, dim={self.dim}"


def average(marginals: Distribution, weights: Tensor) -> Tensor:
    """Mix the states' means (B, T, K, D) by weights (B, T, K). Angles get their mean direction."""
    if not isinstance(marginals, VonMises):
        return (weights[..., None] * marginals.mean).sum(-2)
    pulls, center = weights[..., None] * resultant(marginals.concentration), marginals.loc
    return torch.atan2((pulls * center.sin()).sum(-2), (pulls * center.cos()).sum(-2))


def resultant(concentration: Tensor) -> Tensor:
    """Return a von Mises angle's expected cosine of the offset from its mean."""
    return torch.special.i1e(concentration) / torch.special.i0e(concentration)


def of_states(values: Tensor, states: Tensor) -> Tensor:
    """Pick (B, T, D) for states (B, T) from values that broadcast to (B, T, K, D)."""
    values = values.expand(*states.shape, *values.shape[-2:])
    return values.take_along_dim(states[..., None, None], dim=-2).squeeze(-2)


def check_whole_numbers(y: Tensor) -> Tensor:
    """Refuse fractions and negative values, and turn -1 into NaN."""
    y = y.where(y != -1, torch.nan)
    return refuse(
        y, (y < 0) | (y.frac() > 0), y_must_hold("whole numbers from 0 up, or -1 where missing")
    )


def check_bits(y: Tensor, remedy: str) -> Tensor:
    """Refuse whole numbers above 1."""
    return refuse(y, y > 1, y_must_hold("0 or 1, or -1 where missing", remedy))


def check_symbols(y: Tensor, num_symbols: int) -> Tensor:
    """Refuse whole numbers that lie outside the alphabet."""
    expected = f"symbols below num_symbols={num_symbols}"
    return refuse(
        y, y >= num_symbols, y_must_hold(expected, "Declare the whole alphabet in num_symbols.")
    )


def whole_steps(batch: Batch, remedy: str) -> Tensor:
    """Return which steps (B, T) are observed, and refuse any that are so only in part."""
    seen = batch.observed.any(-1)
    partial = seen[..., None] & ~batch.observed
    return refuse(seen, partial, y_must_hold("all of a step's values or none", remedy), batch.y)


def y_must_hold(expected: str, remedy: str = "") -> str:
    """Return the message with which to `refuse` values (B, T, D)."""
    place = "got {value} at sequence {sequence}, step {step}, column {column}."
    return f"y must hold {expected}, {place} {remedy}".rstrip()
