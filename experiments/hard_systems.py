"""Count every Gaussian path's answers on hard linear systems: right, refused or silently wrong.

    python experiments/hard_systems.py [number of systems] [seed]

A path filters and smooths each system in float32 and in float64. The reference is a Kalman filter
and smoother in 120-digit arithmetic, on the very numbers that the path was given. An error or a
warning is a refusal. Any other answer must meet `TOLERANCE`, or it is silently wrong.
"""

import math
import sys
import warnings
from collections import Counter
from functools import partial
from typing import NamedTuple

import mpmath
import numpy as np
import torch
from torch.distributions import MultivariateNormal

from torchssm import LinearGaussianSSM, StateSpaceModel, SwitchingLDS, filters
from torchssm import functional as F

# In posterior standard deviations for a mean, in their products for a covariance, and in nats
# times the root of the number of values for a log-likelihood.
# Four roundings of the result itself are free.
TOLERANCE = {torch.float64: 1e-3, torch.float32: 2e-2}
LEAST_DEVIATION = 1e-3  # of a state's unit: what a state that is known exactly is measured in
NUM_STEPS = 24
ENGINE_SHARE = 6  # The engines are slow, and take every sixth system.


class Problem(NamedTuple):
    """A system whose entries float32 holds exactly. Covariances are given by triangular factors."""

    start: np.ndarray
    start_root: np.ndarray
    move: np.ndarray
    move_root: np.ndarray
    sensor: np.ndarray
    sensor_root: np.ndarray
    y: np.ndarray
    units: np.ndarray


def draw_problem(seed, index):
    """Draw a system with any of: vague start, singular Q, singular R, odd units, far mean, gaps."""
    rng = np.random.default_rng([seed, index])
    n, m = rng.integers(1, 6), rng.integers(1, 4)
    chances = [0.5, 0.4, 0.3, 0.3, 0.2, 0.4]
    vague, singular_q, singular_r, odd, distant, gaps = rng.random(6) < chances

    def root(size, singular):
        lower = np.tril(rng.integers(-2, 3, (size, size)), -1) + np.diag(rng.integers(1, 4, size))
        kept = rng.permutation(size) >= (rng.integers(1, size + 1) if singular else 0)
        return lower * kept * 2.0 ** rng.integers(-7, 1)

    if rng.random() < 0.5:  # trends and seasons
        move = np.eye(n) + np.eye(n, k=1)
        if n > 2:
            move[1:, 2:] = np.eye(n - 1, n - 2, k=-2)
            move[2, 2:] = -1
    else:
        move = rng.normal(size=(n, n))
        move = np.round(64 * move * rng.uniform(0.5, 1.1) / max(abs(np.linalg.eigvals(move)))) / 64
    sensor = rng.integers(-2, 3, (m, n)).astype(float)
    sensor[~sensor.any(1), 0] = 1
    start_root = root(n, rng.random() < 0.2)
    x = start_root @ rng.normal(size=n)
    if vague:
        spreads = 2.0 ** rng.integers(7, 27) * (rng.random(n) < 0.8)
        start_root = np.diag(spreads + 1 * (spreads == 0))
        x = rng.normal(size=n)
    start = np.round(rng.normal(size=n) * 2.0 ** rng.integers(6, 22)) * distant
    move_root, sensor_root, x, y = root(n, singular_q), root(m, singular_r), x + start, []
    for _ in range(NUM_STEPS):
        y.append(sensor @ x + sensor_root @ rng.normal(size=m))
        x = move @ x + move_root @ rng.normal(size=n)
    y = np.where(gaps & (rng.random((NUM_STEPS, m)) < 0.3), np.nan, y)
    units, scales = (2.0 ** (odd * rng.integers(-14, 15, (size, 1))) for size in (n, m))
    return Problem(
        start * units[:, 0],
        start_root * units,
        move * units / units.T,
        move_root * units,
        sensor * scales / units.T,
        sensor_root * scales,
        y * scales.T,
        units[:, 0],
    )


@mpmath.workdps(120)
def reference(problem):
    """Return filtered means and covariances, smoothed ones, and the log-likelihood.

    Values enter one at a time, and one that is certain is skipped. The smoother inverts nothing.
    """
    mean, cov, move, kick, sensor, error = map(np.vectorize(mpmath.mpf, "O"), problem[:6])
    n, cov, kick, total, steps = len(mean), cov @ cov.T, kick @ kick.T, 0, []
    sensor = np.hstack([sensor, error])  # The sensors' noise joins the state for one step.
    least = 1e-70 * (abs(sensor) @ np.r_[problem.units, np.ones(len(error))]) ** 2
    for values in problem.y.tolist():
        mean, joint, updates = np.r_[mean, 0 * error[0]], np.eye(sensor.shape[1], dtype="O"), []
        joint[:n, :n] = cov
        for value, row, floor in zip(values, sensor, least, strict=True):
            cross = joint @ row
            if not math.isnan(value) and (variance := row @ cross) > floor:
                surprise, gain = value - row @ mean, cross / variance
                total -= (surprise**2 / variance + mpmath.log(2 * mpmath.pi * variance)) / 2
                mean, joint = mean + gain * surprise, joint - np.outer(gain, cross)
                updates.append((row, gain, surprise, variance))
        steps.append((mean[:n], joint[:n, :n], updates))
        mean, cov = move @ mean[:n], move @ joint[:n, :n] @ move.T + kick
    score, information, rows = 0 * mean, 0 * cov, []
    for mean, cov, updates in reversed(steps):
        rows.append((mean, cov, mean + cov @ score, cov - cov @ information @ cov))
        score, information = np.r_[score, 0 * error[0]], np.pad(information, (0, len(error)))
        for row, gain, surprise, variance in reversed(updates):
            score = score + row * (surprise / variance - gain @ score)
            information = information - np.outer(information @ gain, row)
            information = information + np.outer(row, row / variance - gain @ information)
        score, information = move.T @ score[:n], move.T @ information[:n, :n] @ move
    return *(np.array(x[::-1], dtype=float) for x in zip(*rows, strict=True)), float(total)


