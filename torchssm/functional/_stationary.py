"""The covariances that time-invariant systems settle at."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import (
    Array,
    deviations,
    identity_like,
    psd_solve,
    push,
    readable,
    spectral_radius,
    symmetrize,
    value_check,
    widen,
)
from torchssm.functional._gaussian import joseph
from torchssm.functional._kalman.checks import prepare_constants
from torchssm.functional.kalman import Diagonal, LinearGaussian, check_system

_MARGIN = 1e-10  # nearer to the unit circle, rounding alone moves the answer by over 1e-6
_TOLERANCE = 1e-4  # the largest estimated error of an answer, as a share of its variances
_DOUBLINGS = 48
_NEWTON_STEPS = 100
_NO_STEADY_STATE = (
    "The filter has no steady state that forgets its start. Every mode of transition that does "
    "not decay must be observed, and every mode on the unit circle must receive noise. "
    "Otherwise, use kalman_filter."
)


class KalmanSteadyState(NamedTuple):
    """What the filter converges to when nothing is missing.

    Attributes:
        gain: (*batch, n, m). The filtered mean is the predicted mean + gain @ innovation.
        cov: (*batch, n, n), filtered.
        predicted_cov: (*batch, n, n).
        innovation_cov: (*batch, m, m).
    """

    gain: Tensor
    cov: Tensor
    predicted_cov: Tensor
    innovation_cov: Tensor


def stationary_cov(transition: Array, transition_cov: Array) -> Tensor:
    """Return P (*batch, n, n) with `P = transition @ P @ transition.mT + transition_cov`.

    Both operands are (*batch, n, n). An eigenvalue of `transition` on or outside the unit circle
    is an error, as is one so near to it that rounding would decide the answer.
    """
    given = {"transition": transition, "transition_cov": transition_cov}
    (matrix, noise_cov), layout = prepare_constants(given, timed=False)
    if readable(matrix, noise_cov):
        return layout.restore(_stationary(matrix, noise_cov))
    # A trace cannot stop at convergence, so it takes all the doublings that the check allows.
    powers = [widen(matrix)]
    for _ in range(_DOUBLINGS - 1):
        powers.append(powers[-1] @ powers[-1])
    cov = _sum_series(powers, widen(noise_cov)).to(matrix.dtype)
    return layout.restore(cov, _check_stationary(matrix, noise_cov))


def kalman_steady_state(system: LinearGaussian) -> KalmanSteadyState:
    """Return the limiting gain (*batch, n, m) and covariances of a time-invariant system.

    This is the stabilising solution of the Riccati equation. Noise covariances may be singular.
    Time axes must have size 1; the start and the offsets play no part.
    """
    check_system(system)
    names = "transition", "transition_cov", "observation", "observation_cov"
    given = {name: getattr(system, name) for name in names}
    if isinstance(system.observation_cov, Diagonal):
        given["observation_cov"] = system.observation_cov.dense()
    operands, layout = prepare_constants(given, timed=True)
    matrices = _Matrices(*map(widen, operands))
    # A Newton step squares the error, so two from the solution carry exact derivatives to order 3.
    predicted = _newton_step(matrices, _newton_step(matrices, _riccati(matrices)))
    gain, retained, innovation_cov = _update(matrices, predicted)
    cov = joseph(predicted, retained, gain, matrices.observation_cov)
    results = gain, cov, predicted, innovation_cov
    return KalmanSteadyState(*(layout.restore(x.to(operands[0].dtype)) for x in results))


class _Matrices(NamedTuple):
    transition: Tensor
    transition_cov: Tensor
    observation: Tensor
    observation_cov: Tensor


def _stationary(matrix: Tensor, noise_cov: Tensor) -> Tensor:
    radius = spectral_radius(matrix)
    problem = (
        f"transition has an eigenvalue of modulus {radius:.15g}, so its stationary covariance "
        "does not exist or is lost to rounding. Use stable dynamics, or a known or diffuse start."
    )
    if radius > 1 - max(_MARGIN, torch.finfo(matrix.dtype).eps):
        raise ValueError(problem)
    return _lyapunov(widen(matrix), widen(noise_cov), problem).to(matrix.dtype)


@value_check
def _check_stationary(matrix: Tensor, noise_cov: Tensor) -> None:
    _stationary(matrix, noise_cov)


def _lyapunov(matrix: Tensor, noise_cov: Tensor, problem: str) -> Tensor:
    """Solve `P = push(matrix, P) + noise_cov`, or raise `problem` if P cannot be trusted."""
    powers = [matrix, matrix @ matrix]
    while not powers[-1].abs().max() < torch.finfo(matrix.dtype).eps:
        if len(powers) == _DOUBLINGS:
            raise ValueError(problem)
        powers.append(powers[-1] @ powers[-1])
    cov = _sum_series(powers, noise_cov)
    with torch.no_grad():  # The error solves the same equation, driven by the residual.
        error = _sum_series(powers, push(matrix, cov) + noise_cov - cov)
    if not _relative_size(error, cov) <= _TOLERANCE:
        raise ValueError(problem)
    return cov


def _sum_series(powers: list[Tensor], cov: Tensor) -> Tensor:
    """Sum `push(matrix ** k, cov)` over k. Each of the powers 1, 2, 4, ... doubles the terms."""
    for power in powers:
        cov = cov + push(power, cov)
    return symmetrize(cov)


@torch.no_grad()
def _riccati(system: _Matrices) -> Tensor:
    """Return the predicted covariance by Newton's method, which inverts no noise covariance."""
    noisier = _noisier(system)
    cov = _cov_under_gain(system, *_update(noisier, _doubled_riccati(noisier))[:2])
    previous = torch.inf
    for _ in range(_NEWTON_STEPS):
        cov, last = _newton_step(system, cov), cov
        change = _relative_size(cov - last, cov)
        if change == 0 or previous <= change < _TOLERANCE:  # only rounding is left
            return cov
        previous = change
    raise ValueError(_NO_STEADY_STATE)


