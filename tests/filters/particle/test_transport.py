import pytest
import torch
from torch.distributions import Bernoulli, Categorical, Normal, OneHotCategorical

from torchssm import ParticleFilter, StateSpaceModel
from torchssm.filters import ConvergenceWarning
from torchssm.filters._particle import transport as _transport
from torchssm.filters._particle.transport import transport
from torchssm.models import StochasticVolatility


def cloud(batch=2, count=7, dim=2, dtype=torch.float64):
    torch.manual_seed(0)
    particles = torch.randn(batch, count, dim, dtype=dtype)
    log_weights = torch.randn(batch, count, dtype=dtype).log_softmax(1)
    return particles.requires_grad_(), log_weights.requires_grad_()


def unrolled(particles, log_weights, epsilon):
    """Plain matrix scaling, with every sweep in the graph."""
    standard = particles / particles.std(1, correction=0, keepdim=True)
    plan = (-(standard[:, :, None] - standard[:, None]).square().mean(3) / epsilon).exp()
    for _ in range(400):
        plan = plan * (log_weights.softmax(1) / plan.sum(1))[:, None]
        plan = plan / plan.sum(2, keepdim=True)
    return plan @ particles


def value_and_gradients(function, particles, log_weights, epsilon):
    moved = function(particles, log_weights, epsilon)
    return moved, *torch.autograd.grad(moved.sin().sum(), (particles, log_weights))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 1e-4)])
@pytest.mark.parametrize("epsilon", [0.25, 2.0])
def test_value_and_gradients_match_unrolled_scaling(epsilon, dtype, tolerance):
    found = value_and_gradients(transport, *cloud(count=20, dtype=dtype), epsilon)
    expected = value_and_gradients(unrolled, *cloud(count=20, dtype=dtype), epsilon)
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=0)


def test_a_device_without_float64_solves_in_float32(monkeypatch):
    monkeypatch.setattr(_transport, "widen", lambda x: x)
    found = value_and_gradients(transport, *cloud(count=20, dtype=torch.float32), 0.25)
    expected = value_and_gradients(unrolled, *cloud(count=20, dtype=torch.float32), 0.25)
    torch.testing.assert_close(found, expected, atol=5e-3, rtol=0)


def test_gradients_match_finite_differences():
    assert torch.autograd.gradcheck(lambda *x: transport(*x, 1.0), cloud(1, 4), eps=1e-4)


def test_keeps_the_mean_and_shrinks_the_spread_with_epsilon():
    particles, log_weights = cloud(1, 50, 1)
    weights = log_weights.exp()[..., None]
    mean = (weights * particles).sum()
    variances = [(weights * (particles - mean).square()).sum().item()]
    for epsilon in (0.05, 0.5, 5.0):
        moved = transport(particles, log_weights, epsilon)
        torch.testing.assert_close(moved.mean(), mean)
        variances.append(moved.var(correction=0).item())
    assert variances == sorted(variances, reverse=True)


def test_small_epsilon_approaches_the_monotone_map():
    particles = torch.tensor([[[0.0], [1.0], [2.0]]], dtype=torch.float64)
    moved = transport(particles, torch.tensor([[0.5, 0.3, 0.2]]).double().log(), 0.02)
    assert moved.flatten().tolist() == pytest.approx([0, 0.5, 1.6], abs=1e-6)  # means of terciles


def test_epsilon_has_no_unit():
    particles, log_weights = cloud()
    scale, shift = torch.tensor([1e-4, 1e5]), torch.tensor([3.0, -1e6])
    moved = transport(particles * scale + shift, log_weights, 0.5)
    torch.testing.assert_close((moved - shift) / scale, transport(particles, log_weights, 0.5))


def test_zero_weights_and_constant_coordinates():
    particles = torch.tensor([[[0.0, 5.0], [1.0, 5.0], [9.0, 5.0]]], requires_grad=True)
    log_weights = torch.tensor([[-torch.inf, 0.0, -torch.inf]], requires_grad=True)
    moved, *gradients = value_and_gradients(transport, particles, log_weights, 0.01)
    torch.testing.assert_close(moved, particles[:, 1:2].expand(1, 3, 2))
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_groups_change_nothing(monkeypatch):
    whole = value_and_gradients(transport, *cloud(batch=3), 0.5)
    monkeypatch.setattr(_transport, "_PLAN_ENTRIES", 1)
    grouped = value_and_gradients(transport, *cloud(batch=3), 0.5)
    torch.testing.assert_close(grouped, whole, atol=1e-6, rtol=0)


def test_the_graph_is_linear_in_the_particles():
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), lambda x: x):
        transport(*cloud(1, 100, 1), 0.25)
    assert 0 < sum(sizes) < 20 * 100


@pytest.mark.parametrize("allowance", ["_MAX_ROUNDS", "_MAX_SWEEPS"])
def test_warns_when_rounds_or_sweeps_run_out(monkeypatch, allowance):
    monkeypatch.setattr(_transport, allowance, 2)
    with pytest.warns(ConvergenceWarning, match="Raise"):
        value_and_gradients(transport, *cloud(), 0.05)


HARD = {
    "sharp weights": lambda x, w: (x, 50 * w),
    "zero weights": lambda x, w: (x, w.masked_fill(torch.arange(20) % 2 == 0, -torch.inf)),
    "distant clusters": lambda x, w: (x + 30 * (torch.arange(20) < 3)[:, None], w),
    "copies": lambda x, w: (x[:, torch.arange(20).clamp(max=8)], w),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("epsilon", [0.25, 0.002])
@pytest.mark.parametrize("case", HARD)
def test_hard_clouds_keep_their_mean_and_its_gradients(case, epsilon):
    for dtype, tolerance in ((torch.float64, 1e-6), (torch.float32, 1e-4)):
        particles, log_weights = HARD[case](*cloud(count=20, dtype=dtype))
        found = transport(particles, log_weights, epsilon).mean(1)
        expected = (log_weights.softmax(1)[..., None] * particles).sum(1)
        found, expected = (
            (x, *torch.autograd.grad(x.sum(), (particles, log_weights))) for x in (found, expected)
        )
        torch.testing.assert_close(found, expected, atol=tolerance * particles.std().item(), rtol=0)


def test_a_sequence_does_not_depend_on_the_slower_ones_beside_it():
    particles, log_weights = cloud(batch=3, count=20)
    log_weights = log_weights * torch.tensor([[0.0], [1.0], [5.0]])
    alone = [transport(particles[[b]], log_weights[[b]], 0.05) for b in range(3)]
    torch.testing.assert_close(transport(particles, log_weights, 0.05), torch.cat(alone))


@pytest.mark.parametrize("epsilon", [0, -1.0, torch.nan, torch.inf])
def test_refuses_a_bad_epsilon(epsilon):
    with pytest.raises(ValueError, match="epsilon must be"):
        ParticleFilter(StochasticVolatility(), gradient="transport", epsilon=epsilon)


@pytest.mark.parametrize("kind", [Categorical, OneHotCategorical, Bernoulli])
def test_refuses_discrete_states_of_any_dtype(kind):
    law = kind(torch.tensor([0.5, 0.5]))
    model = StateSpaceModel(lambda: law, lambda x: law, lambda x: Normal(x[..., :1].float(), 0.3))
    with pytest.raises(ValueError, match=f"continuous states.*{kind.__name__}"):
        ParticleFilter(model, 8, gradient="transport")(torch.ones(3))
