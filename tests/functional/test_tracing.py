"""The functions, and their checks, under compile, vmap and tensors that have no values."""

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.func import grad, vmap
from torch.testing import assert_close

from torchssm import functional as F

LENGTHS = torch.tensor([3, 2])


def system(a):
    return F.LinearGaussian(a[0], a @ a.T, a / 3, a @ a.T, a, F.Diagonal(a[1].exp()))


FUNCTIONS = {
    "hmm-likelihood": lambda x, a, n: F.hmm_log_likelihood(a[0], a, x, n),
    "hmm-filter": lambda x, a, n: F.hmm_filter(a[0], a, x, n).probs,
    "hmm-smooth": lambda x, a, n: F.hmm_smooth(a[0], a, x, n, pairwise=True).pairwise,
    "hmm-viterbi": lambda x, a, n: F.hmm_viterbi(a[0], a, x, n).log_prob,
    "hmm-sample": lambda x, a, n: F.hmm_sample_posterior(a[0], a, x, n) * x[..., 0].nan_to_num(),
    "kalman-likelihood": lambda x, a, n: F.kalman_log_likelihood(x, system(a), n),
    "kalman-filter": lambda x, a, n: F.kalman_filter(x, system(a), n).mean,
    "kalman-smooth": lambda x, a, n: F.kalman_smooth(x, system(a), n).cross_cov,
    "kalman-sample": lambda x, a, n: F.kalman_sample_posterior(x, system(a), n),
    "stationary": lambda x, a, n: F.stationary_cov(a / 3, a @ a.T),
}
SLOW_TO_TRACE = ("kalman-sample", "stationary")


@pytest.fixture
def operands():
    generator = torch.Generator().manual_seed(0)
    x, a = (torch.randn(shape, generator=generator).double() for shape in [(2, 3, 2), (2, 2)])
    x[1, 2] = torch.nan  # past the length
    return x.requires_grad_(), a.requires_grad_(), LENGTHS


def value_and_gradients(function, x, a, lengths):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        value = function(x, a, lengths)
    return value, torch.autograd.grad(value.square().sum(), (x, a), materialize_grads=True)


def assert_refuses_bad_values(function, x, a, lengths):
    spoiled = x.detach().clone()
    spoiled[1, 1, 0] = torch.inf
    with pytest.raises(ValueError, match=r"must be finite or .* at step 1"):
        function(spoiled.requires_grad_(), a, lengths)
    with pytest.raises(ValueError, match=r"(log_initial|initial_mean) must be finite"):
        function(x, torch.full_like(a, torch.nan).requires_grad_(), lengths)
    with pytest.raises(ValueError, match="lengths must be from 1 to the number of steps, 3"):
        function(x, a, lengths + 10**9)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in SLOW_TO_TRACE])
def test_one_compiled_graph_matches_eager_mode_and_keeps_its_errors(name, operands):
    compiled = torch.compile(FUNCTIONS[name], fullgraph=True, backend="aot_eager")
    expected = value_and_gradients(FUNCTIONS[name], *operands)
    assert_close(value_and_gradients(compiled, *operands), expected)
    assert_refuses_bad_values(compiled, *operands)


def test_a_static_time_axis_matches_a_symbolic_one(operands):
    def score(x, a):
        return F.hmm_log_likelihood(a[0, 0], a, x)

    x, a = operands[0].detach().nan_to_num(), operands[1].detach().repeat(2, 1, 1)
    torch._dynamo.maybe_mark_dynamic(x, 1)
    assert_close(torch.compile(score, fullgraph=True, backend="eager")(x, a), score(x, a))


def test_lists_and_numbers_serve_under_compile(operands):
    def score(x, a):
        return F.hmm_log_likelihood([0.0, -1.0], a, x, [3, 2])

    x, a = operands[0].detach(), operands[1].detach()
    assert_close(torch.compile(score, fullgraph=True, backend="eager")(x, a), score(x, a))


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name != "stationary"])
def test_per_sequence_gradients_match_eager_mode_and_keep_its_errors(name, operands):
    def loss(*args):
        return FUNCTIONS[name](*args).square().sum()

    mapped = vmap(grad(loss, (0, 1)), (0, None, 0), randomness="different")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        of_x, of_a = mapped(*operands)
    assert_close((of_x, of_a.sum(0)), value_and_gradients(FUNCTIONS[name], *operands)[1])
    assert_refuses_bad_values(mapped, *operands)


def test_vmap_checks_every_members_covariance(operands):
    x, a, lengths = operands
    mapped = vmap(lambda cov: F.kalman_filter(x, system(a)._replace(initial_cov=cov), lengths).mean)
    with pytest.raises(ValueError, match="initial_cov must be positive semi-definite"):
        mapped(torch.stack([a @ a.T, -a @ a.T]))


def test_stationary_cov_under_vmap(operands):
    noise = operands[1] @ operands[1].T
    rates = torch.tensor([0.5, 1 - 1e-7], dtype=torch.float64)[:, None, None]
    mapped = vmap(lambda rate: F.stationary_cov(rate * torch.eye(2), noise))
    assert_close(mapped(rates), noise / (1 - rates**2))
    with pytest.raises(ValueError, match="eigenvalue of modulus"):
        mapped(rates * 1.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_meta_tensors_give_shapes(name, operands):
    result = FUNCTIONS[name](*(value.to("meta") for value in operands))
    assert result.is_meta
    assert result.shape == FUNCTIONS[name](*operands).shape


@pytest.mark.parametrize("name", ["hmm-smooth", "kalman-smooth"])
def test_fake_tensors_give_shapes_and_leave_nothing_in_the_caches(name, operands):
    x, a = torch.ones(5, 7, 2), operands[1].detach()
    with FakeTensorMode() as mode:
        shape = FUNCTIONS[name](mode.from_tensor(x), mode.from_tensor(a), None).shape
    result = FUNCTIONS[name](x, a, None)
    assert result.shape == shape
    assert result.isfinite().all()


@pytest.mark.parametrize("name", ["hmm-likelihood", "kalman-likelihood"])
def test_a_call_in_inference_mode_does_not_spoil_later_gradients(name, operands):
    x, a = torch.ones(11, 13, 2).requires_grad_(), operands[1]
    with torch.inference_mode():
        expected = FUNCTIONS[name](x, a, None)
    assert_close(value_and_gradients(FUNCTIONS[name], x, a, None)[0], expected)


@pytest.mark.parametrize("name", ["hmm-filter", "kalman-filter"])
def test_batched_backward_passes_match_single_ones(name, operands):
    x, a, lengths = operands
    jacobians = [
        torch.autograd.functional.jacobian(
            lambda a: FUNCTIONS[name](x, a, lengths), a, vectorize=vectorize
        )
        for vectorize in (True, False)
    ]
    assert_close(*jacobians)
