"""One call that fits any model."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn

from torchssm._core import (
    Batch,
    center_and_scale,
    check_choice,
    check_count,
    check_nonnegative,
    naming_undefined,
    random_scope,
    widest_dtype,
)
from torchssm.filters import ConvergenceWarning
from torchssm.learning._fit.custom import CustomMethod, check_method, custom
from torchssm.learning._fit.doubts import stall, unfinished, unused_states
from torchssm.learning._fit.em import em
from torchssm.learning._fit.gradient import adam, lbfgs, trainable
from torchssm.learning._fit.iteration import follow
from torchssm.learning._fit.journal import Journal
from torchssm.learning._fit.objective import is_noisy
from torchssm.learning._fit.restarts import Outcome, best_start, snapshot
from torchssm.learning._fit.shard import Shard, rank_and_count
from torchssm.models import KalmanModel, SequenceModel, StateSpaceModel
from torchssm.models.internal import Data, check_resolution, start
from torchssm.models.structural import Component, Structural
from torchssm.parameters.internal import constrained_in, count_free, perturb

Method = Callable[[SequenceModel, Shard, float, dict[str, Any]], Iterator[float]]

# Fresh starts find the basins. Perturbing the best fit then finds better optima close beside it.
_LEAST_FRESH, _FRESH_SHARE, _PERTURBATION = 5, 0.6, 0.3
_DISTANT = 3000  # standard deviations; L-BFGS has been seen to stall from 10000


class FitResult(NamedTuple):
    """How a fit went. With restarts, this describes the best one.

    Attributes:
        log_likelihood: Total nats at the fitted parameters, priors excluded.
        history: The log-likelihood plus the log prior after each iteration.
        converged: False if `max_iter` ended it, or it stalled short of a maximum.
        aic, bic: The information criteria. `bic` counts the time steps that hold an observation,
            past each sequence's first `model.order`, which an autoregression takes as given.
        num_parameters: Degrees of freedom that training could move.
    """

    log_likelihood: float
    history: list[float]
    converged: bool
    aic: float
    bic: float
    num_parameters: int


def fit(
    model: SequenceModel,
    y: Data,
    lengths: Data | None = None,
    inputs: Data | None = None,
    times: Data | None = None,
    *,
    labels: Data | None = None,
    method: str | CustomMethod | None = None,
    max_iter: int = 1000,
    tol: float = 1e-5,
    restarts: int = 1,
    learning_rate: float = 0.05,
    seed: int | None = None,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Fit a model in place by maximum likelihood, or by MAP if it has priors.

    Parameters that were never set or fitted start from the data. If fitting fails, the model is
    left as it was. A `ConvergenceWarning` tells of a fit that reaches `max_iter`, stalls, or leaves
    a state unused.

    Args:
        y: (*batch, T, D). It, `lengths`, `inputs`, `times` and `labels` are as for `SequenceModel`.
        method: "em" and "lbfgs" never lower the objective. They work in float64 with dropout off,
            and store the result in the model's dtype. "adam" works in the model's own dtype.
            The default is "em", or "adam" where the likelihood is a Monte Carlo estimate, as a
            particle filter's is. The result's log-likelihood is then one such estimate.
            It is "lbfgs" for a linear or switching linear model that has no M-step.

            Your own is a generator function `method(model, loss)`, called once for each start,
            that moves the parameters and yields after each step. `loss()` is a closure as for
            `torch.optim`: it returns minus the objective per time step, and sets each `.grad`
            unless gradients are off. It works in float64 with dropout off, if the likelihood is
            exact. It has converged when it returns, or five steps stay within `tol`.
        tol: Stop when the objective gains less than this many nats in all.
        restarts: The number of starts, of which the best is kept. The first keeps values that
            were set; later ones replace all but the frozen ones, each in a different way. Beyond
            five starts, the last two fifths perturb the best fit so far.
        learning_rate: For "adam". The default suits the library's unit-free parameters; networks
            usually need less.
        progress: Whether to show a progress bar. By default, only on a terminal or in a notebook.
    """
    data = {"y": y, "lengths": lengths, "inputs": inputs, "times": times, "labels": labels}
    check_trainable(model)
    with random_scope(generator, seed, model.reference_tensor().device):
        return fit_batches(
            model,
            [data],
            data,
            method=method,
            max_iter=max_iter,
            tol=tol,
            restarts=restarts,
            learning_rate=learning_rate,
            progress=progress,
            warn_as="The fit",
        )


