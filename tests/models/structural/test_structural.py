import numpy as np
import pytest
import torch
from filterpy.common import Q_continuous_white_noise, kinematic_kf
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tsa.statespace.structural import UnobservedComponents
from torch.testing import assert_close

import torchssm
from torchssm import structural as s
from torchssm.data import load_dataset

RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=60).cumsum() + np.sin(np.arange(60)), RNG.normal(size=(60, 2))
Y[[2, 20, 21, 59]] = np.nan

# Each case: our model, statsmodels' options, and our parameters in statsmodels' order.
CASES = {
    "level": (lambda: s.Structural(s.Level()), {"level": "llevel"}, {"level.variance": 0.3}),
    "smooth trend": (
        lambda: s.Structural(s.Trend()),
        {"level": "strend"},
        {"trend.variance": 0.02},
    ),
    "line": (lambda: s.Structural(s.Trend(stochastic=False)), {"level": "dtrend"}, {}),
    "basic": (
        lambda: s.Level() + s.Trend() + s.Seasonal(4),
        {"level": "lltrend", "seasonal": 4},
        {"level.variance": 0.3, "trend.variance": 0.02, "seasonal.variance": 0.1},
    ),
    "two seasons": (
        lambda: s.Level() + s.Seasonal(7.3, 2) + s.Seasonal(3, stochastic=False),
        {
            "level": "llevel",
            "seasonal": 3,
            "stochastic_seasonal": False,
            "freq_seasonal": [{"period": 7.3, "harmonics": 2}],
        },
        {"level.variance": 0.3, "seasonal.variance": 0.1},
    ),
    "cycle": (
        lambda: s.Level() + s.Cycle(start="diffuse"),
        {"level": "llevel", "cycle": True, "stochastic_cycle": True, "damped_cycle": True},
        {
            "level.variance": 0.3,
            "cycle.variance": 0.2,
            "cycle.frequency": 0.15,
            "cycle.damping": 0.8,
        },
    ),
    "regressions": (
        lambda: s.Level() + s.AR(2) + s.Regression(2),
        {"level": "llevel", "autoregressive": 2, "exog": X, "mle_regression": False},
        {"level.variance": 0.3, "ar.variance": 0.4, "ar.coefficients": [0.5, -0.3]},
    ),
}


def paired(case):
    build, options, values = CASES[case]
    model, flat = build().double(), []
    for name, value in ({"noise_variance": 0.7} | values).items():
        model.constrained(name).assign(value)
        flat += [2 * np.pi * value] if name.endswith("frequency") else list(np.ravel(value))
    peer = UnobservedComponents(Y, **options, use_exact_diffuse=True)
    peer.ssm.tolerance = 0
    return model, peer.smooth(flat), X if model.input_dim else None


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
def test_likelihood_and_forecast_equal_statsmodels(case):
    model, peer, inputs = paired(case)
    assert model(Y, inputs=inputs).item() == pytest.approx(peer.llf_obs.sum(), abs=1e-6)
    future = None if inputs is None else X[:5]
    ours, theirs = (
        model.forecast(Y, 5, inputs=inputs, future_inputs=future),
        peer.get_forecast(5, exog=future),
    )
    np.testing.assert_allclose(ours.mean.detach()[:, 0], theirs.predicted_mean, atol=1e-6)
    np.testing.assert_allclose(ours.variance.detach()[:, 0], theirs.var_pred_mean, atol=1e-6)


@torch.no_grad()
def test_decomposition_equals_statsmodels():
    model, peer, _ = paired("two seasons")
    parts = model.decompose(Y)
    expected = {"level": peer.level, "seasonal_2": peer.seasonal}
    for name, theirs in expected.items():
        np.testing.assert_allclose(parts[name].mean[:, 0], theirs.smoothed, atol=1e-6)
        np.testing.assert_allclose(parts[name].variance[:, 0], theirs.smoothed_cov, atol=1e-6)
    total = sum(part.mean for part in parts.values())
    np.testing.assert_allclose(total[:, 0], peer.smoother_results.smoothed_forecasts[0], atol=1e-6)


@pytest.mark.parametrize("method", ["em", "lbfgs"])
def test_nile(method):
    model = s.Structural(s.Level()).double()
    result = torchssm.fit(model, load_dataset("nile").y, method=method)
    assert result.log_likelihood == pytest.approx(-633.465, abs=1e-3)
    assert model.noise_variance.item() == pytest.approx(15098.5, rel=1e-3)
    assert model.level.variance.item() == pytest.approx(1469.2, rel=1e-3)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(2, 9))
