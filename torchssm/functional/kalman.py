"""Exact inference in linear-Gaussian state-space models.

Every function takes the operands of `kalman_log_likelihood`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchssm._core import Array, as_tensor, check_count, full_precision
from torchssm.functional._backends import kalman_backend
from torchssm.functional._kalman import diagonal, sampling, triage
from torchssm.functional._kalman.checks import check_score, prepare
from torchssm.functional._kalman.innovations import Innovations, innovate
from torchssm.functional._kalman.operands import Operands
from torchssm.functional._layout import Layout


class Diagonal(NamedTuple):
    """Independent observation noise. As `observation_cov`, it makes the cost linear in m.

    Attributes:
        variances: (*batch, 1|T, m). Zeros are allowed.
    """

    variances: Tensor

    def dense(self) -> Tensor:
        """Return the covariance matrices (..., m, m)."""
        return torch.diag_embed(as_tensor("variances", self.variances))


class LinearGaussian(NamedTuple):
    """A system with a state x of size n and observations y of size m.

        x[0]   ~ N(initial_mean, initial_cov)
        x[t+1] ~ N(transition[t] @ x[t] + transition_offset[t], transition_cov[t])
        y[t]   ~ N(observation[t] @ x[t] + observation_offset[t], observation_cov[t])

    An operand with only its last axes, such as (n, n), is shared by all steps and sequences.
    Covariances may be singular. Arrays and nested lists serve as well as tensors.

    Attributes:
        initial_mean: (*batch, n).
        initial_cov: (*batch, n, n).
        transition: (*batch, 1|T-1, n, n).
        transition_cov: (*batch, 1|T-1, n, n).
        observation: (*batch, 1|T, m, n).
        observation_cov: (*batch, 1|T, m, m), or a `Diagonal`.
        transition_offset: (*batch, 1|T-1, n), or None for 0.
        observation_offset: (*batch, 1|T, m), or None for 0.
    """

    initial_mean: Tensor
    initial_cov: Tensor
    transition: Tensor
    transition_cov: Tensor
    observation: Tensor
    observation_cov: Tensor | Diagonal
    transition_offset: Tensor | None = None
    observation_offset: Tensor | None = None


class KalmanFiltered(NamedTuple):
    """Each state's distribution given the observations up to its step.

    Attributes:
        mean: (*batch, T, n).
        cov: (*batch, T, n, n).
        log_likelihood: (*batch,).
    """

    mean: Tensor
    cov: Tensor
    log_likelihood: Tensor


class KalmanSmoothed(NamedTuple):
    """Each state's distribution given the whole sequence.

    Attributes:
        mean: (*batch, T, n).
        cov: (*batch, T, n, n).
        cross_cov: (*batch, T-1, n, n). Entry [t, i, j] is Cov(x[t][i], x[t+1][j]).
        log_likelihood: (*batch,).
    """

    mean: Tensor
    cov: Tensor
    cross_cov: Tensor
    log_likelihood: Tensor


def kalman_log_likelihood(
    y: Array,
    system: LinearGaussian,
    lengths: Array | int | None = None,
    *,
    backend: str = "auto",
    square_root: bool = False,
) -> Tensor:
    """Return the log-density of each sequence, of shape (*batch,). Batch axes broadcast.

    A value that the model predicts with zero variance is skipped. If it differs from that
    prediction, its sequence gets -inf and zero gradient. Where rounding is found to have grown
    too large for that decision, a ValueError is raised.

    Args:
        y: (*batch, T, m), (T,) or a list of (T, m) sequences. NaN marks a missing value.
        system: the model.
        lengths: (*batch,), from 1 to T. Whatever lies past a length is ignored.
        backend: "auto", "cpu", "torch" or "scan".
        square_root: carry factors of the covariances, which keeps twice the digits on an
            ill-conditioned problem. It runs in plain torch, and has first derivatives only.
    """
    return _infer("log_likelihood", y, system, lengths, backend, square_root)[0]


def kalman_filter(
    y: Array,
    system: LinearGaussian,
    lengths: Array | int | None = None,
    *,
    backend: str = "auto",
    square_root: bool = False,
) -> KalmanFiltered:
    """Return means (*batch, T, n) and covariances (*batch, T, n, n) given y up to each step.

    Both are 0 past a length.
    """
    return KalmanFiltered(*_infer("filter", y, system, lengths, backend, square_root))


def kalman_smooth(
    y: Array,
    system: LinearGaussian,
    lengths: Array | int | None = None,
    *,
    backend: str = "auto",
    square_root: bool = False,
) -> KalmanSmoothed:
    """Return means, covariances and Cov(x[t], x[t+1]) as (*batch, T-1, n, n), given all of y.

    All are 0 past a length.
    """
    return KalmanSmoothed(*_infer("smooth", y, system, lengths, backend, square_root))


def kalman_sample_posterior(
    y: Array,
    system: LinearGaussian,
    lengths: Array | int | None = None,
    *,
    num_samples: int | None = None,
    generator: torch.Generator | None = None,
    backend: str = "auto",
    square_root: bool = False,
) -> Tensor:
    """Draw whole paths given all of y, as (*batch, T, n) or (num_samples, *batch, T, n).

    Draws are reparameterised, so gradients reach y and the system. They are 0 past a length.
    """
    count = 1 if num_samples is None else check_count("num_samples", num_samples)
    operands, layout = _prepare(y, system, lengths, backend, square_root)
    with full_precision(operands.y.device):
        chosen = kalman_backend(backend, operands.y.device, square_root)
        sample = diagonal.sample if _is_diagonal(system) else sampling.sample
        paths, score = sample(chosen, operands, count, generator)
    return layout.restore_samples(paths, num_samples, check_score(score, layout))


def innovations(
    y: Tensor, system: LinearGaussian, lengths: Tensor, filtered: KalmanFiltered
) -> Innovations:
    """Return the errors behind a filter's result, for y (B, T, m) and a system with offsets."""
    noise = system.observation_cov
    parts: Any = (
        system._replace(observation_cov=noise.dense()) if isinstance(noise, Diagonal) else system
    )
    return innovate(Operands(y, lengths, *parts), filtered.mean, filtered.cov)


