"""A vague start gives right results on every back end, or an error that names the remedy."""

from functools import cache

import pytest
import torch
from torch.testing import assert_close

from tests.accelerator import DEVICE, Accelerator
from tests.functional.cases import double, each_backend, normal, random_problem, seeded
from tests.functional.test_kalman_cpu import exact_smoother, operands_of
from torchssm import LinearGaussianSSM
from torchssm import functional as F
from torchssm.functional._kalman import reference
from torchssm.functional._kalman.vague import VagueStart
from torchssm.functional.kalman import _prepare

MOVE = torch.block_diag(double([[1, 1], [0, 1]]), double([[-1, -1, -1], [1, 0, 0], [0, 1, 0]]))
SHOCKS, SENSOR = double([1e-3, 0, 1e-4, 0, 0]), double([[1, 0, 1, 0, 0]])
Y = 0.1 * normal(seeded(), 20, 1) + torch.arange(20.0)[:, None]
EYE = torch.eye(5, dtype=torch.float64)


def seasonal(variance, shocks=SHOCKS, noise=1e-2):
    noise = noise * torch.ones(1, 1, dtype=torch.float64)
    return F.LinearGaussian(0 * SHOCKS, variance * EYE, MOVE, shocks.diag(), SENSOR, noise)


@cache
def exact(variance, num_steps):
    """The smoother in fractions, on the first steps."""
    parts = (x.numpy() for x in seasonal(variance)[1:6])
    return [x[0] for x in exact_smoother(operands_of(Y[:num_steps].numpy(), *parts))]


def assert_right(mean, cov, exact_mean, exact_cov, tolerance=1e-6):
    spread = exact_cov.diagonal(0, -2, -1).sqrt()
    assert ((mean - exact_mean) / spread).abs().max() < tolerance
    assert ((cov - exact_cov) / spread[..., None] / spread[..., None, :]).abs().max() < tolerance


@each_backend
@pytest.mark.parametrize("variance", [1e10, 1e14])
def test_filter_smoother_and_likelihood_are_exact(backend, variance):
    smoothed = F.kalman_smooth(Y, seasonal(variance), backend=backend)
    assert smoothed.cov.diagonal(0, 1, 2).min() == pytest.approx(7.49e-5, abs=5e-8)
    both = torch.stack([Y, Y])
    smoothed = F.kalman_smooth(both, seasonal(variance), [20, 8], backend=backend)
    mean, cov, cross_cov, total = exact(variance, 8)
    assert_right(smoothed.mean[1, :8], smoothed.cov[1, :8], mean, cov)
    assert_close(smoothed.cross_cov[1, :7], cross_cov, rtol=0, atol=1e-9)
    assert_close(smoothed.log_likelihood[1], total)
    filtered = F.kalman_filter(both, seasonal(variance), [20, 8], backend=backend)
    for count in (2, 5, 8):
        mean, cov, *_ = exact(variance, count)
        assert_right(filtered.mean[1, count - 1], filtered.cov[1, count - 1], mean[-1], cov[-1])
    assert not any(x[1, 8:].any() for x in (*filtered[:2], *smoothed[:3]))


def score(values, **options):
    system = seasonal(1e14 * values[0].exp(), SHOCKS + 1e-4 * values[1:6], values[6].exp() / 100)
    smoothed, filtered = (f(Y[:8], system, **options) for f in (F.kalman_smooth, F.kalman_filter))
    return smoothed.log_likelihood + smoothed.mean[0, 1] + filtered.mean[6, 0]


@cache
def differences(step=1e-3):
    """One-sided and of second order, in the square-root form."""
    moves = step * torch.eye(7, dtype=torch.float64)
    near, far = (torch.stack([score(k * x, square_root=True) for x in moves]) for k in (1, 2))
    return (4 * near - far - 3 * score(0 * moves[0], square_root=True)) / (2 * step)


