"""Where rounding threatens the Kalman filter, it is right or it says so."""

import math

import pytest
import torch

from tests.functional.cases import assert_close, double, each_backend, normal, seeded
from tests.functional.test_kalman_cpu import SEASON, exact_smoother, operands_of
from tests.oracles import condition_densely
from torchssm import functional as F

each_form = pytest.mark.parametrize(
    "options", [{"backend": "cpu"}, {"backend": "torch"}, {"square_root": True}], ids=str
)


def amplifying(num_steps, noise=0.0):
    """Without noise, the first sensor reveals each shock but multiplies errors by -4.5."""
    shock, sensors = double([[1], [0]]), double([[0.2, 0.9], [0.7, 0.3]])
    transition, zero = double([[0.5, -0.3], [1, 0]]), double([0, 0])
    state, rows = zero, []
    for kick in normal(seeded(), num_steps, 1):
        state = transition @ state + shock @ kick
        rows.append(sensors @ state)
    cov, noise_cov = shock @ shock.T, noise * torch.eye(2, dtype=torch.float64)
    return torch.stack(rows), F.LinearGaussian(zero, cov, transition, cov, sensors, noise_cov)


@each_backend
@pytest.mark.parametrize("ratio", [1e6, 1e8, 1e10, 1e13, 1e16])
def test_the_smoother_loses_few_digits_to_a_vague_start(backend, ratio):
    y, eye = normal(seeded(), 6, 1), torch.eye(4, dtype=torch.float64)
    parts = ratio * eye, double(SEASON), double([1, 0.125, 0, 0]).diag(), double([[1, 1, 0, 0]])
    exact = exact_smoother(operands_of(y.numpy(), *(part.numpy() for part in parts), [[1]]))
    smoothed = F.kalman_smooth(y, F.LinearGaussian(0 * eye[0], *parts, [[1.0]]), backend=backend)
    assert_close(smoothed[:3], [part[0] for part in exact[:3]], min(1e-15 * ratio, 1e-7))


@each_form
def test_amplified_rounding_is_an_error(options):
    y, system = amplifying(40)
    both = torch.stack([y, y])
    with pytest.raises(ValueError, match=r"outgrown the noise in sequence 1.*observation_cov"):
        F.kalman_log_likelihood(both, system, [5, 40], **options)


@each_form
def test_before_rounding_has_grown_the_filter_tells_possible_from_impossible(options):
    y, system = amplifying(8)
    both = torch.stack([y, y])
    both[1, -1, 1] += 0.1
    shocks = 0.2 * normal(seeded(), 8, 1)
    expected = torch.distributions.Normal(double(0), double(0.2)).log_prob(shocks).sum()
    assert_close(F.kalman_log_likelihood(both, system, **options), double([expected, -math.inf]))


@each_form
def test_a_small_variance_steadies_an_exact_filter_that_amplifies_rounding(options):
    y, system = amplifying(30, noise=1e-8)
    expected = condition_densely(y, system).log_likelihood
    assert_close(F.kalman_log_likelihood(y, system, **options), expected, 1e-6)


def test_no_sensor_is_skipped_whose_noise_the_loop_would_round_away():
    y, noise = double([[0.5, 0.5]]), 1e-20 * torch.eye(2, dtype=torch.float64)
    system = F.LinearGaussian([0.0], [[1.0]], [[1.0]], [[1.0]], [[1.0], [1.0]], noise)

    def score(y):
        return F.kalman_log_likelihood(y, system, backend="torch")

    with pytest.raises(ValueError, match="sensors too exact"):
        torch.func.vmap(score)(y[None])
    expected = -(0.25 + math.log((2 * math.pi) ** 2 * 2e-20)) / 2
    assert_close(score(y).item(), expected)