def test_all_harmonics_span_the_same_fixed_patterns_as_the_seasons(period):
    parts = [s.Seasonal(period, count, stochastic=False) for count in (None, period // 2)]
    assert [part.state_dim for part in parts] == [period - 1] * 2
    assert_close(*((s.Level() + part).double().decompose(Y)["seasonal"] for part in parts))


@pytest.mark.parametrize(("kind", "order"), [(s.ConstantVelocity, 1), (s.ConstantAcceleration, 2)])
def test_tracking_equals_filterpy(kind, order):
    y = X.cumsum(0)
    fixed, timed = s.Structural(kind(2, step_size=0.5)).double(), s.Structural(kind(2)).double()
    ours = fixed.filter(y)
    assert_close(timed(y, times=1.7e9 + 0.5 * np.arange(60)), ours.log_likelihood)
    peer = kinematic_kf(2, order, dt=0.5, dim_z=2, order_by_dim=False)
    peer.H = np.eye(2, 2 * order + 2)  # its own H adds the two positions up
    peer.Q = Q_continuous_white_noise(order + 1, 0.5, block_size=2, order_by_dim=False)
    peer.x, peer.P = ours.mean[5].detach().numpy(), ours.cov[5].detach().numpy()
    np.testing.assert_allclose(ours.mean[6:].detach(), peer.batch_filter(y[6:])[0], atol=1e-8)


def test_series_are_independent():
    def build(dim):
        parts = s.Trend(dim) + s.Seasonal(4, dim=dim) + s.AR(2, dim)
        return (parts + s.Regression(2, dim, stochastic=True)).double()

    y, both = np.stack([Y, Y[::-1]], -1), build(2)
    both.trend.variance, second = [1.0, 0.1], build(1)
    second.trend.variance = 0.1
    assert_close(both(y, inputs=X), build(1)(y[:, 0], inputs=X) + second(y[:, 1], inputs=X))


def test_start_follows_the_units_of_the_data():
    models = [(s.Trend() + s.Cycle()).double().initialize(y) for y in (Y, 1e6 * Y + 1e9)]
    assert_close(models[1].trend.variance, 1e12 * models[0].trend.variance)
    wave = np.sin(2 * np.pi * np.arange(60) / 12) + 0.1 * X[:, 0]
    assert s.Structural(s.Cycle()).initialize(wave).cycle.period.item() == pytest.approx(12, abs=1)


def test_parameters_can_be_named_frozen_and_given_priors():
    model = s.Structural(s.Level(), weekly=s.Seasonal(7)).double()
    model.weekly.variance = 0.125
    model.freeze("weekly").set_prior("level.variance", torch.distributions.LogNormal(2.0, 0.01))
    torchssm.fit(model, Y, method="lbfgs")
    assert model.weekly.variance.item() == pytest.approx(0.125)
    assert model.level.variance.item() == pytest.approx(np.exp(2), rel=0.01)
    assert list((model + (s.Level() + s.AR())).parts) == ["level", "weekly", "level_2", "ar"]


def test_a_part_added_on_either_side_keeps_the_noise_and_options():
    model = s.Structural(s.Level(), square_root=True).double()
    model.noise_variance = 0.25
    left, right = s.AR() + model, model + s.AR()
    assert left.square_root
    assert left.constrained("noise_variance") is model.constrained("noise_variance")
    assert_close(left(Y), right(Y))


def test_the_default_method_is_lbfgs():
    fits = (torchssm.fit(s.Structural(s.Level()), Y, method=m, max_iter=2) for m in (None, "lbfgs"))
    assert next(fits).history == next(fits).history


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: s.Seasonal(52.18), "Pass harmonics="),
        (lambda: s.Seasonal(12, 7), "at most half the period"),
        (lambda: s.Cycle(2), "above 2"),
        (lambda: s.Level(2) + s.Trend(), "same dim"),
        (lambda: s.Structural(), "at least one part"),
        (lambda: s.Structural(filter=s.Level()), "cannot be called 'filter'"),
        (lambda: s.Structural(*[s.Level()] * 2), "added twice"),
        (lambda: s.Structural(s.ConstantVelocity())(Y), "build it with step_size="),
        (lambda: s.Structural(s.Regression(2))(Y), "needs inputs"),
    ],
)
def test_mistakes_are_explained(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_parts_and_models_are_told_apart():
    with pytest.raises(TypeError, match=r"Use Structural\(Level"):
        s.Level()(Y)
    with pytest.raises(TypeError, match=r"structural\.AR in place of"):
        s.Level() + torchssm.models.AR(1)