def _newton_step(system: _Matrices, cov: Tensor) -> Tensor:
    return _cov_under_gain(system, *_update(system, cov)[:2])


def _cov_under_gain(system: _Matrices, gain: Tensor, retained: Tensor) -> Tensor:
    noise_cov = system.transition_cov + push(system.transition @ gain, system.observation_cov)
    return _lyapunov(system.transition @ retained, noise_cov, _NO_STEADY_STATE)


def _update(system: _Matrices, cov: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gain, `I - gain @ observation` and the innovation covariance."""
    innovation_cov = symmetrize(push(system.observation, cov) + system.observation_cov)
    gain = psd_solve(innovation_cov, system.observation @ cov).mT
    return gain, identity_like(cov) - gain @ system.observation, innovation_cov


def _noisier(system: _Matrices) -> _Matrices:
    """Make both noises definite. Their gain is stabilising, so Newton's method can start there."""
    state = system.transition_cov + _positive_diagonal(system.transition_cov)
    sensor = push(system.observation, _positive_diagonal(state)) + system.observation_cov
    return system._replace(transition_cov=state, observation_cov=_positive_diagonal(sensor))


def _doubled_riccati(system: _Matrices) -> Tensor:
    """Run the filter's covariance over 1, 2, 4, ... steps, until it has forgotten its start."""
    matrix, cov, observation, observation_cov = system
    information = observation.mT @ torch.linalg.solve(observation_cov, observation)
    for _ in range(_DOUBLINGS):
        retained = torch.linalg.inv_ex(identity_like(cov) + cov @ information).inverse
        cov, information, matrix = (
            symmetrize(cov + push(matrix, retained @ cov)),
            symmetrize(information + push(matrix.mT, information @ retained)),
            matrix @ retained @ matrix,
        )
        if matrix.abs().max() < torch.finfo(matrix.dtype).eps:
            return cov
    raise ValueError(_NO_STEADY_STATE)


def _positive_diagonal(cov: Tensor) -> Tensor:
    variances = cov.diagonal(dim1=-2, dim2=-1)
    largest = variances.amax(-1, keepdim=True)
    return torch.diag_embed(variances.where(variances > 0, largest.where(largest > 0, 1.0)))


def _relative_size(change: Tensor, cov: Tensor) -> float:
    """Measure a change in each coordinate's units, ignoring variances that are only rounding."""
    scale, limits = deviations(cov), torch.finfo(cov.dtype)
    scale = scale + limits.eps**0.25 * scale.amax(-1, keepdim=True) + limits.tiny**0.5
    return (change.abs() / scale[..., :, None] / scale[..., None, :]).max().item()
