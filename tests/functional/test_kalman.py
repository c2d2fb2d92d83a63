import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from tests.functional.cases import (
    BACKENDS,
    assert_close,
    double,
    each_backend,
    each_sequential,
    gradients,
    leaves,
    map_system,
    normal,
    random_problem,
    seeded,
)
from tests.oracles import condition_densely
from torchssm import functional as F

ALL = slice(None)
GAPS = {
    "none": [],
    "one sensor": [(ALL, 0)],
    "first": [0],
    "last": [-1],
    "all": [ALL],
    "scattered": [(0, 1), (2, 0), 1],
}


def every_output(y, system, lengths=None, *, backend):
    return (
        F.kalman_log_likelihood(y, system, lengths, backend=backend),
        *F.kalman_filter(y, system, lengths, backend=backend),
        *F.kalman_smooth(y, system, lengths, backend=backend),
    )


def dense_smooth(y, system):
    exact = condition_densely(y, system)
    return exact.mean, exact.cov, exact.cross_cov, exact.log_likelihood


def dense_outputs(y, system):
    steps = torch.arange(len(y))
    seen = [condition_densely(y.where(steps[:, None] <= t, math.nan), system) for t in steps]
    mean = torch.stack([exact.mean[t] for t, exact in enumerate(seen)])
    cov = torch.stack([exact.cov[t] for t, exact in enumerate(seen)])
    return seen[-1].log_likelihood, mean, cov, seen[-1].log_likelihood, *dense_smooth(y, system)


def zeroed(system, names):
    return system._replace(**{name: 0 * getattr(system, name) for name in names})


def one_sequence(system, row, length):
    sizes = [None, None, length - 1, length - 1, length, length, length - 1, length]
    return F.LinearGaussian(*(part[row][:size] for part, size in zip(system, sizes, strict=True)))


def unstable_system():
    eye = torch.eye(2)
    transition = torch.tensor([[1.5, 1.0], [0.0, 1.2]])
    return F.LinearGaussian(
        torch.zeros(2), eye, transition, 0.01 * eye, eye[:1], 1e-8 * eye[:1, :1]
    )


def assert_semi_definite(cov):
    assert torch.equal(cov, cov.mT)
    eigenvalues = torch.linalg.eigvalsh(cov.double())
    assert (eigenvalues[..., 0] >= -1e-6 * eigenvalues[..., -1]).all()


@each_backend
@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("shape", [(1, 3, 2), (2, 2, 2), (3, 1, 3), (4, 3, 2), (6, 2, 1)])
def test_equals_dense_conditioning(backend, varying, shape):
    y, system = random_problem(*shape, varying=varying)
    assert_close(every_output(y, system, backend=backend), dense_outputs(y, system))


@each_backend
@pytest.mark.parametrize("gaps", GAPS)
def test_missing_values_are_marginalized(backend, gaps):
    y, system = random_problem(4, 3, 2)
    for index in GAPS[gaps]:
        y[index] = math.nan
    y, *parts = inputs = leaves([y, *system])
    system = F.LinearGaussian(*parts)
    found, expected = every_output(y, system, backend=backend), dense_outputs(y, system)
    assert_close(found, expected)
    assert_same_gradients(found, expected, inputs)


def assert_same_gradients(found, expected, inputs, tolerance=1e-9):
    """Compare gradients in y and a system. For a covariance, only the symmetric part counts."""
    names = ["y", *F.LinearGaussian._fields]
    for name, grad, exact in zip(
        names, gradients(found, inputs), gradients(expected, inputs), strict=True
    ):
        assert_close(grad, (exact + exact.mT) / 2 if name.endswith("cov") else exact, tolerance)


@each_backend
@pytest.mark.parametrize(
    "names",
    [
        ["observation_cov"],
        ["transition_cov"],
        ["initial_cov"],
        ["initial_cov", "transition_cov"],
    ],
)
def test_zero_covariances_give_exact_values_and_gradients(backend, names):
    y, system = random_problem(4, 3, 2)
    y, *parts = inputs = leaves([y, *zeroed(system, names)])
    system = F.LinearGaussian(*parts)
    found, expected = every_output(y, system, backend=backend), dense_outputs(y, system)
    assert_close(found, expected)
    assert_same_gradients(found, expected, inputs, 1e-8)


