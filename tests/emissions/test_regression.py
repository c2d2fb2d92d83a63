import copy
import itertools

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from torch.distributions import Normal
from torch.testing import assert_close

import torchssm
from torchssm import HMM, emissions
from torchssm.data import load_dataset


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def line(offset=0.0, size=200):
    inputs = offset + randn(size, 2)
    return 3 + inputs @ torch.tensor([2.0, -1.0]).double() + 0.5 * randn(size), inputs


def coefficients(emission):
    return torch.cat([emission.intercept[0], emission._slopes()[0, 0]]).detach().numpy()


def test_one_state_is_the_sunspot_autoregression():
    model = HMM(emissions.Autoregressive(1, 1, order=3)).double()
    result = torchssm.fit(model, load_dataset("sunspots").y)
    expected = [16.9443, 1.30172, -0.50995, -0.13025]
    assert coefficients(model.emission) == pytest.approx(expected, abs=5e-5)
    assert model.emission.cov.item() == pytest.approx(271.273, abs=5e-4)
    assert result.log_likelihood == pytest.approx(-1291.473, abs=5e-4)
    assert result.num_parameters == 5


@pytest.mark.parametrize("order", [1, 2, 4])
def test_switching_autoregression_equals_statsmodels(order):
    growth = 100 * load_dataset("us_macro", columns="realgdp").y.flatten().log().diff()
    lags = growth.unfold(0, order, 1)[:-1].flip(1)
    peer = sm.tsa.MarkovRegression(
        growth[order:].numpy(), 2, exog=lags.numpy(), switching_variance=True
    )
    weights = 0.2 * randn(2, order)
    parameters = np.r_[0.9, 0.25, 0.8, -0.2, weights.T.flatten().numpy(), 0.3, 1.2]
    expected = peer.smooth(parameters)

    model = HMM(emissions.Autoregressive(2, 1, order)).double()
    model.transitions.matrix = [[0.9, 0.1], [0.25, 0.75]]
    # statsmodels starts from the stationary distribution, which the unscored steps preserve.
    model.transitions.initial = [5 / 7, 2 / 7]
    model.emission.intercept = [[0.8], [-0.2]]
    model.emission.lag_weights = weights[:, None]
    model.emission.cov = [[[0.3]], [[1.2]]]
    smoothed = model.smooth(growth)
    assert smoothed.log_likelihood.item() == pytest.approx(expected.llf, abs=1e-9)
    assert_close(smoothed.probs[order:], torch.tensor(expected.smoothed_marginal_probabilities))


def test_vector_autoregression_equals_statsmodels():
    y = load_dataset("us_macro", columns=["realgdp", "realcons", "unemp"]).y[0]
    model, peer = HMM(emissions.Autoregressive(1, 3, 2)).double(), sm.tsa.VAR(y.numpy()).fit(2)
    assert torchssm.fit(model, y).log_likelihood == pytest.approx(peer.llf, abs=1e-6)
    assert_close(model.emission.lag_weights[0], torch.tensor(np.hstack(peer.coefs)))


@pytest.mark.parametrize(
    ("kind", "peer", "encode"),
    [
        (emissions.LogisticRegression, sm.Logit, lambda y: y),
        (emissions.PoissonRegression, sm.Poisson, torch.log1p),
    ],
)
def test_generalized_regressions_equal_statsmodels(kind, peer, encode):
    model, inputs = HMM(kind(1, 1, input_dim=1, order=1)).double(), 500 + 20 * randn(150, 1)
    signal = (inputs[:, 0] - 500) / 25
    y = torch.poisson(signal.exp()) if peer is sm.Poisson else signal.sigmoid().bernoulli()
    design = sm.add_constant(np.c_[encode(y[:-1]).numpy(), inputs[1:].numpy()])
    expected = peer(y[1:].numpy(), design).fit(disp=False)
    result = torchssm.fit(model, y, inputs=inputs, tol=1e-10)
    assert result.log_likelihood == pytest.approx(expected.llf, abs=1e-6)
    assert coefficients(model.emission) == pytest.approx(expected.params, rel=1e-3)


