"""What a model implements, on checked batches, for the public verbs to call."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchssm._batch import Batch, State
from torchssm._checks import check_count
from torchssm._random import random_scope
from torchssm.functional._backends import full_precision
from torchssm.models import _prepare as prepare
from torchssm.models._prepare import Data
from torchssm.parameters import Part
from torchssm.parameters._part import Statistics

Belief = tuple[Tensor, ...]
"""A filtered distribution in a model's own form; each tensor is (B, ...)."""


class Sample(NamedTuple):
    """Simulated observations, and the states behind them.

    Attributes:
        y: (*batch, T, D).
        states: (*batch, T) if discrete, (*batch, T, M) for M chains, else (*batch, T, n).
    """

    y: Tensor
    states: Tensor


class Expectation(NamedTuple):
    """The outcome of an E-step. A part may come more than once; its statistics are added."""

    log_likelihood: Tensor  # (B,)
    statistics: list[tuple[Part, Statistics | None]]


@contextmanager
def verb_scope(batch: Batch, generator: torch.Generator | None, seed: int | None) -> Iterator[None]:
    """Seed a hook's draws, and keep autocast away from its densities and covariances."""
    with random_scope(generator, seed, batch.y.device), full_precision(batch.y.device):
        yield


class Engine(Part):
    """The hooks behind the verbs of `SequenceModel`.

    Each takes a `Batch`, carries on from `batch.state` if there is one, and returns tensors or
    named tuples of them with one batch axis. Random hooks draw from torch's default generator,
    which the verbs seed.
    """

    obs_dim: int  # 0 leaves it to `_check_batch`
    input_dim: int | None = 0  # None takes any inputs, or none
    order = 0  # earlier observations that a step reads
    is_discrete = False  # whether samples are integers
    is_stochastic = False  # whether the likelihood is a random estimate

    def _filter(self, batch: Batch) -> tuple[Any, Belief]:
        """Return the filtered record, and the belief after each sequence's last step."""
        raise NotImplementedError

    def _quick_step(self, y: Data, state: State, inputs: Data | None) -> tuple[Any, State] | None:
        """Answer `step` from unchecked arguments, or return None to leave it to `_filter`."""
        return None

    def _log_likelihood(self, batch: Batch) -> Tensor:
        return self._filter(batch)[0].log_likelihood

    def _smooth(self, batch: Batch) -> Any:
        self._cannot("smooth")

    def _decode(self, batch: Batch) -> Any:
        self._cannot("decode")

    def _impute(self, batch: Batch) -> Tensor:
        """Return guesses (B, T, D); only those at missing values are used."""
        self._cannot("impute")

    def _sample_posterior(self, batch: Batch, num_samples: int) -> Tensor:
        """Return state paths (S, B, T, ...)."""
        self._cannot("sample_posterior")

    def _simulate(self, batch: Batch) -> Sample:
        """Draw the observations of a batch in which all are missing."""
        self._cannot("sample")

    def _predict(self, batch: Batch) -> Distribution | None:
        """Return the exact marginals (B, T, D) of such a batch, or None to rely on simulation."""
        return None

    def _initialize(self, batch: Batch, attempt: int) -> None:
        """Give parameters their units and starting values. Attempts should differ in kind."""

    def _expect(self, batch: Batch) -> Expectation:
        """Take an E-step. Parameters that no statistics cover move by gradient."""
        return Expectation(self._log_likelihood(batch), [])

    def _default_method(self) -> str:
        """Name the method of `fit` that suits the model, if its likelihood is not random."""
        return "em"

    def _check_observations(self, y: Tensor) -> Tensor:
        """Refuse values in (B, T, D) that the model cannot score; mark missing ones with NaN."""
        return y

    def _check_batch(self, batch: Batch) -> Batch:
        """Finish the checks that need the inputs, the times or the state."""
        return batch

    def _check_labels(self, labels: Data, batch: Batch) -> Tensor:
        raise ValueError(f"{type(self).__name__} takes no labels; they name the states of an HMM.")

    def _cannot(self, verb: str) -> NoReturn:
        raise NotImplementedError(
            f"{type(self).__name__} cannot answer `{verb}`; HMM and LinearGaussianSSM can."
        )

    def _like(self, y: Data = None) -> Tensor:
        """Return a tensor with the model's dtype and device. One that has none may follow `y`."""
        for tensor in chain(self.parameters(), self.buffers()):
            if tensor.is_floating_point():
                return tensor.detach()
        return torch.empty(0)

    def _prepare(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        labels: Data | None = None,
        state: State | None = None,
    ) -> Batch:
        batch = prepare.observations(y, lengths, self.obs_dim, self._like(y))
        batch = batch.replace(
            y=self._check_observations(batch.y),
            state=prepare.state(state, batch, type(self).__name__),
        )
        batch = batch.replace(
            inputs=prepare.inputs("inputs", inputs, self.input_dim, batch),
            times=prepare.times("times", times, batch),
            labels=None if labels is None else self._check_labels(labels, batch),
        )
        return self._check_batch(batch)

    def _prepare_unobserved(
        self,
        shape: tuple[int, ...],
        num_steps: int,
        inputs: Data | None,
        times: Data | None,
        state: State | None = None,
        prefix: str = "",
    ) -> Batch:
        like = self._like(state.past if isinstance(state, State) else None)
        batch = prepare.unobserved(shape, num_steps, self.obs_dim, like)
        batch = batch.replace(state=prepare.state(state, batch, type(self).__name__))
        batch = batch.replace(
            inputs=prepare.inputs(f"{prefix}inputs", inputs, self.input_dim, batch),
            times=prepare.times(f"{prefix}times", times, batch),
        )
        return self._check_batch(batch)

    def _draw(self, batch: Batch, num_samples: int | None) -> Sample:
        """Simulate, with the caller's batch axes and the dtype of the model's observations."""
        if num_samples is not None:
            batch = batch.repeat(check_count("num_samples", num_samples))
        sample = self._simulate(batch)
        return batch.unflatten(sample._replace(y=sample.y.long()) if self.is_discrete else sample)