@pytest.mark.slow
@each_sequential
def test_an_autoregression_in_companion_form(backend):
    series, weights = normal(seeded(), 40), double([0.5, -0.3])
    first = double([[1, 0]])
    transition = torch.cat([weights[None], first])
    start, zero = series[:2].flip(0), torch.zeros(2, 2)
    system = F.LinearGaussian(start, zero, transition, first.T @ first, first, zero[:1, :1])
    smoothed = F.kalman_smooth(series[1:], system, backend=backend)
    residuals = series[2:] - weights[0] * series[1:-1] - weights[1] * series[:-2]
    assert_close(smoothed.log_likelihood, -(residuals.square() + math.log(2 * math.pi)).sum() / 2)
    assert_close(smoothed.mean, torch.stack([series[1:], series[:-1]], 1))
    assert_close(smoothed.cov, torch.zeros(39, 2, 2))


@each_sequential
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_values_that_are_already_certain_are_skipped_or_impossible(backend, seed, unit):
    _, system = random_problem(8, 3, 1, seed=seed, varying=False)
    system = F.LinearGaussian(*zeroed(system, ["transition_cov", "observation_cov"])[:6])
    rotation = torch.linalg.qr(system.transition).Q
    system = system._replace(transition=rotation, observation=unit * system.observation)
    state = system.initial_mean + 1
    y = torch.stack([system.observation @ rotation.matrix_power(t) @ state for t in range(8)])
    wrong = y.clone()
    wrong[6] += unit
    both = torch.stack([y, wrong]).requires_grad_()
    total = F.kalman_log_likelihood(both, system, backend=backend)
    assert_close(total[0], condition_densely(y[:3], system).log_likelihood)
    assert total[1] == -math.inf
    assert not torch.autograd.grad(total.sum(), both)[0][1].any()


@each_backend
def test_a_vague_start_and_precise_sensors_are_not_taken_for_certainty(backend):
    y, vague, noise = double([0.5, 0.501, 0.499]), 1e10, 1e-6
    system = F.LinearGaussian([0.0], [[vague]], [[1.0]], [[0.0]], [[1.0]], [[noise]])
    distance = (y - y.mean()).square().sum() / noise + y.mean() ** 2 / vague
    expected = -(distance + math.log((2 * math.pi) ** 3 * noise**2 * 3 * vague)) / 2
    assert_close(F.kalman_log_likelihood(y, system, backend=backend), expected, 1e-7)


@pytest.mark.slow
@each_backend
def test_the_smoother_keeps_its_digits_after_a_vague_start(backend):
    y, system = random_problem(4, 2, 1, varying=False)
    eye = torch.eye(2, dtype=torch.float64)
    system = system._replace(initial_cov=1e9 * eye, transition=double([[1, 1], [0, 1]]))
    # The joint precision matrix is well conditioned, however vague the start.
    noises = torch.eye(8) - torch.kron(torch.ones(3).diag(-1), system.transition)
    prior = torch.block_diag(system.initial_cov, *[system.transition_cov] * 3).inverse()
    seen = system.observation.T @ system.observation / system.observation_cov
    precision = noises.T @ prior @ noises + torch.block_diag(*[seen] * 4)
    exact = precision.inverse().reshape(4, 2, 4, 2)
    smoothed = F.kalman_smooth(y, system, backend=backend)
    assert_close(smoothed.cov[0], exact[0, :, 0], 1e-4)
    assert_close(smoothed.cross_cov[0], exact[0, :, 1], 1e-4)


@pytest.mark.parametrize("backend", ["cpu", "torch"])  # The scan refuses this.
def test_a_gap_leaves_one_direction_vague_beside_a_precise_one(backend):
    y, system = random_problem(40, 2, 2, seed=49, varying=False)
    y[0, 0] = math.nan
    system = zeroed(system, ["transition_cov"])._replace(
        initial_cov=1e6 * system.initial_cov, observation_cov=1e-5 * system.observation_cov
    )
    expected = F.kalman_smooth(y, system, square_root=True)
    # Variances 1e11 apart leave the covariance form five digits at best.
    smoothed = F.kalman_smooth(y, system, backend=backend)
    for found, exact in zip(smoothed[:3], expected[:3], strict=True):
        assert (found - exact).abs().max() < 1e-3 * exact.abs().max()