def fit_batches(
    model: SequenceModel,
    batches: Sequence[Mapping[str, Any]],
    sample: Mapping[str, Any],
    *,
    shared: bool = False,
    method: str | CustomMethod | None,
    max_iter: int,
    tol: float,
    restarts: int,
    learning_rate: float = 0.05,
    progress: bool | None = None,
    journal: Journal | None = None,
    warn_as: str | None = None,
) -> FitResult:
    """Do what `fit` does, on the batches of a `Shard`. Starting values come from `sample`.

    The model has passed `check_trainable`. A `journal` records the progress of "em" or "lbfgs",
    and one that holds some is carried on. With `warn_as`, a name for the fit, the first process
    warns of signs that it fell short.
    """
    methods: dict[str, Method] = {
        "em": em,
        "lbfgs": lbfgs,
        "adam": partial(adam, learning_rate=check_nonnegative("learning_rate", learning_rate)),
    }
    method = _suitable(method, model)
    if isinstance(method, str):
        name, steps = method, methods[check_choice("method", method, methods)]
    else:
        check_method(method)
        name, steps = getattr(method, "__name__", "fit"), partial(custom, method)
    check_count("max_iter", max_iter), check_count("restarts", restarts)
    check_nonnegative("tol", tol)
    with torch.no_grad():
        batch = model.prepare_batch(**sample)
    check_resolution(sample["y"], sample.get("inputs"), batch)
    _warn_of_distant_inputs(model, batch)

    journal = journal or Journal()

    def run(shard: Shard, batch: Batch, attempt: int) -> Outcome:
        if not journal.history:
            if attempt > 1:  # each start follows on from the best so far
                model.load_state_dict(journal.best["parameters"])
            _begin(model, batch, attempt, restarts)
            shard.synchronize()
        title = name if restarts == 1 else f"{name}, start {attempt + 1} of {restarts}"
        values = steps(model, shard, tol, journal.memory)
        record = partial(journal.record, model)
        outcome = follow(values, journal.history, record, max_iter, title, progress)
        return outcome | {"climbed": journal.memory.get("climbed")}

    is_exact = method != "adam" and not is_noisy(model)
    with _restored_on_error(model), _fitting(model, is_exact), naming_undefined():
        if model.reference_tensor().dtype != batch.y.dtype:
            with torch.no_grad():
                batch = model.prepare_batch(**sample)
        is_whole = len(batches) == 1 and batches[0] is sample
        shard = Shard(model, batches, shared, prepared=batch if is_whole else None)
        best = best_start(model, restarts, partial(run, shard, batch), journal)
        doubt = None
        if warn_as and not best["converged"]:
            doubt = unfinished(warn_as, best["history"])
        elif warn_as:
            if isinstance(method, str) and not is_noisy(model):  # One's own says when it is done.
                doubt = stall(warn_as, model, shard, best["climbed"], tol)
            best = best | {"converged": doubt is None}
            doubt = doubt or unused_states(warn_as, model.eval(), shard)
        result = _summary(model, shard, best, is_scored=method == "em")
    # Out here, a warning that is raised as an error does not undo the fit.
    if doubt and not (shared and rank_and_count()[0]):
        warnings.warn(doubt, ConvergenceWarning, stacklevel=3)
    return result


