import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.mlemodel import MLEModel

from torchssm import LinearGaussianSSM, structural

SYSTEM = {
    "transition": np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, -0.7]]),
    "state_cov": np.diag([0.5, 0.1, 0.3]),
    "design": np.array([[1.0, 0, 1], [0.5, 0, 0]]),
    "obs_cov": np.diag([0.4, 0.9]),
}


def close(actual, expected):
    np.testing.assert_allclose(actual.detach(), expected, atol=1e-7)


@pytest.fixture
def model():
    return LinearGaussianSSM.from_parameters(None, None, *SYSTEM.values(), start="diffuse")


@pytest.fixture
def y():
    y = np.random.default_rng(0).normal(size=(9, 2)).cumsum(0) + 100
    y[0, 1] = y[1] = y[5, 0] = np.nan
    return torch.tensor(y)


def test_equals_statsmodels(model, y):
    peer = MLEModel(y.numpy(), k_states=3, initialization="diffuse")
    for name, value in {**SYSTEM, "selection": np.eye(3)}.items():
        peer[name] = value
    expected, smoothed = peer.ssm.smooth(), model.smooth(y)
    close(model(y), expected.llf)
    close(smoothed.mean, expected.smoothed_state.T)
    close(smoothed.cov, expected.smoothed_state_cov.T)
    close(smoothed.cross_cov[3:], expected.smoothed_state_autocov.T[3:-1])
    close(model.filter(y).mean, expected.filtered_state.T)
    close(model.innovations(y)[6:], expected.standardized_forecasts_error.T[6:])
    assert model.innovations(y).isnan().sum() == y.isnan().sum() + 3


def test_streams_and_ragged_batches(model, y):
    state, total, whole = None, 0, model.filter(y)
    assert whole.cov[0].diagonal().isinf().all()
    for t, value in enumerate(y):
        step, state = model.step(value, state)
        total = total + step.log_likelihood
        close(step.cov, whole.cov[t].detach())
        close(total, model([y, y[: t + 1]])[1].detach())


def test_gradients(model, y):
    matrix = next(p for name, p in model.named_parameters() if name.startswith("_transition."))
    for data in (y, y[:1]):
        assert torch.autograd.gradcheck(lambda _, data=data: model(data), [matrix])


def test_draws_and_refusals(model, y):
    draws, smoothed = model.sample_posterior(y, num_samples=4000, seed=0), model.smooth(y)
    assert torch.allclose(draws.var(0), smoothed.cov.diagonal(dim1=1, dim2=2), rtol=0.15)
    extended = torch.cat([y, y[:2] * torch.nan])
    close(model.forecast(y, 2).mean, model.impute(extended)[-2:].detach())
    with pytest.raises(ValueError, match="cannot be sampled"):
        model.sample(3)
    with pytest.raises(ValueError, match="not identified"):
        _ = model.forecast(y[:1], 2).mean


@pytest.mark.parametrize("gap", [1e-2, 1e-4])
@torch.no_grad()
def test_nearly_collinear_regressors_in_float32_give_least_squares(gap):
    shared, apart, noise = torch.randn(3, 20, 1, generator=torch.Generator().manual_seed(0))
    inputs, y = torch.cat([shared, shared + gap * apart], 1), 3 * shared + 0.1 * noise
    model = structural.Structural(structural.Regression(2)).float()
    model.noise_variance = 0.01
    basis = torch.linalg.qr(inputs.double()).Q
    fitted, variance = basis @ basis.T @ y.double(), 0.01 * basis.square().sum(1, keepdim=True)

    state, total = None, 0
    for value, row in zip(y, inputs, strict=True):
        step, state = model.step(value, state, row)
        total = total + step.log_likelihood
    part = model.decompose(y, inputs=inputs)["regression"]
    forecast = model.forecast(y, 20, inputs=inputs, future_inputs=inputs)
    found = total, *part, forecast.mean, forecast.variance
    expected = model(y, inputs=inputs), fitted, variance, fitted, variance + 0.01
    for actual, exact in zip(found, expected, strict=True):
        torch.testing.assert_close(actual, exact.float(), rtol=1e-4, atol=1e-6)
    others = step.mean, forecast.sample(seed=0), forecast.log_prob(y)
    assert {x.dtype for x in others} == {torch.float32}