@each_backend
def test_gradients_hold_for_variances_of_zero_too(backend):
    values = torch.zeros(7, dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(score(values, backend=backend), values)
    assert_close(found, differences(), rtol=1e-3, atol=1e-4)


def test_second_derivatives_are_those_of_a_start_that_is_vague_enough():
    def curvature(variance):
        def score(noise):
            return F.kalman_log_likelihood(Y, seasonal(variance, noise=noise.exp()))

        return torch.autograd.functional.hessian(score, double(-4.0))

    assert_close(curvature(1e14), curvature(1e4), rtol=1e-4, atol=0)


@each_backend
def test_posterior_samples_have_the_smoothed_moments(backend):
    options = {"num_samples": 1000, "generator": seeded(), "backend": backend}
    paths = F.kalman_sample_posterior(Y[:8], seasonal(1e14), **options)
    mean, cov, *_ = exact(1e14, 8)
    white = (paths - mean) / cov.diagonal(0, 1, 2).sqrt()
    assert white.mean(0).abs().max() < 0.15
    assert (white.std(0) - 1).abs().max() < 0.1


@pytest.mark.parametrize("num_steps", [1, 2, 5])
def test_the_correction_is_exact_for_a_system_that_varies(num_steps):
    y, system = random_problem(num_steps, 3, 2, (2,))
    y[0, 0, 1] = torch.nan
    system = system._replace(initial_cov=100 * system.initial_cov)
    operands = _prepare(y, system, [num_steps, 1], "torch", False)[0]
    vague = VagueStart(reference, operands)
    assert_close(vague.filter(), reference.filter(operands))
    assert_close(vague.smooth(), reference.smooth(operands))


def test_a_long_gap_under_growing_dynamics_is_exact():
    y = torch.full((70, 1), torch.nan, dtype=torch.float64)
    y[:3], y[-4:] = Y[:3], Y[:4]
    eye, turn = EYE[:2, :2], double([[1, -1], [1, 1]])
    system = F.LinearGaussian([0, 0], eye, turn, eye, [[1, 0.5]], [[1]])
    found, expected = F.kalman_smooth(y, system), F.kalman_smooth(y, system, square_root=True)
    assert_right(*found[:2], *expected[:2], tolerance=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_model_is_exact_and_so_is_its_stream(dtype):
    def model(variance):
        return LinearGaussianSSM.from_parameters(*seasonal(variance)[:6]).to(dtype)

    assert_right(*model(1e14).smooth(Y[:8])[:2], *exact(1e14, 8)[:2], tolerance=1e-4)
    stream, state = model(1e6), None
    with torch.no_grad():
        for y in Y[:8]:
            found, state = stream.step(y, state)
    assert_right(*found[:2], *(x[-1] for x in exact(1e6, 8)[:2]), tolerance=1e-4)
    assert [x.dtype for x in state.belief] == [dtype, dtype]
    with pytest.warns(RuntimeWarning, match="still so vague.*advance"):
        model(1e14).step(Y[1], model(1e14).step(Y[0])[1])


@pytest.mark.filterwarnings("error")
def test_a_stream_that_begins_with_enough_steps_is_exact():
    model = LinearGaussianSSM.from_parameters(*seasonal(1e14)[:6])
    found = model.filter(Y[5:8], state=model.advance(Y[:5])[1])
    assert_right(found.mean[-1], found.cov[-1], *(x[-1] for x in exact(1e14, 8)[:2]))


def test_an_accelerator_is_exact():
    with Accelerator():
        system = F.LinearGaussian(*(x.to(DEVICE) for x in seasonal(1e14)[:6]))
        mean, cov = (x.cpu() for x in F.kalman_smooth(Y[:8].to(DEVICE), system)[:2])
    assert_right(mean, cov, *exact(1e14, 8)[:2])


@pytest.mark.parametrize(
    "transform",
    [torch.func.vmap, lambda f: torch.compile(f, backend="aot_eager", fullgraph=True)],
    ids=["vmap", "compile"],
)
def test_a_graph_that_cannot_change_form_refuses(transform):
    def score(y, variance):
        return F.kalman_log_likelihood(y, seasonal(variance))

    traced, y = transform(score), Y[None, :8]
    assert_close(traced(y, double([1.0])), score(y, 1.0))
    with pytest.raises(ValueError, match=r"too vague.*lower initial_cov"):
        traced(y, double([1e14]))


def test_a_start_too_vague_for_factors_is_refused():
    with pytest.raises(ValueError, match="diffuse start"):
        F.kalman_smooth(Y, seasonal(1e30))