@each_backend
def test_the_smoother_is_stable_when_noise_free_modes_decay(backend):
    y, system = random_problem(60, 3, 2, varying=False)
    system = zeroed(system, ["transition_cov"])
    assert_close(F.kalman_smooth(y, system, backend=backend), dense_smooth(y, system))


@each_backend
def test_agrees_with_statsmodels(backend):
    y, system = random_problem(200, 4, 2, varying=False)
    y[torch.rand(200, 2, generator=seeded()) < 0.1] = math.nan
    arrays = map_system(torch.Tensor.numpy, system)
    peer = KalmanSmoother(k_endog=2, k_states=4, tolerance=0)
    peer.bind(y.numpy())
    peer.initialize_known(arrays.initial_mean, arrays.initial_cov)
    names = "transition", "state_cov", "design", "obs_cov", "state_intercept", "obs_intercept"
    for name, value in zip((*names, "selection"), (*arrays[2:], np.eye(4)), strict=True):
        peer[name] = value
    result = peer.smooth()
    expected = (
        result.smoothed_state.T,
        result.smoothed_state_cov.T,
        result.smoothed_state_autocov.T[:-1],
        np.array(result.llf),
    )
    assert_close([x.numpy() for x in F.kalman_smooth(y, system, backend=backend)], expected)


@each_backend
@pytest.mark.parametrize("filler", [math.nan, math.inf, -7.0])
def test_padding_changes_nothing_and_gets_zero_gradient(backend, filler):
    y, system = random_problem(4, 3, 2, batch=(3,))
    lengths = [4, 1, 3]
    for row, length in enumerate(lengths):
        for part in (y, *system[2:]):
            part[row, length - 4 + part.shape[1] :] = filler
    inputs = leaves([y, *system])
    outputs = every_output(inputs[0], F.LinearGaussian(*inputs[1:]), lengths, backend=backend)
    grads = gradients(outputs, inputs)
    assert all(grad.isfinite().all() for grad in grads)
    for row, length in enumerate(lengths):
        expected = dense_outputs(y[row, :length], one_sequence(system, row, length))
        for output, exact in zip(outputs, expected, strict=True):
            assert_close(output[row, : len(exact)] if exact.ndim else output[row], exact)
        for values in (*outputs[1:3], *outputs[4:7], grads[0], *grads[3:]):
            assert not values[row, length - 4 + values.shape[1] :].any()


@pytest.mark.slow
@each_sequential
@pytest.mark.parametrize("varying", [False, True])
def test_first_and_second_derivatives_of_every_output(backend, varying):
    y, system = random_problem(3, 2, 2, batch=(2,), varying=varying)
    y[0, 1, 0] = math.nan

    def outputs(y, *parts):
        operands = y, F.LinearGaussian(*parts), [3, 2]
        paths = F.kalman_sample_posterior(*operands, generator=seeded(), backend=backend)
        return torch.cat([x.flatten() for x in (*every_output(*operands, backend=backend), paths)])

    assert torch.autograd.gradcheck(outputs, leaves([y, *system]), fast_mode=True)
    assert torch.autograd.gradgradcheck(outputs, leaves([y, *system]), fast_mode=True)


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(data=st.data(), num_steps=st.integers(1, 7), n=st.integers(1, 9), m=st.integers(1, 4))
def test_back_ends_agree(data, num_steps, n, m):
    lengths = data.draw(st.lists(st.integers(1, num_steps), min_size=1, max_size=10))
    y, system = random_problem(num_steps, n, m, (len(lengths),), data.draw(st.integers(0, 999)))
    y[torch.rand(y.shape, generator=seeded()) < data.draw(st.sampled_from([0, 0.3]))] = math.nan
    sharing = st.sampled_from([1, None])
    parts = [part[: data.draw(sharing)] for part in system]
    parts[2:] = [part[:, : data.draw(sharing)] for part in parts[2:]]
    y, *parts = inputs = leaves([y, *parts])
    results = []
    for backend in BACKENDS:
        outputs = every_output(y, F.LinearGaussian(*parts), lengths, backend=backend)
        results.append((outputs, gradients(outputs, inputs)))
    assert_close(*results, 1e-8)


