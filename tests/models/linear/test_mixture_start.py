import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from torchssm import LinearGaussianSSM, fit
from torchssm.models import AR, MixtureStart, NeuralKalman

Y = torch.tensor([0.3, 1.0, -0.4, 0.8], dtype=torch.float64)


@pytest.fixture
def model():
    one = torch.eye(1, dtype=torch.float64)
    model = MixtureStart(LinearGaussianSSM.from_parameters([0.0], one, one, one, one, one), 2)
    model.weights, model.initial_mean = [0.25, 0.75], [[-1.0], [2.0]]
    return model


def test_equals_dense_conditioning(model):
    steps = torch.arange(4).double()
    prior, means = 1 + steps.minimum(steps[:, None]), model.initial_mean.expand(2, 4)
    marginal = prior + torch.eye(4)
    joint = model.weights.log() + MultivariateNormal(means, marginal).log_prob(Y)
    gain, weights = prior @ marginal.inverse(), joint.softmax(0)
    paths = means + (Y - means) @ gain.T
    cov = prior - gain @ prior + paths.T.cov(correction=0, aweights=weights)
    smoothed = model.smooth(Y)
    assert_close(model(Y), joint.logsumexp(0))
    assert_close(smoothed.mean[:, 0], weights @ paths)
    assert_close(smoothed.cov.flatten(), cov.diagonal())
    assert_close(smoothed.cross_cov.flatten(), cov.diagonal(1))
    draws = model.sample_posterior(Y, num_samples=4000, seed=0)
    assert_close(draws.mean(0), smoothed.mean, atol=0.06, rtol=0)


def test_streams_and_forecasts(model):
    batch, state = torch.stack([Y, -Y])[..., None], None
    for t in range(4):
        step, state = model.step(batch[:, t], state)
        assert_close(step.cov, model.filter(batch).cov[:, t])
        assert_close(step.mean, model.smooth(batch[:, : t + 1]).mean[:, -1])
    extended = torch.cat([batch, batch[:, :1] * torch.nan], 1)
    assert_close(model.forecast(batch, 1).mean, model.impute(extended)[:, -1:])


def test_em_learns_the_start(model):
    model.initial_mean = [[-8.0], [8.0]]
    y = model.sample(4, num_samples=200, seed=0).y.detach()
    model.weights, model.initial_mean = [0.5, 0.5], [[-5.0], [5.0]]
    fit(model, y, method="em")
    assert model.weights[0].item() == pytest.approx(0.25, abs=0.1)
    assert model.initial_mean.flatten().tolist() == pytest.approx([-8, 8], abs=0.7)


def test_a_nested_start_is_frozen_too():
    model = MixtureStart(NeuralKalman(1, 1, 1), 2)
    assert model.constrained("model.linear.initial_mean").frozen
    assert model.constrained("model.linear.initial_cov").frozen


def test_refuses_a_model_that_conditions_on_its_first_steps():
    with pytest.raises(ValueError, match="AR takes its first steps as given"):
        MixtureStart(AR(2), 2)
