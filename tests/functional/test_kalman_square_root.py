import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.functional.cases import (
    assert_close,
    double,
    gradients,
    leaves,
    map_system,
    normal,
    random_problem,
    seeded,
)
from tests.functional.test_kalman import (
    assert_same_gradients,
    assert_semi_definite,
    dense_outputs,
    dense_smooth,
    unstable_system,
    zeroed,
)
from torchssm import functional as F
from torchssm._core import summaries as _summaries
from torchssm.functional._kalman import triage


def every_output(y, system, lengths=None, square_root=True):
    functions = F.kalman_log_likelihood, F.kalman_filter, F.kalman_smooth
    total, filtered, smoothed = (f(y, system, lengths, square_root=square_root) for f in functions)
    return total, *filtered, *smoothed


def twin_sensors(gap, dtype=torch.float64):
    """Two sensors of deviation `gap` that differ by `gap`, whose variance rounding swallows."""
    eye, sensors = torch.eye(3).double(), double([[1, 1, 1], [1, 1, 1 + gap]])
    system = F.LinearGaussian(0 * eye[0], eye, eye, 0 * eye, sensors, gap**2 * eye[:2, :2])
    y = double([[1, 1 + gap], [1 - gap, 1 + 2 * gap]])
    return y.to(dtype), map_system(lambda part: part.to(dtype), system)


def rational_posterior(y, system):
    """Condition a constant state on one value at a time, with no rounding."""
    exact = np.vectorize(Fraction, otypes=[object])
    mean, cov, _, _, sensors, noise = (exact(part.double().numpy()) for part in system[:6])
    total = 0.0
    for (_, index), value in np.ndenumerate(exact(y.double().numpy())):
        link, residual = cov @ sensors[index], value - sensors[index] @ mean
        variance = sensors[index] @ link + noise[index, index]
        total -= (residual**2 / variance + math.log(2 * math.pi * variance)) / 2
        mean, cov = mean + link * residual / variance, cov - np.outer(link, link) / variance
    return double(mean.astype(float)), double(cov.astype(float)), double(total)


@pytest.mark.parametrize(
    "names",
    [
        [],
        ["observation_cov"],
        ["transition_cov"],
        ["initial_cov"],
        ["initial_cov", "transition_cov"],
    ],
)
def test_values_and_gradients_equal_dense_conditioning(names):
    y, system = random_problem(4, 3, 2)
    y[1, 0] = y[2] = math.nan
    y, *parts = inputs = leaves([y, *zeroed(system, names)])
    system = F.LinearGaussian(*parts)
    found, expected = every_output(y, system), dense_outputs(y, system)
    assert_close(found, expected)
    assert_same_gradients(found, expected, inputs, 1e-8)


def test_gradients_with_exact_sensors_noise_of_rank_one_and_a_known_start():
    y, system = random_problem(5, 3, 1)
    y[0], kick = math.nan, normal(seeded(), 3, 1)
    system = zeroed(system, ["initial_cov", "observation_cov"])
    y, *parts = inputs = leaves([y, *system._replace(transition_cov=kick @ kick.T)])
    system = F.LinearGaussian(*parts)
    found, expected = F.kalman_smooth(y, system, square_root=True), dense_smooth(y, system)
    assert_close(tuple(found), expected, 1e-8)
    assert_same_gradients(found, expected, inputs, 1e-6)


def test_gradients_when_the_dynamics_forget_part_of_the_state():
    y, system = random_problem(3, 3, 2)
    system.transition[:, 0], system.transition_cov[:] = 0, torch.diag(double([0, 1, 0]))
    y, *parts = inputs = leaves([y, *system])
    system = F.LinearGaussian(*parts)
    assert_same_gradients(every_output(y, system), dense_outputs(y, system), inputs, 1e-8)


@pytest.mark.parametrize("name", F.LinearGaussian._fields)
def test_the_gradient_of_one_operand_alone(name):
    y, system = random_problem(3, 2, 2)
    inputs = [getattr(system, name).requires_grad_()]
    found, expected = (F.kalman_smooth(y, system, square_root=flag) for flag in (True, False))
    assert_close(gradients(found, inputs), gradients(expected, inputs))


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(data=st.data(), num_steps=st.integers(1, 5), n=st.integers(1, 4), m=st.integers(1, 4))
def test_ragged_batches_agree_with_the_covariance_form(data, num_steps, n, m):
    lengths = data.draw(st.lists(st.integers(1, num_steps), min_size=1, max_size=3))
    y, system = random_problem(num_steps, n, m, (len(lengths),), varying=data.draw(st.booleans()))
    y[torch.rand(y.shape, generator=seeded()) < 0.3] = math.nan
    y, *parts = inputs = leaves([y, *system])
    found, expected = (every_output(y, F.LinearGaussian(*parts), lengths, x) for x in (True, False))
    assert_close(found, expected)
    assert_close(gradients(found, inputs), gradients(expected, inputs), 1e-8)


