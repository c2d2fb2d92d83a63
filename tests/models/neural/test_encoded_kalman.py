import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal, Poisson
from torch.testing import assert_close

import torchssm
from tests.models.families import Family
from tests.models.families.neural_kalman import exactly_encoded
from tests.models.neural.test_neural_kalman import Given, randn
from tests.oracles import condition_densely
from torchssm import LinearGaussianSSM
from torchssm import functional as F
from torchssm.data._simulated import simulate_beacons
from torchssm.models import EncodedKalman

GRID = torch.linspace(-9, 9, 601, dtype=torch.float64)


def on_grid(model, likelihoods):
    """The log-integral of a scalar state's prior times likelihoods (T, G), and its marginals."""
    width, likelihoods = GRID[1] - GRID[0], likelihoods.detach().requires_grad_()
    start = Normal(model.initial_mean, model.initial_cov[0].sqrt()).log_prob(GRID)
    move = Normal(model.transition * GRID[:, None], model.transition_cov.sqrt()).log_prob(GRID)
    message = start + likelihoods[0] + width.log()
    for row in likelihoods[1:]:
        message = (message[:, None] + move).logsumexp(0) + row + width.log()
    total = message.logsumexp(0)
    return total.detach(), torch.autograd.grad(total, likelihoods)[0]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 3), st.integers(1, 3), st.integers(1, 5), st.integers(0, 99))
def test_bound_and_its_gradient_are_exact_with_exact_evidence(n, m, num_steps, seed):
    model = Family("", lambda: exactly_encoded(n, m)).model(seed)
    y, inputs = randn(num_steps, m, seed=seed), randn(num_steps, 1)
    y[1:][randn(num_steps - 1, m, seed=seed + 1) > 0.4] = torch.nan
    system = F.LinearGaussian(
        model.initial_mean,
        model.initial_cov,
        model.transition,
        model.transition_cov,
        model.decoder.map.weight,
        (2 * model.decoder.log_scale).exp().diag(),
        inputs[1:] @ model.transition_input.T,
        model.decoder.map.bias + inputs,
    )
    exact, smoothed = condition_densely(y, system), model.smooth(y, inputs=inputs)
    assert_close(tuple(smoothed), (exact.mean, exact.cov, exact.cross_cov, exact.log_likelihood))
    slopes = (
        torch.autograd.grad(result.log_likelihood, list(model.parameters()), materialize_grads=True)
        for result in (smoothed, exact)
    )
    assert_close(*slopes)


def test_bound_equals_its_quadrature_and_lies_below_the_likelihood():
    encoder = Given(lambda y, observed: Normal((y + 0.5).log(), 0.8))
    decoder = Given(lambda x: Poisson(x.exp()))
    model = EncodedKalman(1, 1, encoder=encoder, decoder=decoder, num_samples=1000).double()
    y = torch.tensor([0, 3, torch.nan, 7, 1], dtype=torch.float64)[:, None]
    actual = Poisson(GRID.exp()).log_prob(y.nan_to_num()) * ~y.isnan()
    assumed = encoder(y.nan_to_num(), None).log_prob(GRID) * ~y.isnan()
    total, marginals = on_grid(model, assumed)
    estimates = model(y.expand(100, 5, 1), seed=0).detach()
    error = 4 * estimates.std() / 10
    assert abs(estimates.mean() - total - (marginals * (actual - assumed)).sum()) < error
    assert estimates.mean() + error < on_grid(model, actual)[0]
    assert_close(model.impute(y, seed=0)[2, 0], marginals[2] @ GRID.exp(), rtol=0.1, atol=0)


@pytest.mark.parametrize("distribution", ["normal", "bernoulli"])
def test_ready_networks_answer_every_verb_on_ragged_data_with_gaps(distribution):
    family = Family("", lambda: EncodedKalman(2, 3, 1, hidden=(4,), distribution=distribution))
    model, lengths = family.model(), torch.tensor([6, 4, 1])
    y, given = family.simulate(model, 3, 6)
    y[0, 2], y[1, 1, 0], y[1, 4:], y[2] = (torch.nan,) * 4
    inputs = given["inputs"]
    together = model.smooth(y, lengths, inputs)
    assert_close(together.mean[1, :4], model.smooth(y[1, :4], inputs=inputs[1, :4]).mean)
    assert together.log_likelihood[2] == 0
    together.log_likelihood.sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())
    state = None
    for t in range(6):
        out, state = model.step(y[0, t], state, inputs[0, t])
    assert_close(out.mean, together.mean[0, -1])
    model.initialize(y, lengths, inputs, seed=0)
    assert model.impute(y, lengths, inputs).isfinite().all()
    future = model.forecast(y, 1, lengths, inputs, future_inputs=inputs[:, :1], num_samples=9)
    assert future.mean.isfinite().all()


def test_units_of_the_data_only_shift_the_bound():
    y = simulate_beacons(3, 8).y
    plain, scaled = (
        EncodedKalman(2, 6).double().initialize(data, seed=0)(data, seed=0)
        for data in (y, 1e4 * y + 1e6)
    )
    assert_close(scaled, plain - 48 * torch.tensor(1e4, dtype=y.dtype).log())


@pytest.mark.slow
def test_fit_beats_the_linear_model_on_a_nonlinear_emission():
    train, fresh = simulate_beacons(40, 15).y.split(20)
    model, linear = EncodedKalman(2, 6, hidden=(16,)).double(), LinearGaussianSSM(2, 6).double()
    torchssm.fit(model, train, method="adam", max_iter=150, seed=0)
    torchssm.fit(linear, train, max_iter=50, seed=0)
    assert model(fresh, seed=0).sum() > linear(fresh).sum()


@pytest.mark.parametrize(
    ("name", "function", "error", "message"),
    [
        ("encoder", lambda y, _: y, TypeError, "Normal or a pair"),
        ("encoder", lambda y, _: Normal(y, 1.0), ValueError, r"Normal over \(4, 2\)"),
        ("encoder", lambda y, _: (y / 0, torch.ones(4, 3, 2)), ValueError, "finite"),
        ("decoder", lambda x: x, TypeError, "torch.distributions"),
        ("decoder", lambda x: Normal(x, 1.0), ValueError, "obs_dim=3"),
        ("decoder", lambda x: Normal(x[..., [0, 0, 1]], -1.0, False), ValueError, "bound is NaN"),
    ],
)
def test_bad_outputs_are_refused(name, function, error, message):
    with pytest.raises(error, match=message):
        EncodedKalman(2, 3, **{name: Given(function)})(torch.zeros(4, 3))
