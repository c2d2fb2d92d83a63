import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from torch.testing import assert_close

import torchssm
from tests.models.families import Family
from torchssm import LinearGaussianSSM


def generic(*sizes):
    return Family("", lambda: LinearGaussianSSM(*sizes).unfreeze()).model()


def test_inputs_and_gaps_equal_statsmodels():
    model = generic(2, 3, 1)
    inputs = torch.linspace(-1, 2, 30).double()[:, None]
    y = model.sample(30, inputs, seed=0).y.detach()
    y[3], y[5, 0], y[-1, 1:] = torch.nan, torch.nan, torch.nan
    v = {name: value.detach().numpy() for name, value in model.named_values()}
    peer = KalmanSmoother(3, 2, tolerance=0)
    peer.bind(y.numpy())
    peer.initialize_known(v["initial_mean"], v["initial_cov"])
    peer["transition"], peer["state_cov"], peer["selection"] = (
        v["transition"],
        v["transition_cov"],
        np.eye(2),
    )
    peer["design"], peer["obs_cov"] = v["observation"], v["observation_cov"]
    u = inputs.numpy()
    peer["obs_intercept"] = (v["observation_offset"] + u @ v["observation_input"].T).T
    peer["state_intercept"] = (
        v["transition_offset"] + np.roll(u, -1, 0) @ v["transition_input"].T
    ).T
    expected = peer.smooth()
    assert model(y, inputs=inputs).item() == pytest.approx(expected.llf, abs=1e-9)
    smoothed = model.smooth(y, inputs=inputs).mean.detach()
    np.testing.assert_allclose(smoothed, expected.smoothed_state.T, atol=1e-9)


def test_an_imputed_value_is_the_likeliest_one():
    model = generic(2, 3)
    y = model.sample(6, seed=0).y.detach()
    y[1], y[3, 0], y[4, 1:] = torch.nan, torch.nan, torch.nan
    filled = model.impute(y).detach().requires_grad_()
    (slope,) = torch.autograd.grad(model(filled), filled)
    assert slope[y.isnan()].abs().max() < 1e-9


def test_em_statistics_give_the_gradient_of_the_likelihood():
    """Fisher's identity checks every moment, partly missing rows included."""
    model = generic(2, 3, 1)
    y, conditions = Family("", None).simulate(model, 3, 12)
    y[0, 1], y[1, 3, 0], y[2, 4, 1:] = torch.nan, torch.nan, torch.nan
    batch = model.prepare_batch(y, [12, 7, 9], **conditions)
    with torch.no_grad():
        ((_, statistics),) = model.expect_batch(batch).statistics
    bound = 0
    for index, (blocks, cov) in enumerate(model._regressions()):
        weight, _, cross, residuals = statistics[4 * index : 4 * index + 4]
        change = torch.cat([(b() - b().detach()).reshape(cov.dim, -1) for b in blocks], 1)
        scatter = residuals - 2 * change @ cross.T
        bound = bound - (weight * cov().logdet() + torch.linalg.solve(cov(), scatter).trace()) / 2
    parameters = list(model.parameters())
    expected = torch.autograd.grad(model.log_likelihood_batch(batch).sum(), parameters)
    assert_close(torch.autograd.grad(bound, parameters), expected)


@pytest.mark.parametrize("method", ["em", "lbfgs"])
def test_singular_noise_stays_singular_under_training(method):
    push = np.array([[0.5], [1.0]])
    model = LinearGaussianSSM.from_parameters(
        np.zeros(2), np.zeros((2, 2)), [[1, 1], [0, 1]], push @ push.T, [[1, 0]], [[1]]
    ).freeze("transition", "observation")
    y = model.sample(80, seed=0).y.detach()
    before = model(y).item()
    assert torchssm.fit(model, y, method=method, max_iter=20).log_likelihood > before
    assert torch.linalg.matrix_rank(model.transition_cov) == 1
    assert not model.initial_cov.any()
    assert not model.observation_offset.any()


def test_from_parameters_names_a_wrong_shape():
    with pytest.raises(ValueError, match=r"transition_cov must have shape \(2, 2\), got \(2,\)"):
        LinearGaussianSSM.from_parameters([0, 0], 1, np.eye(2), np.ones(2), np.eye(2), 1)
    with pytest.raises(ValueError, match="needs inputs"):
        LinearGaussianSSM(1, 1, 2)(torch.zeros(5))
