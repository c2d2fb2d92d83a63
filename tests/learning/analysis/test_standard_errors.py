import numpy as np
import pytest
import statsmodels.api as sm
import torch
from numpy.testing import assert_allclose

from torchssm import HMM, LinearGaussianSSM, emissions, fit, transitions
from torchssm.learning import standard_errors
from torchssm.models import AR, ARMA

SUNSPOTS = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy().copy()


def flat(values):
    return torch.cat([value.detach().flatten() for value in values]).numpy()


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_least_squares_has_its_closed_form(unit):
    y, model = unit * SUNSPOTS, AR(3).double()
    model.freeze("lag_weights", where=[False, True, False])
    fit(model, y)
    errors, peer = standard_errors(model, y), sm.tsa.AutoReg(y, [1, 3]).fit()
    expected = np.r_[peer.bse[:2], 0, peer.bse[2], peer.sigma2 * (2 / 306) ** 0.5]
    assert_allclose(flat(errors.values()), expected, rtol=1e-6)


def test_arma_equals_statsmodels():
    model, peer = ARMA(2, 1).double(), sm.tsa.ARIMA(SUNSPOTS, order=(2, 0, 1))
    assert fit(model, SUNSPOTS, method="lbfgs").log_likelihood > peer.fit().llf - 1e-4
    expected = peer.smooth(flat(value for _, value in model.named_values()), cov_type="approx").bse
    assert_allclose(flat(standard_errors(model, SUNSPOTS).values()), expected, rtol=1e-4)


def test_probabilities_are_binomial_and_frozen_values_are_left_out():
    model = HMM(emissions.Gaussian(2, 1)).double().freeze("transitions.initial")
    truth = torch.tensor([0, 0, 0, 1, 1, 0, 0, 0, 0, 1] * 10 + [0])
    y = 10 * truth + torch.randn(101, generator=torch.Generator().manual_seed(0))
    fit(model, y, labels=truth)
    errors = standard_errors(model, y, labels=truth)
    expected = np.sqrt([2 / 7 * 5 / 7 / 70, 2 / 9 / 30])
    assert_allclose(errors["transitions.matrix"][:, 0], expected, rtol=1e-5)
    assert "transitions.initial" not in errors


def test_tied_values_share_one_error_and_untied_they_are_unidentified():
    y = torch.randn(50, generator=torch.Generator().manual_seed(0)).double()
    model = LinearGaussianSSM.from_parameters([0.0], [[1.0]], [[0.0]], [[1.0]], [[1.0]], [[1.0]])
    model.double().freeze().unfreeze("transition_cov", "observation_cov")
    y[0] = torch.nan
    fit(model, y, method="lbfgs")
    with pytest.raises(ValueError, match=r"not negative definite along .*transition_cov"):
        standard_errors(model, y)
    fit(model.tie("transition_cov", "observation_cov"), y, method="lbfgs", tol=1e-10)
    errors = standard_errors(model, y)
    assert list(errors) == ["transition_cov", "observation_cov"]
    assert_allclose(flat(errors.values()), y[1:].square().mean() / 2 * (2 / 49) ** 0.5, rtol=1e-4)


def test_a_model_off_its_optimum_is_refused():
    model = AR(1).double()
    fit(model, SUNSPOTS)
    model.cov = 1.1 * model.cov
    with pytest.raises(ValueError, match="not at an optimum: a Newton step"):
        standard_errors(model, SUNSPOTS)


def test_a_regression_s_intercept_allows_for_the_doubt_about_its_slopes():
    noise, inputs = np.random.default_rng(0).normal(size=(2, 50, 1))
    y, inputs = 2 * inputs + noise, inputs + 10
    model = HMM(emissions.LinearRegression(1, 1, 1)).double()
    fit(model, y, inputs=inputs)
    errors = standard_errors(model, y, inputs=inputs)
    expected = sm.OLS(y, sm.add_constant(inputs)).fit().bse * (48 / 50) ** 0.5
    found = errors["emission.intercept"], errors["emission.input_weights"]
    assert_allclose(flat(found), expected, rtol=1e-6)


@pytest.mark.parametrize("pairwise", [False, True])
def test_a_drive_s_errors_are_those_of_its_centred_weights(pairwise):
    random = np.random.default_rng(0)
    states, inputs = random.integers(2, size=80), random.normal(size=(80, 1))
    chain = transitions.InputDriven(2, 1, pairwise=pairwise).freeze("initial")
    model = HMM(emissions.Gaussian(2, 1).freeze(), chain).double()
    data = {"y": np.zeros(80), "inputs": inputs, "labels": states}
    fit(model, **data, method="lbfgs", tol=1e-9)
    origins = np.eye(2)[states[:-1]]
    slopes = inputs[1:] * origins if pairwise else inputs[1:]
    contrasts = sm.Logit(states[1:], np.c_[origins, slopes]).fit(disp=False).bse[2:]
    errors = standard_errors(model, **data)["transitions.drive.weights"]
    assert_allclose(flat([errors]), contrasts.repeat(2) / 2, rtol=1e-4)