@pytest.mark.parametrize("method", ["em", "adam", "lbfgs"])
def test_fit_does_not_depend_on_offsets_or_units(method):
    inputs = randn(150, 1)
    y = inputs * (torch.arange(150) // 25 % 2 * 4 - 2)[:, None] + 0.5 * randn(150, 1)

    def fitted(y, inputs):
        model = HMM(emissions.Autoregressive(2, 1, 1, input_dim=1)).double()
        return torchssm.fit(model, y, inputs=inputs, method=method, max_iter=20, seed=0)

    moved = fitted(1e6 + 10 * y, 0.1 * inputs - 1e4).log_likelihood + 149 * np.log(10)
    assert moved == pytest.approx(fitted(y, inputs).log_likelihood, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("differs", ["intercept", "slope", "noise"])
def test_the_first_start_finds_regimes_of_any_kind(differs):
    states = torch.arange(300) // 25 % 2
    signs, y = 2.0 * states - 1, randn(300)
    y = {"intercept": y + 1.5 * signs, "noise": y * (1.5 + signs)}.get(differs, y)
    for t in range(1, 300):
        y[t] += (0.8 * signs[t] if differs == "slope" else 0.5) * y[t - 1]
    model = HMM(emissions.Autoregressive(2, 1, 1))
    torchssm.fit(model, y, max_iter=30, seed=0)
    agreement = (model.decode(y).states == states).double().mean()
    assert max(agreement, 1 - agreement) > 0.85


def test_a_steep_trend_does_not_raise_the_floor_above_the_noise():
    y = (1000 + randn(300)).cumsum(0)
    model = HMM(emissions.Autoregressive(1, 1, 1)).double()
    torchssm.fit(model, y)
    assert model.emission.cov.item() == pytest.approx(1, abs=0.2)


def test_setting_weights_or_initializing_again_leaves_the_intercept():
    (y, inputs), model = line(offset=50), HMM(emissions.LinearRegression(1, 1, 2)).double()
    torchssm.fit(model, y, inputs=inputs)
    model.emission.intercept = 1.5
    model.emission.input_weights = [[[2.0, -1.0]]]
    model.initialize(3 * y, inputs=inputs - 20, overwrite=False)
    noise = Normal(1.5 + 2 * inputs[:, 0] - inputs[:, 1], model.emission.cov.sqrt().squeeze())
    assert_close(model(y, inputs=inputs), noise.log_prob(y).sum())


@pytest.mark.parametrize("method", ["em", "lbfgs"])
@pytest.mark.parametrize("whole", [False, True])
def test_a_frozen_intercept_gives_the_regression_through_the_origin(method, whole):
    (y, inputs), model = line(offset=5), HMM(emissions.LinearRegression(1, 1, 2)).double()
    model.initialize(y, inputs=inputs).emission.intercept = 0.0
    if whole:
        model.freeze().unfreeze("emission.input_weights", "emission.cov")
    else:
        model.freeze("emission.intercept")
    torchssm.fit(model, y, inputs=inputs, method=method, tol=1e-10)
    expected = np.r_[0, sm.OLS(y.numpy(), inputs.numpy()).fit().params]
    assert coefficients(model.emission) == pytest.approx(expected, abs=1e-5)


def test_a_prior_bears_on_the_intercept_as_it_reads():
    (y, inputs), model = line(offset=1), HMM(emissions.LinearRegression(1, 1, 2)).double()
    model.emission.cov = 1.0
    model.freeze("emission.cov").set_prior("emission.intercept", Normal(0.0, 0.125))
    result = torchssm.fit(model, y, inputs=inputs, tol=1e-12)
    design = sm.add_constant(inputs.numpy())
    expected = np.linalg.solve(design.T @ design + np.diag([64, 0, 0]), design.T @ y.numpy())
    assert coefficients(model.emission) == pytest.approx(expected, abs=1e-4)
    assert np.diff(result.history).min() > -1e-9


def test_a_shared_intercept_and_a_copy_follow_their_own_weights():
    y, inputs = line(offset=5)
    first = HMM(emissions.LinearRegression(1, 1, 2)).double().initialize(y, inputs=inputs)
    second, intercept = copy.deepcopy(first), first.emission.intercept
    second.emission.input_weights = 1.0
    assert_close(second.emission.intercept, intercept)
    second.emission.intercept = first.constrained("emission.intercept")
    noise = Normal(intercept[0] + inputs.sum(-1), second.emission.cov.sqrt().squeeze())
    assert_close(second(y, inputs=inputs), noise.log_prob(y).sum())


def test_steps_with_an_unknown_lag_are_conditioned_on():
    model, y = HMM(emissions.Autoregressive(1, 1, 2)).double(), randn(12)
    model.emission.lag_weights = [[[0.5, -0.3]]]
    y[5] = torch.nan
    assert_close(model(y), model(y[:5]) + model(y[6:]))
    assert model(y[:2]).item() == 0


def test_imputation_equals_dense_conditioning():
    model, y = HMM(emissions.Autoregressive(1, 2, 2)).double(), randn(9, 2)
    emission = model.emission
    emission.lag_weights, emission.cov = 0.4 * randn(1, 2, 4), [[[1.0, 0.6], [0.6, 2.0]]]
    y[3, 0], y[4], y[5, 1], y[8] = (torch.nan,) * 4
    missing = y.isnan()

    def energy(values):
        z = y.masked_scatter(missing, values)
        means = emission.intercept + torch.cat([z[1:-1], z[:-2]], 1) @ emission.lag_weights[0].T
        return ((z[2:] - means) @ emission.cov[0].inverse() * (z[2:] - means)).sum() / 2

    zeros = torch.zeros(int(missing.sum())).double()
    hessian = torch.autograd.functional.hessian(energy, zeros)
    expected = -torch.linalg.solve(hessian, torch.autograd.functional.jacobian(energy, zeros))
    assert_close(model.impute(y)[missing], expected)


def test_table_imputation_equals_enumeration():
    model = HMM(emissions.CategoricalAutoregressive(1, 3, 2)).double()
    y = torch.tensor([0, 2, -1, -1, 1, -1, 0, 2, 1, -1, 1, -1])
    fillings = torch.tensor(list(itertools.product(range(3), repeat=5)))
    complete = y.repeat(len(fillings), 1).masked_scatter(y < 0, fillings)
    for _ in range(5):
        model.emission.probs = (2 * randn(1, 3, 3, 3)).softmax(-1)
        joint = model(complete[..., None]).exp()
        marginals = torch.einsum("n,nts->ts", joint, torch.eye(3).double()[complete])
        assert torch.equal(model.impute(y)[:, 0].long(), marginals.argmax(-1))


def test_counts_are_imputed_from_earlier_guesses():
    model = HMM(emissions.PoissonRegression(1, 1, order=1)).double()
    model.emission.intercept, model.emission.lag_weights = 0.0, 0.5
    expected = torch.tensor([15, 4, 5**0.5, (1 + 5**0.5) ** 0.5, 7], dtype=torch.float64)
    assert_close(model.impute(torch.tensor([15, -1, -1, -1, 7]))[:, 0], expected)


def test_samples_start_amid_the_training_data():
    model = HMM(emissions.Autoregressive(1, 1, 2)).double()
    torchssm.fit(model, 1000 + randn(201).unfold(0, 2, 1).sum(-1))
    assert (model.sample(20, num_samples=10, seed=0).y - 1000).abs().max() < 8


def test_a_forecast_carries_a_trend_through_a_gap():
    model, y = HMM(emissions.Autoregressive(1, 1, 1)).double(), (5 + randn(100)).cumsum(0)
    torchssm.fit(model, y)
    expected = y[-4]
    for _ in range(4):
        expected = model.emission.intercept + model.emission.lag_weights[0] * expected
    y[-3:] = torch.nan
    assert_close(model.forecast(y, 1).mean, expected)


def test_a_rate_that_underflows_keeps_its_likelihood_and_gradient():
    model = HMM(emissions.PoissonRegression(1, 1, input_dim=1))
    model.emission.intercept, model.emission.input_weights = 0.0, 1.0
    log_likelihood = model(torch.tensor([1, 0]), inputs=torch.full((2, 1), -200.0))
    log_likelihood.backward()
    assert log_likelihood.item() == pytest.approx(-200)
    assert all(p.grad.isfinite().all() for p in model.emission.parameters())


@pytest.mark.parametrize("kind", [emissions.Autoregressive, emissions.PoissonRegression])
def test_sampling_an_explosive_model_says_so(kind):
    model = HMM(kind(1, 1, order=1))
    model.emission.intercept, model.emission.lag_weights = 2.0, 50.0
    with pytest.raises(ValueError, match="unstable"):
        model.sample(40, seed=0)


def test_a_duplicated_or_constant_input_changes_nothing():
    y, inputs = line()
    wide = torch.cat([inputs, inputs[:, :1], torch.full_like(inputs[:, :1], 7)], dim=1)
    results = [
        torchssm.fit(HMM(emissions.LinearRegression(1, 1, u.shape[1])).double(), y, inputs=u)
        for u in (inputs, wide)
    ]
    assert results[0].log_likelihood == pytest.approx(results[1].log_likelihood, abs=1e-8)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: emissions.Autoregressive(2, 1, -1), "order must be"),
        (lambda: emissions.LinearRegression(2, 1, 0), "input_dim must be"),
        (lambda: emissions.CategoricalAutoregressive(2, 50, 6), r"50\^7 entries.*Neural"),
        (lambda: HMM(emissions.LogisticRegression(2, 1, order=1))(torch.arange(3)), "0 or 1"),
        (lambda: HMM(emissions.CategoricalAutoregressive(2, 2, 1))(torch.arange(3)), "alphabet"),
        (lambda: HMM(emissions.Autoregressive(2, 1, 3)).initialize(randn(3)), "Lower the order"),
    ],
)
def test_refusals(action, message):
    with pytest.raises(ValueError, match=message):
        action()
