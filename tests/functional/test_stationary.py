import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

from tests.functional.cases import (
    assert_close,
    covariance,
    double,
    each_backend,
    leaves,
    normal,
    random_problem,
    seeded,
)
from tests.functional.test_kalman import dense_smooth
from torchssm import functional as F

quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def system_of(*matrices):
    matrices = [torch.as_tensor(matrix, dtype=torch.float64) for matrix in matrices]
    eye = torch.eye(matrices[0].shape[-1]).double()
    return F.LinearGaussian(0 * eye[0], eye, *matrices)


def newtonian_tracking():
    """Position and velocity in the plane under random acceleration, so Q has rank 2 of 4."""
    eye = torch.eye(2).double()
    kick = torch.kron(double([[0.5], [1]]), eye)
    transition = torch.kron(double([[1, 1], [0, 1]]), eye)
    return system_of(transition, 0.1 * kick @ kick.T, torch.eye(2, 4), 4 * eye)


def riccati(system):
    transition, noise, observation, error = (x.numpy() for x in system[2:6])
    return double(solve_discrete_are(transition.T, observation.T, noise, error))


@quick
@given(n=st.integers(1, 6), radius=st.floats(0, 0.9999), seed=st.integers(0, 99))
def test_stationary_cov_equals_scipy(n, radius, seed):
    matrices, noise = normal(seeded(seed), 2, 3, n, n), covariance(seeded(seed), 3, n)
    matrices *= radius / torch.linalg.eigvals(matrices).abs().max()
    found = F.stationary_cov(matrices, noise)
    for row, column in [(0, 0), (1, 2)]:
        expected = solve_discrete_lyapunov(matrices[row, column].numpy(), noise[column].numpy())
        assert_close(found[row, column], double(expected), 1e-8)


@pytest.mark.parametrize("size", [0.0, 0.3])
def test_derivatives_of_stationary_cov(size):
    inputs = leaves([size * normal(seeded(), 2, 2), normal(seeded(), 2, 1)])

    def solve(matrix, kick):
        return F.stationary_cov(matrix, kick @ kick.T)

    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize(
    "transition",
    [
        [[1.0]],
        [[-1.5]],
        [[1 - 1e-12]],
        [[2.0, -1.0], [1.0, 0.0]],
        [[1.7, -0.7], [1.0, 0.0]],
        [[math.cos(1), -math.sin(1)], [math.sin(1), math.cos(1)]],
    ],
)
def test_a_unit_root_is_an_error(transition):
    with pytest.raises(ValueError, match=r"eigenvalue of modulus .* diffuse start"):
        F.stationary_cov(transition, torch.eye(len(transition)))


def test_near_a_unit_root_the_answer_is_right():
    root = 1 - 2.0**-30
    assert_close(F.stationary_cov([[root]], [[1.0]]), double([[2.0**30 / (1 + root)]]), 1e-6)
    root = 1 - 2.0**-10  # twice over
    found = F.stationary_cov([[2 * root, -(root**2)], [1, 0]], [[1, 0], [0, 0]])
    assert found[0, 0].item() == pytest.approx((1 + root**2) / (1 - root**2) ** 3, rel=1e-6)


@quick
@given(n=st.integers(1, 5), m=st.integers(1, 3), growth=st.floats(0, 2), seed=st.integers(0, 99))
def test_steady_state_equals_scipy(n, m, growth, seed):
    _, system = random_problem(1, n, m, seed=seed, varying=False)
    system = system._replace(transition=growth * system.transition)
    assert_close(F.kalman_steady_state(system).predicted_cov, riccati(system), 1e-8)


@each_backend
def test_newtonian_tracking_is_exact_and_settles_at_the_steady_state(backend):
    system, y = newtonian_tracking(), normal(seeded(), 60, 2).cumsum(0)
    found = F.kalman_smooth(y[:8], system, backend=backend)
    assert_close(tuple(found), dense_smooth(y[:8], system))
    steady, filtered = F.kalman_steady_state(system), F.kalman_filter(y, system, backend=backend)
    assert_close(steady.predicted_cov, riccati(system))
    assert_close(steady.innovation_cov, steady.predicted_cov[:2, :2] + system.observation_cov)
    assert_close(filtered.cov[-1], steady.cov)
    predicted = system.transition @ filtered.mean[-2]
    assert_close(filtered.mean[-1], predicted + steady.gain @ (y[-1] - predicted[:2]))


def test_steady_state_with_singular_noise():
    first = double([[1, 0]])
    steady = F.kalman_steady_state(system_of([[0.5, -0.3], [1, 0]], first.T @ first, first, [[0]]))
    assert_close((steady.gain, steady.cov), (first.T, torch.zeros(2, 2)))
    for growth, expected in [(2.0, 3.0), (0.5, 0.0)]:
        steady = F.kalman_steady_state(system_of([[growth]], [[0]], [[1]], [[1]]))
        assert_close(steady.predicted_cov, double([[expected]]))


@pytest.mark.slow
def test_steady_state_batches_and_derivatives():
    _, system = random_problem(1, 2, 2, varying=False)

    def solve(transition, kick, observation, variances):
        matrices = transition, kick @ kick.T, observation, F.Diagonal(variances)
        return F.kalman_steady_state(F.LinearGaussian(*system[:2], *matrices))

    matrices = system.transition, normal(seeded(), 2, 1), system.observation
    inputs = leaves([*matrices, double([[[1, 2]], [[3, 0.5]]])])
    assert_close(solve(*inputs).gain[1], solve(*matrices, double([3, 0.5])).gain)
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        (([[1.1]], [[1]], [[0]], [[1]]), "no steady state"),
        (([[1.0]], [[0]], [[1]], [[1]]), "no steady state"),
        (([[[0.5]], [[0.6]]], [[1]], [[1]], [[1]]), "transition must be constant in time"),
        (([[0.5]], [[-1]], [[1]], [[1]]), "transition_cov must be positive semi-definite"),
        (([[0.5]], [1], [[1]], [[1]]), "transition_cov must be a matrix"),
        (([[math.nan]], [[1]], [[1]], [[1]]), "transition must be finite"),
    ],
)
def test_steady_state_errors(matrices, message):
    with pytest.raises(ValueError, match=message):
        F.kalman_steady_state(system_of(*matrices))
