"""Models at the edge of what compiles: each gives the eager answer, or says why it cannot."""

import threading

import pytest
import torch
from torch import distributions as D
from torch.nn import functional as F
from torch.testing import assert_close

import torchssm
from tests.compiler.tools import Apply, assert_compiled_equals_eager
from torchssm import ExtendedKalmanFilter, ParticleFilter, StateSpaceModel, filters, models
from torchssm.compiler import CompileError, explain

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ZERO = torch.zeros(2, dtype=torch.float64)
Y = torch.randn(3, 5, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def walk(dynamics=lambda x: D.Normal(0.9 * x, 0.3), emission=lambda x: D.Normal(x, 0.5)):
    return StateSpaceModel(lambda: D.Normal(ZERO, 1.0), dynamics, emission)


@pytest.mark.slow
def test_a_particle_filter_compiles_beside_another_thread():
    stop = threading.Event()
    thread = threading.Thread(target=stop.wait)
    thread.start()
    try:
        assert_compiled_equals_eager(ParticleFilter(walk(), 9), "filter", {"y": Y})
    finally:
        stop.set()
        thread.join()


def test_a_generator_of_ones_own_is_refused():
    own = torch.Generator()
    model = walk(lambda x: D.Normal(x + torch.randn(x.shape, generator=own), 0.3))
    with pytest.raises(CompileError, match="no generator of your own"):
        torchssm.compile(ParticleFilter(model, 9))(Y)


def test_the_optimal_proposal_runs_eagerly():
    engine = ParticleFilter(walk(), 7, proposal=filters.OptimalProposal())
    with pytest.warns(RuntimeWarning, match="OptimalProposal has no compiled loop"):
        found = torchssm.compile(engine)(Y, seed=0)
    assert_close(found, engine(Y, seed=0))


@pytest.mark.slow
def test_rao_blackwellised_filter_with_a_sequence_of_one_step():
    torch.manual_seed(0)
    engine = filters.RaoBlackwellizedFilter(models.SwitchingLDS(3, 2, 2).double(), 9)
    assert_compiled_equals_eager(engine, "forward", {"y": Y, "lengths": torch.tensor([5, 1, 3])})


@pytest.mark.parametrize("shape", [lambda x: (2,), lambda x: (len(x), 1, 2)])
def test_noise_that_particles_share_is_refused(shape):
    model = walk(lambda x: D.Normal(x + torch.randn(shape(x)), 0.3))
    fast = torchssm.compile(ParticleFilter(model, 7))
    for _ in range(2):
        with pytest.raises(CompileError, match=r"share a draw.*test_coverage.py"):
            fast(Y)


@pytest.mark.parametrize("function", [lambda x: x * 1j, lambda x: x.to(torch.complex128)])
def test_complex_numbers_are_refused(function):
    model = walk(lambda x: D.Normal(function(x).exp().real, 0.3))
    with pytest.raises(CompileError, match=r"complex numbers.*test_coverage.py"):
        torchssm.compile(ExtendedKalmanFilter(model))(Y)


@pytest.mark.slow
def test_one_hot_states():
    logits, means = Y[:, :3, 0].clone().requires_grad_(), Y[0, :3].clone().requires_grad_()
    model = StateSpaceModel(
        lambda: D.OneHotCategorical(logits=logits[0]),
        lambda x: D.OneHotCategorical(logits=x @ logits),
        lambda x: D.Normal(x @ means, 1.0),
    )
    engine = ParticleFilter(model, 11)
    assert_compiled_equals_eager(engine, "forward", {"y": Y}, also=[logits, means])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "y"),
    [
        (D.OneHotCategorical, F.one_hot(Y.argmax(2), 2)),
        (lambda logits: D.Multinomial(3, logits=logits), F.one_hot(Y.argmax(2), 2) + 1),
        (D.Geometric, (2 * Y).abs().floor()),
    ],
    ids=["one-hot", "multinomial", "geometric"],
)
def test_emissions_of_counts(family, y):
    weight = (ZERO + 0.7).requires_grad_()
    engine = ParticleFilter(walk(emission=lambda x: family(logits=weight * x)), 9)
    assert_compiled_equals_eager(engine, "forward", {"y": y.double()}, also=[weight])


@pytest.mark.parametrize("outside", [-1.0, 3.0])
def test_a_class_out_of_range_raises_as_it_does_eagerly(outside):
    fast = torchssm.compile(Apply(lambda y: F.one_hot(y.long(), 3), 1))
    fast.filter(ZERO[:, None])
    with pytest.raises(RuntimeError, match="Class values"):
        fast.filter(torch.tensor([[0.0], [outside]], dtype=torch.float64))


@pytest.mark.slow
def test_a_matrix_exponential_of_the_state_is_differentiated_twice():
    rates = (0.3 * Y[0, :2]).requires_grad_()

    def dynamics(x):
        return D.Normal((torch.matrix_exp(rates * x[..., None].tanh()) @ x[..., None])[..., 0], 0.3)

    engine = ExtendedKalmanFilter(walk(dynamics))
    assert_compiled_equals_eager(engine, "forward", {"y": Y}, also=[rates])


def test_a_large_gradient_passes_through_a_matrix_exponential():
    """The reference is scaled afterwards, as torch's own loses digits to a large gradient."""
    engine = Apply(lambda y: torch.matrix_exp(y.reshape(-1, 2, 2)), 4)
    y = Y.reshape(-1)[:8].reshape(2, 4).clone().requires_grad_()
    fast = torchssm.compile(engine)
    (found,) = torch.autograd.grad(1e9 * fast.filter(y).value.sum(), y)
    (expected,) = torch.autograd.grad(engine.filter(y).value.sum(), y)
    assert explain(fast).startswith("compiled")
    assert_close(found, 1e9 * expected, rtol=1e-11, atol=0)


@pytest.mark.parametrize(("angle", "path"), [(250.0, "compiled"), (1e4, "eager")])
def test_the_exponential_of_a_large_matrix(angle, path):
    fast = torchssm.compile(Apply(lambda y: torch.matrix_exp(y.reshape(-1, 2, 2)), 4))
    y = torch.tensor([[0, 1, -1, 0], [0, angle, -angle, 0]], dtype=torch.float64)
    cos, sin = y[:, 1].cos(), y[:, 1].sin()
    found = fast.filter(y).value
    assert explain(fast).startswith(path)
    assert_close(found, torch.stack([cos, sin, -sin, cos], 1), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("dynamics", "words"),
    [
        (lambda x: D.Poisson(x.exp()), "aten.poisson.default in Poisson.sample"),
        (lambda x: D.StudentT(3 + x.exp(), x), "draw of StudentT.rsample for a gradient"),
        (lambda x: D.Beta(x.exp(), 1.0), "draw of Beta.rsample for a gradient"),
    ],
)
def test_a_refusal_names_the_distribution_or_the_gradient(dynamics, words):
    with pytest.raises(CompileError, match=words):
        torchssm.compile(ParticleFilter(walk(dynamics), 9))(Y.clone().requires_grad_())