def rough_variances(y: Tensor, system: LinearGaussian, lengths: Tensor) -> triage.Variances:
    """Return what the start, the transitions and its own noise give each series of y (B, T, m)."""
    operands = _prepare(y, system, lengths, "torch", square_root=False)[0]
    return triage.variances(operands)


def check_system(system: LinearGaussian) -> None:
    if not isinstance(system, LinearGaussian):
        raise TypeError(
            f"system must be a LinearGaussian, got {type(system).__name__}. "
            "The arguments are (y, system, lengths)."
        )
    for name, value in zip(LinearGaussian._fields, system, strict=True):
        if isinstance(value, Diagonal) and name != "observation_cov":
            raise TypeError(f"Only observation_cov may be Diagonal. For {name}, pass its .dense().")


def _infer(
    kind: str,
    y: Array,
    system: LinearGaussian,
    lengths: Array | int | None,
    backend: str,
    square_root: bool,
) -> list[Tensor]:
    """Return the results of the back end's function `kind`; the log-likelihood comes last."""
    operands, layout = _prepare(y, system, lengths, backend, square_root)
    function = getattr(kalman_backend(backend, operands.y.device, square_root), kind)

    def run(dense: Operands) -> tuple[Tensor, ...]:
        return (function(dense),) if kind == "log_likelihood" else function(dense)

    with full_precision(operands.y.device):
        results = diagonal.infer(run, operands) if _is_diagonal(system) else run(operands)
    receipt = check_score(results[-1], layout)
    return [layout.restore(result, receipt) for result in results]


def _prepare(
    y: Array, system: LinearGaussian, lengths: Array | int | None, backend: str, square_root: bool
) -> tuple[Operands, Layout]:
    check_system(system)
    parts: dict[str, Any] = dict(zip(LinearGaussian._fields, system, strict=True))
    if _is_diagonal(system):
        parts["variances"] = parts.pop("observation_cov").variances
    return prepare(y, parts, lengths, backend in ("auto", "cpu") and not square_root)


def _is_diagonal(system: LinearGaussian) -> bool:
    return isinstance(system.observation_cov, Diagonal)