@pytest.mark.slow
@each_backend
def test_float32_with_unstable_dynamics_and_tiny_noise(backend):
    y, system = normal(seeded(), 300, 1).float(), unstable_system()
    outputs = every_output(y, system, backend=backend)
    assert {output.dtype for output in outputs} == {torch.float32}
    assert_close(outputs, every_output(y.double(), system, backend=backend), 1e-5)
    assert_semi_definite(outputs[2])
    assert_semi_definite(outputs[5])
    paths = F.kalman_sample_posterior(y, system, num_samples=8, generator=seeded(), backend=backend)
    deviation = outputs[5].diagonal(dim1=-2, dim2=-1).sqrt()
    assert ((paths - outputs[4]) / deviation).std().item() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "num_steps"), [("torch", 500), ("cpu", 100_000), ("scan", 100_000)]
)
def test_float32_over_many_steps_with_nearly_singular_noise(backend, num_steps):
    push = torch.tensor([[0.5], [1.0]])
    system = unstable_system()._replace(
        transition=torch.tensor([[1.0, 1.0], [0.0, 1.0]]),
        transition_cov=1e-4 * push @ push.T + 1e-11 * torch.eye(2),
        observation_cov=torch.eye(1),
    )
    y = normal(seeded(), num_steps).float()
    assert_semi_definite(F.kalman_filter(y, system, backend=backend).cov)
    smoothed = F.kalman_smooth(y, system, backend=backend)
    assert_semi_definite(smoothed.cov)
    path = F.kalman_sample_posterior(y, system, generator=seeded(), backend=backend)
    assert ((path - smoothed.mean).abs() < 6 * smoothed.cov.diagonal(dim1=1, dim2=2).sqrt()).all()


@pytest.mark.slow
@each_backend
@pytest.mark.parametrize("names", [[], ["observation_cov"], ["transition_cov"], ["initial_cov"]])
def test_samples_follow_the_joint_posterior(backend, names):
    y, system = random_problem(4, 3, 2, batch=(2,))
    y[0, 1, 0] = math.nan
    system, count, lengths = zeroed(system, names), 5000, [4, 2]
    paths = F.kalman_sample_posterior(
        y, system, lengths, num_samples=count, generator=seeded(), backend=backend
    )
    assert not paths[:, 1, 2:].any()
    for row, length in enumerate(lengths):
        exact = condition_densely(y[row, :length], one_sequence(system, row, length))
        variances, directions = torch.linalg.eigh(exact.joint_cov)
        spread = (paths[:, row, :length] - exact.mean).flatten(1) @ directions
        free = variances > 1e-10
        assert (spread[:, ~free].abs() < 1e-8).all()
        white = spread[:, free] / variances[free].sqrt()
        assert white.mean(0).abs().max() < 4.5 / count**0.5
        assert (white.T.cov() - torch.eye(white.shape[1])).abs().max() < 4.5 * (2 / count) ** 0.5


@each_sequential
def test_samples_of_a_state_that_the_data_fix_are_that_state(backend):
    rotation = torch.linalg.qr(normal(seeded(), 3, 3)).Q
    eye, sensor = torch.eye(3, dtype=torch.float64), normal(seeded(1), 1, 3)
    system = F.LinearGaussian(0 * eye[0], eye, rotation, 0 * eye, sensor, [[0.0]])
    states = torch.stack([rotation.matrix_power(t).sum(1) for t in range(200)])
    path = F.kalman_sample_posterior(states @ sensor.T, system, generator=seeded(), backend=backend)
    assert_close(path, states, 1e-7)


@each_sequential
def test_overflow_is_an_error(backend):
    system = F.LinearGaussian([0.0], [[1.0]], [[1e30]], [[1.0]], [[1.0]], [[1.0]])
    with pytest.raises(ValueError, match="overflowed in sequence 0"):
        F.kalman_log_likelihood([math.nan] * 20 + [0.0], system, backend=backend)
