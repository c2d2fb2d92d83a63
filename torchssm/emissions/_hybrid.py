"""A classifier of single observations in place of their densities."""

import math
from collections.abc import Sequence
from typing import Any, NoReturn, Self

import torch
from torch import Tensor, nn

from torchssm._core import (
    MLP,
    Batch,
    Standardize,
    as_tensor,
    check_network,
    may_restart,
    scatter_steps,
)
from torchssm.emissions._base import Emission, whole_steps
from torchssm.parameters import Part, Real

_START_STEPS, _START_RATE = 40, 0.02  # enough to learn a first guess roughly, not to trust it
_REMEDY = "A classifier cannot marginalise single columns: fill them in, or mark the whole step."


class Hybrid(Emission):
    """Scores state k by `p(k | y) / p(k)`, a classifier's posterior over the state's prior.

    That is `p(y | k) / p(y)`, so the states are inferred as under the densities, while the model's
    "log-likelihood" lacks the sum of `log p(y[t])`. It cannot sample, forecast or impute.

    The priors are the classifier's mean posterior over the training observations, which
    `initialize` stores. Each state's scores then average 1 over those observations, so no training
    can raise them all at once. Every call classifies them again, until `finalize`.

    Args:
        network: Your own classifier, from observations (N, D) to logits (N, K), in place of an MLP
            with `hidden` and `dropout`.
        priors: (K,), for a `network` that is already trained. It is then frozen.
    """

    _frames: Tensor  # (N, D): the training observations; none if the priors are fixed
    _fixed_priors: Tensor
    _has_priors: Tensor  # false while they are uniform for want of data

    def __init__(
        self,
        num_states: int,
        dim: int,
        *,
        network: nn.Module | None = None,
        priors: Any = None,
        hidden: Sequence[int] = (32,),
        dropout: float = 0.0,
    ) -> None:
        super().__init__(num_states, dim)
        if network is None and priors is not None:
            raise ValueError("priors go with a trained network; pass network= too, or neither.")
        if network is None:
            network = _Classifier(dim, num_states, hidden, dropout)
        self.network = check_network(network)
        like = next(network.parameters(), torch.empty(0))
        self.register_buffer("_frames", like.new_empty(0, dim))
        self.register_buffer("_fixed_priors", like.new_full((num_states,), 1 / num_states))
        self.register_buffer("_has_priors", torch.tensor(False, device=like.device))
        if priors is not None:
            self._fix(_check_priors(priors, num_states))

    @property
    def priors(self) -> Tensor:
        """(K,): what the posteriors are divided by."""
        return self._log_priors().exp()

    def log_posteriors(self, y: Tensor) -> Tensor:
        """Classify observations (N, D) one by one, and return log-probabilities (N, K)."""
        logits, expected = self.network(y), (len(y), self.num_states)
        got = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
        if got != expected:
            raise ValueError(f"network must return logits (N, K) = {expected}, got {got}.")
        return logits.to(y.dtype).log_softmax(-1)

    @torch.no_grad()
    def finalize(self) -> Self:
        """Go into evaluation mode, fix the priors, freeze, and drop the training observations."""
        self._fix(self.eval().priors)
        return self

    def log_prob(self, batch: Batch) -> Tensor:
        seen = whole_steps(batch, _REMEDY)
        return scatter_steps(self.log_posteriors(batch.y[seen]) - self._log_priors(), seen)

    def marginals(self, batch: Batch) -> NoReturn:
        raise NotImplementedError(
            "A Hybrid emission has no distribution of observations, so it cannot sample, forecast "
            "or impute; emissions.Neural can."
        )

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        frozen = not any(parameter.requires_grad for parameter in self.parameters())
        if frozen and self._has_priors:
            return
        seen = whole_steps(batch, _REMEDY)
        self._frames = batch.y[seen].detach()
        self._has_priors.fill_(True)
        if frozen:
            self._fix(self.priors)
        elif isinstance(self.network, _Classifier):
            self.network.initialize(self._frames, weights[seen])

    def _log_priors(self) -> Tensor:
        if not len(self._frames):
            return self._fixed_priors.log()
        return self.log_posteriors(self._frames).logsumexp(0) - math.log(len(self._frames))

    def _fix(self, priors: Tensor) -> None:
        self._fixed_priors.copy_(priors)
        self._has_priors.fill_(True)
        self._frames = self._frames.new_empty(0, self.dim)
        self.freeze()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        # The number of frames is part of what was learnt.
        self._frames = self._frames.new_zeros(len(state_dict.get(f"{prefix}_frames", ())), self.dim)
        super()._load_from_state_dict(state_dict, prefix, *rest)


class _Classifier(Part):
    bias: Tensor

    def __init__(self, dim: int, num_states: int, hidden: Sequence[int], dropout: float) -> None:
        super().__init__()
        self.standardize, self.mlp = Standardize(dim), MLP(dim, num_states, hidden, dropout)
        self._bias = Real(torch.zeros(num_states))

    def forward(self, y: Tensor) -> Tensor:
        return self.bias + self.mlp(self.standardize(y))

    def initialize(self, y: Tensor, weights: Tensor) -> None:
        """Learn a guess (N, K) at the states of (N, D), as equal scores are a saddle point."""
        self._bias.update(weights.mean(0).log())
        if not may_restart(self.mlp, self.standardize, keep=self._bias.fixed):
            return
        self.standardize.initialize(y)
        self.mlp.restart()
        optimizer = torch.optim.Adam(self.mlp.parameters(), lr=_START_RATE)
        with torch.enable_grad():
            for _ in range(_START_STEPS):
                loss = nn.functional.cross_entropy(self(y), weights, label_smoothing=0.1)
                loss.backward(inputs=list(self.mlp.parameters()))
                optimizer.step()
                optimizer.zero_grad()


def _check_priors(priors: Any, num_states: int) -> Tensor:
    priors = as_tensor("priors", priors)
    if priors.shape != (num_states,) or not (priors > 0).all() or abs(priors.sum() - 1) > 1e-4:
        raise ValueError(
            f"priors must be {num_states} positive numbers that sum to 1, got {priors.tolist()}."
        )
    return priors