@pytest.mark.parametrize(
    ("dtype", "gap", "tolerance"),
    [(torch.float64, 2.0**-30, 1e-6), (torch.float32, 2.0**-13, 3e-3)],
)
def test_it_is_right_where_the_covariance_form_is_not(dtype, gap, tolerance, monkeypatch):
    for module in (_summaries, triage):
        monkeypatch.setattr(module, "widest_dtype", lambda device: dtype)
    y, system = twin_sensors(gap, dtype)
    mean, cov, total = rational_posterior(y, system)
    found = F.kalman_smooth(y, system, square_root=True)
    expected = mean.expand(2, 3), cov.expand(2, 3, 3), cov[None], total
    assert_close(tuple(found), expected, tolerance)
    if dtype == torch.float64:
        assert_close(tuple(F.kalman_smooth(y, system, backend="torch")), expected, tolerance)
    else:  # A device without float64 does not change form by itself.
        with pytest.raises(ValueError, match=r"outgrown the noise.*square_root=True"):
            F.kalman_smooth(y, system, backend="torch")


def test_gradients_of_an_ill_conditioned_problem():
    y, system = twin_sensors(2.0**-30)

    def scaled(start, noise):
        return system._replace(
            initial_cov=start * system.initial_cov, observation_cov=noise * system.observation_cov
        )

    scales, step = torch.ones(2).double().requires_grad_(), 2.0**-16
    smoothed = F.kalman_smooth(y, scaled(*scales), square_root=True)
    for index, found in enumerate([smoothed.mean[0, 2], smoothed.cov[0, 2, 2], smoothed[-1]]):
        (slopes,) = torch.autograd.grad(found, scales, retain_graph=True)
        for slope, move in zip(slopes, step * torch.eye(2).double(), strict=True):
            up, down = (rational_posterior(y, scaled(*(1 + x)))[index] for x in (move, -move))
            assert_close(slope, (up - down).flatten()[-1] / (2 * step), 1e-4)


def test_a_very_vague_start_gives_least_squares():
    eye, steps = torch.eye(2).double(), torch.arange(6).double()
    system = F.LinearGaussian(
        0 * eye[0], 1e18 * eye, double([[1, 1], [0, 1]]), 0 * eye, eye[:1], double([[1]])
    )
    system.observation_cov.requires_grad_()
    y, design = normal(seeded(), 6), torch.stack([steps**0, steps], 1)
    smoothed, cov = F.kalman_smooth(y, system, square_root=True), (design.T @ design).inverse()
    assert_close((smoothed.mean[0], smoothed.cov[0]), (cov @ design.T @ y, cov), 1e-6)
    (slope,) = torch.autograd.grad(smoothed.cov[0, 1, 1], system.observation_cov)
    assert_close(slope[0, 0], cov[1, 1], 1e-6)


def test_float32_arithmetic_with_unstable_dynamics_and_tiny_noise(monkeypatch):
    y, system = normal(seeded(), 60, 1).float(), unstable_system()
    expected = F.kalman_smooth(y.double(), system, backend="torch")
    monkeypatch.setattr(_summaries, "widest_dtype", lambda device: torch.float32)
    found = F.kalman_smooth(y, system, square_root=True)
    assert_close(found, expected, 1e-4)
    assert_semi_definite(found.cov)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_certain_values_are_skipped_or_impossible(seed, unit):
    _, system = random_problem(8, 3, 1, seed=seed, varying=False)
    rotation, sensor = torch.linalg.qr(system.transition).Q, unit * system.observation
    system = F.LinearGaussian(*zeroed(system, ["transition_cov", "observation_cov"])[:6])
    system = system._replace(transition=rotation, observation=sensor)
    y = torch.stack([sensor @ rotation.matrix_power(t) @ double([9, 10, 11]) for t in range(8)])
    y = torch.stack([y, y + unit * (torch.arange(8) == 6)[:, None]]).requires_grad_()
    total = F.kalman_log_likelihood(y, system, square_root=True)
    assert_close(total[0], dense_smooth(y[0, :3], system)[-1], 1e-7)
    assert total[1] == -math.inf
    assert not torch.autograd.grad(total.sum(), y)[0][1].any()


def test_samples_equal_those_of_the_covariance_form():
    y, system = random_problem(4, 3, 2)
    draws = [
        F.kalman_sample_posterior(y, system, num_samples=3, generator=seeded(), square_root=flag)
        for flag in (True, False)
    ]
    assert_close(*draws)


def test_what_it_cannot_do_is_an_error():
    y, system = random_problem(2, 2, 2)
    with pytest.raises(ValueError, match="no compiled kernel"):
        F.kalman_filter(y, system, square_root=True, backend="cpu")
    with pytest.raises(NotImplementedError, match=r"torch\.func"):
        torch.func.grad(F.kalman_log_likelihood)(y, system, square_root=True)
    total = F.kalman_log_likelihood(y.requires_grad_(), system, square_root=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(total, y, create_graph=True)
