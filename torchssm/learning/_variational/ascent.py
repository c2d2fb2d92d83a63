"""Variational Bayes: a posterior that factors into the states and the parameters."""

import copy
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch.distributions import Distribution

from torchssm import functional as F
from torchssm._core import (
    Batch,
    check_count,
    check_memory,
    check_nonnegative,
    random_scope,
    widest_dtype,
)
from torchssm.filters import ConvergenceWarning
from torchssm.learning._conjugate.factors import Factor
from torchssm.learning._conjugate.table import Ascent, updates_of
from torchssm.learning._fit.doubts import unfinished
from torchssm.learning._fit.iteration import follow
from torchssm.learning._fit.objective import finite_total
from torchssm.learning._fit.restarts import Outcome, best_start
from torchssm.learning._sampling.draws import Draws, check_draws
from torchssm.models import SequenceModel
from torchssm.models.internal import Data, start


@dataclass(frozen=True)
class VariationalResult:
    """An approximate posterior. With restarts, the one with the highest bound.

    Attributes:
        bound: Total nats, at most the log evidence.
        history: The bound after each iteration.
        converged: False if `max_iter` ended it.
        posterior: The marginal of each free parameter.
        states: As from `smooth`. Its `log_likelihood` is each sequence's share of the bound, before
            the parameters' cost.
    """

    bound: float
    history: list[float] = field(repr=False)
    converged: bool
    posterior: dict[str, Distribution]
    states: F.HMMSmoothed | F.KalmanSmoothed = field(repr=False)
    _factors: list[Factor] = field(repr=False)

    def sample(
        self,
        num_draws: int = 1000,
        *,
        seed: int | None = None,
        generator: torch.Generator | None = None,
    ) -> Draws:
        """Draw the free parameters jointly, as one chain: each is (1, num_draws, ...)."""
        shape = torch.Size((1, check_count("num_draws", num_draws)))
        width = sum((x.batch_shape + x.event_shape).numel() for x in self.posterior.values())
        check_draws(width, self.states.log_likelihood, num_draws=num_draws)
        with random_scope(generator, seed, self.states.log_likelihood.device):
            drawn = [factor.sample(shape) for factor in self._factors]
        return Draws({name: value for values in drawn for name, value in values.items()})


@torch.no_grad()
def variational_bayes(
    model: SequenceModel,
    y: Data,
    lengths: Data | None = None,
    inputs: Data | None = None,
    times: Data | None = None,
    *,
    labels: Data | None = None,
    max_iter: int = 1000,
    tol: float = 1e-5,
    restarts: int = 1,
    seed: int | None = None,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> VariationalResult:
    """Approximate the posterior of an `HMM` or a `LinearGaussianSSM` under conjugate priors.

    Every step is an exact coordinate update, so the bound never falls. The model is left as it
    was. The work and the results are in float64.

    Args:
        y: (*batch, T, D), with the other data as for `fit`.
        tol: Stop when an iteration gains less than this many nats in all.
        restarts: The number of starts. The first keeps values that were set, and takes the others
            from the data; later ones replace all but the frozen ones.
        progress: Whether to show a progress bar. By default, only on a terminal or in a notebook.
    """
    ascent_of = updates_of(model).variational
    check_count("max_iter", max_iter), check_count("restarts", restarts)
    check_nonnegative("tol", tol)
    device = model.reference_tensor().device
    model = copy.deepcopy(model).to(widest_dtype(device)).eval()
    batch = model.prepare_batch(y, lengths, inputs, times, labels=labels)
    ascent_of(model, batch)  # refuses an unsuitable model before any work
    _check_states(model, batch)

    def run(attempt: int) -> Outcome:
        trial, title = copy.deepcopy(model), f"variational Bayes, start {attempt + 1}"
        start(trial, batch, attempt, overwrite=attempt > 0)
        ascent = ascent_of(trial, batch)
        bounds = _bounds(ascent, tol)
        return follow(bounds, [], lambda: None, max_iter, title, progress) | {"ascent": ascent}

    with random_scope(generator, seed, device):
        best = best_start(model, restarts, run)
    history, factors = best["history"], best["ascent"].factors
    if not best["converged"]:
        warnings.warn(unfinished("Variational Bayes", history), ConvergenceWarning, stacklevel=3)
    posterior = {k: v for factor in factors for k, v in factor.marginals().items()}
    states = batch.unflatten(best["ascent"].states)
    return VariationalResult(history[-1], history, best["converged"], posterior, states, factors)


def _check_states(model: SequenceModel, batch: Batch) -> None:
    """Refuse filtered and smoothed beliefs that cannot fit. Sequences may share covariances."""
    name = "state_dim" if hasattr(model, "state_dim") else "num_states"
    width, (size, steps) = getattr(model, name), batch.valid.shape
    num_bytes = 2 * steps * width * (size + width * (name == "state_dim")) * batch.y.itemsize
    sizes = {name: width, "sequences": size, "steps": steps}
    check_memory("Variational Bayes", num_bytes, batch.y, **sizes)


def _bounds(ascent: Ascent, tol: float) -> Iterator[float]:
    """Yield the bound at the start and after each iteration, until it gains under `tol`."""

    def infer_states() -> torch.Tensor:
        return finite_total(ascent.model, ascent.batch, ascent.infer_states().log_likelihood)

    infer_states()
    bound, gain = -math.inf, math.inf  # a point is infinitely far from any prior
    yield bound
    while gain >= tol:
        try:
            ascent.update_parameters()
        except torch.linalg.LinAlgError as error:
            raise ValueError(
                "The parameters' posterior is singular to rounding. Centre any data or inputs "
                "that lie far from 0, or use tighter priors."
            ) from error
        latest = (infer_states() - sum(factor.divergence() for factor in ascent.factors)).item()
        if not math.isfinite(latest):
            raise ValueError(f"The bound became {latest}. Check that every prior is proper.")
        bound, gain = latest, abs(latest - bound)
        yield bound