def streamed(model, y, **given):
    state, total = None, 0
    for t, value in enumerate(y):
        step, state = model.step(value, state, **{name: x[t] for name, x in given.items()})
        total = total + step.log_likelihood
    return total


@pytest.mark.parametrize("unit", [1e-9, 86400.0, 3e7])
@torch.no_grad()
def test_the_unit_of_time_only_shifts_the_likelihood(y, unit):
    y, times = y[:, 0], torch.arange(9.0).double() ** 1.2
    plain, scaled = (structural.Structural(structural.IntegratedWiener(2)).double() for _ in "ab")
    scaled.integrated_wiener.variance = unit**-5
    expected = plain(y, times=times) - 3 * np.log(unit)  # the Jacobian of two derivatives
    close(scaled(y, times=unit * times), expected)
    close(streamed(scaled, y, times=unit * times), expected)
    close(scaled.smooth(y, times=unit * times).mean[:, 0], plain.smooth(y, times=times).mean[:, 0])


@torch.no_grad()
def test_series_of_very_different_sizes_equal_separate_models(y):
    units, both = torch.tensor([1, 1e10]).double(), structural.Structural(structural.Trend(2))
    both.double().trend.variance, both.noise_variance = units**2, units**2
    alone = structural.Structural(structural.Trend()).double()(y.T[..., None]).sum()
    close(both(y * units), alone - (y[:, 1].isfinite().sum() - 2) * units[1].log())


@pytest.mark.parametrize("units", [[1, 1, 1], [1e9, 1e9, 1], [1, 1e-9, 1e-9], [1e6, 1, 1e9]])
@torch.no_grad()
def test_sparse_inputs_in_any_units_give_least_squares(units):
    draws = torch.randn(10, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    y, inputs, units = draws[:, 0], draws[:, 1:], torch.tensor(units, dtype=torch.float64)
    inputs[:4, 2] = inputs[1:3, :2] = 0
    design = torch.cat([torch.ones_like(inputs[:, :1]), inputs], 1)
    residuals = y - design @ torch.linalg.solve(design.T @ design, design.T @ y)
    terms = residuals @ residuals + (design.T @ design).logdet() + 10 * np.log(2 * np.pi)
    expected = -terms / 2 - units.log().sum()

    model = (structural.Level(stochastic=False) + structural.Regression(3)).double()
    close(model(y, inputs=inputs * units), expected)
    close(streamed(model, y, inputs=inputs * units), expected)
    scores = model.innovations(y, inputs=inputs * units)[:, 0]
    assert scores.isnan().nonzero().flatten().tolist() == [0, 1, 3, 4]
    close(scores.square().nansum(), residuals @ residuals)


@torch.no_grad()
def test_exact_observations_score_their_second_differences(y):
    y, noise = y[2:, 1], np.diag([0, 1.0])
    trend = np.array([[1.0, 1], [0, 1]])
    model = LinearGaussianSSM.from_parameters(
        None, None, trend, noise, [[1, 0]], 0, start="diffuse"
    )
    expected = -(y.diff(n=2).square().sum() + len(y) * np.log(2 * np.pi)) / 2
    close(model(y), expected)
    close(streamed(model, y), expected)


@torch.no_grad()
def test_rounding_error_identifies_nothing():
    model, y = structural.Structural(structural.Seasonal(12, 1)).double(), np.full(10, np.nan)
    y[[0, 6, 9]] = 1.0, -2.0, 0.5  # after half a period, the sine is 0 only up to rounding
    unknown = model.filter(y).cov[[6, 9]].diagonal(dim1=1, dim2=2).isinf()
    assert unknown.tolist() == [[False, True], [False, False]]
    close(streamed(model, y), model(y))