def operands(problem):
    parts = problem[:6]
    return [x @ x.T if index % 2 else x for index, x in enumerate(parts)]


def by_function(problem, **options):
    arguments = problem.y, F.LinearGaussian(*operands(problem))
    return F.kalman_filter(*arguments, **options), F.kalman_smooth(*arguments, **options)


def by_model(build, problem):
    model = build(problem)
    return model.filter(problem.y), model.smooth(problem.y)


def linear_model(problem):
    return LinearGaussianSSM.from_parameters(*operands(problem))


def one_regime(problem):
    model = SwitchingLDS(1, *problem.sensor.T.shape).to(problem.y.dtype)
    for name, value in zip(F.LinearGaussian._fields, operands(problem), strict=False):
        setattr(model, name, value[None])
    return model


def engine(kind, problem):
    start, start_root, move, move_root, sensor, sensor_root = problem[:6]
    normal = partial(MultivariateNormal, validate_args=False)
    return kind(
        StateSpaceModel(
            lambda: normal(start, scale_tril=start_root),
            lambda x: normal(x @ move.T, scale_tril=move_root),
            lambda x: normal(x @ sensor.T, scale_tril=sensor_root),
        )
    )


EXACT = {
    '`backend="cpu"`': partial(by_function, backend="cpu"),
    '`backend="torch"`': partial(by_function, backend="torch"),
    '`backend="scan"`': partial(by_function, backend="scan"),
    "`square_root=True`": partial(by_function, square_root=True),
    "`LinearGaussianSSM`": partial(by_model, linear_model),
}
ENGINES = {
    f"`{kind.__name__}`": partial(by_model, partial(engine, kind))
    for kind in (
        filters.ExtendedKalmanFilter,
        filters.UnscentedKalmanFilter,
        filters.GaussianSumFilter,
        filters.LaplaceFilter,
        filters.AssumedDensityFilter,
    )
} | {"`SwitchingLDS`, one regime": partial(by_model, one_regime)}


def excess(results, expected, problem, dtype):
    """Return the largest error, as a multiple of what is allowed."""
    ratios, eps = [], torch.finfo(dtype).eps

    def compare(found, exact, scale):
        allowed = TOLERANCE[dtype] * scale + 4 * eps * abs(exact)
        ratios.append(np.max(abs(found.double().numpy() - exact) / allowed))

    for result, mean, cov in zip(results, expected[:4:2], expected[1:4:2], strict=True):
        spread = np.maximum(abs(cov.diagonal(0, 1, 2)) ** 0.5, LEAST_DEVIATION * problem.units)
        compare(result.mean, mean, spread)
        compare(result.cov, cov, spread[:, None] * spread[..., None])
        compare(result.log_likelihood, expected[4], math.sqrt(np.isfinite(problem.y).sum()))
    return np.max(ratios)


@torch.no_grad()
def verdicts(problem, paths):
    """Yield each path's name, dtype and verdict, and its `excess` if it answered."""
    for dtype in TOLERANCE:
        given = Problem(*(torch.tensor(x, dtype=dtype) for x in problem))
        expected = reference(problem._replace(y=given.y.double().numpy()))
        for name, path in paths.items():
            try:
                with warnings.catch_warnings(action="error", category=RuntimeWarning):
                    results = path(given)
            except (ValueError, RuntimeWarning):
                yield name, dtype, "refused", None
            else:
                error = excess(results, expected, problem, dtype)
                yield name, dtype, "right" if error <= 1 else "silently wrong", error


def main(num_systems=120, seed=0):
    counts, kinds = Counter(), ("right", "refused", "silently wrong")
    for index in range(num_systems):
        paths = EXACT if index % ENGINE_SHARE else EXACT | ENGINES
        for name, dtype, verdict, error in verdicts(draw_problem(seed, index), paths):
            counts[name, dtype, verdict] += 1
            if verdict == kinds[-1]:
                print(f"system {index}, {name}, {dtype}: {error:.2g} times the tolerance")
    print("| path | float64: " + " | ".join(kinds) + " | float32: " + " | ".join(kinds) + " |")
    print("|---" * 7 + "|")
    for name in EXACT | ENGINES:
        cells = (str(counts[name, dtype, kind]) for dtype in TOLERANCE for kind in kinds)
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main(*map(int, sys.argv[1:]))
