"""What training maximises, and why it cannot when that is not finite."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchssm._core import Batch, State
from torchssm.models import SequenceModel
from torchssm.models.internal import Data


class NonFiniteError(ValueError):
    """Training met a log-likelihood or a gradient that is not finite."""


class _StepError(NonFiniteError):
    """Its arguments are a sequence, a step in it, and what the log-likelihood becomes there."""

    def __str__(self) -> str:
        sequence, step, value = self.args
        cause = (
            "The model cannot produce that observation: check the data there, and the model's zero "
            "probabilities or variances."
            if value == -torch.inf
            else "The parameters have diverged: lower the learning rate, or use float64."
        )
        return f"The log-likelihood of sequence {sequence} becomes {value} at step {step}. {cause}"


def is_noisy(model: SequenceModel) -> bool:
    """Whether the likelihood is a Monte Carlo estimate: the model's own, or that of a member."""
    return any(getattr(module, "is_stochastic", False) for module in model.modules())


def log_posterior(model: SequenceModel, batch: Batch) -> Tensor:
    """Return the total log-likelihood plus the log prior, which is 0 unless priors were set."""
    return finite_total(model, batch, model.log_likelihood_batch(batch)) + finite_prior(model)


def finite_total(model: SequenceModel, batch: Batch, log_likelihood: Tensor) -> Tensor:
    total = log_likelihood.sum()
    if not math.isfinite(total.item()) and not log_likelihood.isfinite().all():
        raise _diagnosis(model, batch, log_likelihood)
    return total


def finite_prior(model: SequenceModel) -> Tensor:
    log_prior = model.log_prior()
    if not math.isfinite(log_prior.item()):
        raise NonFiniteError(
            f"The log prior is {log_prior.item()}. Choose priors that cover the values' range."
        )
    return log_prior


def check_finite(
    model: SequenceModel,
    log_likelihood: Tensor,
    y: Data,
    lengths: Data | None = None,
    inputs: Data | None = None,
    times: Data | None = None,
    *,
    labels: Data | None = None,
    state: State | None = None,
) -> None:
    """Raise an error that names the sequence and step, if `model(y, ...)` came out non-finite."""
    if not log_likelihood.isfinite().all():
        batch = model.prepare_batch(y, lengths, inputs, times, labels=labels, state=state)
        raise _diagnosis(model, batch, log_likelihood.flatten())


@contextmanager
def locating(rows: Tensor | None, start: Tensor | None = None) -> Iterator[None]:
    """Make an error name its place in the data, given where a batch's sequences came from."""
    try:
        yield
    except _StepError as error:
        if rows is not None:
            index, step, value = error.args
            error.args = int(rows[index]), step + (0 if start is None else int(start[index])), value
        raise


@contextmanager
def blaming_divergence(steps_taken: Callable[[], int], option: str) -> Iterator[None]:
    """Data that the model took before it moved is not the cause of a later error."""
    try:
        yield
    except ValueError as error:
        if not steps_taken():
            raise
        raise NonFiniteError(
            f"Training diverged after {steps_taken()} optimiser steps; lower {option}. {error}"
        ) from error


@torch.no_grad()
def _diagnosis(model: SequenceModel, batch: Batch, log_likelihood: Tensor) -> NonFiniteError:
    sequence = (~log_likelihood.isfinite()).nonzero()[0]
    one = batch.select(sequence)

    def fails_by(step: int) -> bool:
        return not model.log_likelihood_batch(one.window(0, step + 1, one.state)).isfinite().all()

    step = bisect_left(range(int(one.lengths) - 1), True, key=fails_by)
    return _StepError(int(sequence), step, log_likelihood[sequence].item())