def check_trainable(model: SequenceModel) -> None:
    if isinstance(model, StateSpaceModel):
        raise TypeError(
            f"model is a {type(model).__name__}, which needs a filter to give it a likelihood. "
            "Fit ParticleFilter(model), or for continuous states UnscentedKalmanFilter(model) or "
            "ExtendedKalmanFilter(model). Each trains it in place."
        )
    if isinstance(model, Component):
        raise TypeError(f"A {type(model).__name__} is only a part. Fit Structural(part).")
    if not isinstance(model, SequenceModel):
        raise TypeError(f"model must be a torchssm model such as HMM, got {type(model).__name__}.")
    if not list(model.parameters()):
        raise ValueError(
            "model has no parameters to fit. Those that a plain function closes over are not "
            "seen: keep them in an nn.Module that is part of the model."
        )
    if not trainable(model):
        raise ValueError("model has nothing to fit: every parameter is frozen. Unfreeze some.")


def _warn_of_distant_inputs(model: SequenceModel, batch: Batch) -> None:
    """HMMs and structural models centre their inputs. Other linear models do not."""
    if not isinstance(model, KalmanModel) or isinstance(model, Structural) or batch.inputs is None:
        return
    center, scale = center_and_scale(batch.inputs[batch.valid])
    if (distant := center.abs() > _DISTANT * scale).any():
        warnings.warn(
            f"Column {int(distant.nonzero()[0])} of inputs lies over {_DISTANT} standard "
            "deviations from 0. The fit may not tell it from a constant: subtract its mean.",
            RuntimeWarning,
            stacklevel=4,
        )


def _suitable(method: str | CustomMethod | None, model: SequenceModel) -> str | CustomMethod:
    if method is None:
        return "adam" if is_noisy(model) else model.default_method()
    if is_noisy(model) and method in ("em", "lbfgs"):
        raise ValueError(
            f"method={method!r} needs an exact likelihood, and that of {type(model).__name__} is "
            'a noisy estimate. Use method="adam".'
        )
    return method


def _begin(model: SequenceModel, batch: Batch, attempt: int, restarts: int) -> None:
    if attempt < max(_LEAST_FRESH, _FRESH_SHARE * restarts):
        start(model, batch, attempt, overwrite=attempt > 0)
    else:
        for parameter in constrained_in(model):
            perturb(parameter, _PERTURBATION)


@torch.no_grad()
def _summary(model: SequenceModel, shard: Shard, run: Outcome, is_scored: bool) -> FitResult:
    """`is_scored` tells that the history ends with the objective at the model's parameters."""
    if is_scored:
        log_likelihood = run["history"][-1] - model.log_prior().item()
    else:
        log_likelihood = shard.sum(
            lambda batch: model.eval().log_likelihood_batch(batch).sum()
        ).item()
    count, given = count_free(model), _num_given(model)
    num_scored = int(shard.sum(lambda batch: batch.observed[:, given:].any(-1).sum()))
    aic = 2 * count - 2 * log_likelihood
    bic = count * math.log(max(num_scored, 1)) - 2 * log_likelihood
    return FitResult(log_likelihood, run["history"], run["converged"], aic, bic, count)


def _num_given(model: SequenceModel) -> int:
    """Count the first steps that go unscored. Networks and transitions read lags, but score all."""
    parts: list[Any] = [part for part in model.modules() if getattr(part, "is_conditional", False)]
    return max((part.order for part in parts), default=0)


@contextmanager
def training_mode(model: nn.Module, training: bool) -> Iterator[None]:
    """Set the mode for a block, and then give each module its own back."""
    modes = {module: module.training for module in model.modules()}
    model.train(training)
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


@contextmanager
def _fitting(model: SequenceModel, exact: bool) -> Iterator[None]:
    """Exact methods compare objectives, so they need them free of noise and of rounding."""
    like = model.reference_tensor()
    model.to(widest_dtype(like.device) if exact else like.dtype)
    try:
        with training_mode(model, not exact), torch.enable_grad():
            yield
    finally:
        model.zero_grad()
        model.to(like.dtype)


@contextmanager
def _restored_on_error(model: nn.Module) -> Iterator[None]:
    """An interrupt is no error: it keeps the progress so far."""
    original = snapshot(model)
    try:
        yield
    except Exception:
        model.load_state_dict(original)
        raise
