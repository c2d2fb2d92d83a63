import pytest
import torch
from torch.distributions import MultivariateNormal

import torchssm
from tests.functional.cases import assert_close, covariance, double, normal, seeded
from torchssm.models import BayesianRegression


def data(count):
    generator = seeded()
    inputs = normal(generator, count, 3)
    return inputs @ double([2, -1, 0.5]) + 0.3 * normal(generator, count), inputs


@pytest.mark.parametrize("square_root", [False, True])
def test_posterior_evidence_and_forecast_equal_the_closed_form(square_root):
    (y, inputs), mean, cov = data(12), double([1, 0, -1]), covariance(seeded(), 3)
    model = BayesianRegression(3, covariance="full", square_root=square_root).double()
    model.initial_mean, model.initial_cov, model.observation_cov = mean, cov, [[0.25]]
    filtered = model.filter(y, inputs=inputs)
    for count in (1, 5, 12):
        seen = inputs[:count]
        spread = (cov.inverse() + seen.T @ seen / 0.25).inverse()
        weights = spread @ (cov.inverse() @ mean + seen.T @ y[:count] / 0.25)
        assert_close((filtered.mean[count - 1], filtered.cov[count - 1]), (weights, spread))
    evidence = MultivariateNormal(inputs @ mean, inputs @ cov @ inputs.T + 0.25 * torch.eye(12))
    assert_close(model(y, inputs=inputs), evidence.log_prob(y))
    assert_close(model.smooth(y, inputs=inputs).mean, weights.expand(12, 3))
    forecast = model.forecast(y, 2, inputs=inputs, future_inputs=inputs[:2])
    assert_close(forecast.mean[:, 0], inputs[:2] @ weights)
    assert_close(forecast.variance[:, 0], (inputs @ spread @ inputs.T).diagonal()[:2] + 0.25)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_fitting_reaches_the_fixed_point_of_the_evidence(unit):
    y, inputs = data(100)
    y, model = unit * y, BayesianRegression(3).double()
    torchssm.fit(model, y, inputs=inputs, method="lbfgs", tol=1e-10)
    posterior = model.filter(y, inputs=inputs)
    weights, spread = posterior.mean[-1], posterior.cov[-1]
    noise = (y - inputs @ weights).square().mean() + (inputs @ spread @ inputs.T).trace() / 100
    assert_close(
        model.initial_cov[0, 0] / (weights @ weights + spread.trace()), double(1 / 3), 1e-3
    )
    assert_close(model.observation_cov[0, 0] / noise, double(1), 1e-3)


def test_inputs_are_required():
    with pytest.raises(ValueError, match="inputs"):
        BayesianRegression(3)(torch.zeros(5))
