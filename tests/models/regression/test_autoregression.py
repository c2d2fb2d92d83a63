import numpy as np
import pytest
import statsmodels.api as sm
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import InverseGamma
from torch.testing import assert_close

from torchssm import fit
from torchssm.models import AR, ARMA, VAR
from torchssm.models._regression.levinson import autocovariances
from torchssm.parameters import InverseWishart
from torchssm.parameters._stationary import StationaryCoefficients

SUNSPOTS = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"].to_numpy().copy()
LEVELS = sm.datasets.macrodata.load_pandas().data[["realgdp", "realcons", "realinv", "realgovt"]]
GROWTH = 100 * np.diff(np.log(LEVELS.to_numpy()), axis=0)
MACRO, SPENDING = GROWTH[:, :3], GROWTH[:, 3:]


def close(actual, expected, atol=1e-6):
    np.testing.assert_allclose(actual.detach().numpy().squeeze(), expected, rtol=0, atol=atol)


def test_sunspots_and_their_companion_form():
    model = AR(3).double()
    result = fit(model, SUNSPOTS)
    assert result.log_likelihood == pytest.approx(-1291.473, abs=5e-4)
    close(model.intercept, 16.9443, 5e-5)
    close(model.lag_weights, [1.30172, -0.50995, -0.13025], 5e-6)
    close(model.cov, 271.273, 5e-4)
    system = model.to_state_space(SUNSPOTS[:3])
    close(system(np.r_[np.nan, SUNSPOTS[3:]]), result.log_likelihood)
    assert torch.linalg.matrix_rank(system.transition_cov) == 1
    assert not system.initial_cov.any()
    assert not system.observation_cov.any()


def test_var_equals_statsmodels():
    peer, model = sm.tsa.VAR(MACRO, SPENDING).fit(2), VAR(3, 2, 1).double()
    fit(model, MACRO, inputs=SPENDING)
    close(model.lag_weights, np.hstack(peer.coefs))
    close(model(MACRO, inputs=SPENDING), peer.llf)
    close(model.filter(MACRO, inputs=SPENDING).log_likelihood, peer.llf)
    white = np.linalg.solve(np.linalg.cholesky(peer.sigma_u_mle), peer.resid.T).T
    close(model.innovations(MACRO, inputs=SPENDING), np.r_[np.full((2, 3), np.nan), white])
    later = np.r_[np.full((1, 3), np.nan), MACRO[2:]]
    close(model.to_state_space(MACRO[:2])(later, inputs=SPENDING[1:]), peer.llf)
    forecast = model.forecast(MACRO, 4, inputs=SPENDING, future_inputs=SPENDING[:4])
    close(forecast.mean, peer.forecast(MACRO[-2:], 4, SPENDING[:4]))
    close(forecast.variance, peer.mse(4).diagonal(axis1=1, axis2=2) * peer.df_resid / peer.nobs)


def test_gaps_equal_statsmodels_and_em_ends_at_a_stationary_point():
    y, model = MACRO.copy(), VAR(3, 2).double()
    y[2:][np.random.default_rng(0).random((200, 3)) < 0.1] = np.nan
    fit(model, y, tol=1e-10)
    values = (model.intercept, model.lag_weights.flatten(), model.cov.detach())
    factor = np.linalg.cholesky(values[2].numpy())[np.tril_indices(3)]
    terms = sm.tsa.VARMAX(y, order=(2, 0)).loglikeobs(np.r_[torch.cat(values[:2]).detach(), factor])
    close(model(y), terms[2:].sum())
    assert all(g.abs().max() < 1e-2 for g in torch.autograd.grad(model(y), model.parameters()))


def test_a_missing_first_value_is_marginalised():
    model = AR(1).double()
    model.lag_weights, model.intercept = [0.5], 1.0
    close(model(np.array([np.nan, 2.0])), stats.norm(1, 1.25**0.5).logpdf(2))


def test_yule_walker():
    model, peer = AR(3).double().yule_walker(SUNSPOTS), sm.regression.yule_walker
    coefficients, deviation = peer(SUNSPOTS, 3, method="mle", result_object=False)
    close(model.lag_weights, coefficients)
    close(model.cov, deviation**2)
    covs = autocovariances(torch.tensor(MACRO - MACRO.mean(0))[None], 3).numpy()
    blocks = [[covs[j - i] if j >= i else covs[i - j].T for j in range(3)] for i in range(3)]
    weights = VAR(3, 3).double().yule_walker(MACRO).lag_weights
    close(weights @ torch.tensor(np.block(blocks)), np.hstack(covs[1:]))


def test_evidence_and_predictive_are_student_t():
    y, prior = SUNSPOTS[:30], {"precision": 0.5, "cov": InverseGamma(2.0, 50.0)}
    rows, model = np.c_[np.ones(28), y[1:-1], y[:-2]], AR(2).double()
    whole, before = model.posterior(y, **prior), model.posterior(y[:-1], **prior)
    dense = stats.multivariate_t(shape=25 * (np.eye(28) + 2 * rows @ rows.T), df=4)
    close(whole.log_evidence, dense.logpdf(y[2:]))
    score = before.predictive(y[:-1]).log_prob(torch.tensor(y[-1]))
    close(score, whole.log_evidence - before.log_evidence)


def test_matrix_posterior_obeys_bayes_rule():
    model = VAR(3, 1, 1).double()
    fit(model, MACRO, inputs=SPENDING)
    prior = InverseWishart(5.0, torch.eye(3))
    after = model.posterior(MACRO, inputs=SPENDING, mean=0.25, precision=2.0, cov=prior)
    weights, cov = model._weights().detach().numpy(), model.cov.detach().numpy()

    def density(mean, precision, noise):
        normal = stats.matrix_normal(mean, cov, np.linalg.inv(precision)).logpdf(weights)
        return normal + stats.invwishart(noise.df.item(), noise.scale.double().numpy()).logpdf(cov)

    ratio = density(np.full((3, 5), 0.25), 2 * np.eye(5), prior)
    ratio -= density(after.mean.numpy(), after.precision.numpy(), after.cov)
    close(after.log_evidence - model(MACRO, inputs=SPENDING), ratio)
    assert after.predictive(MACRO, next_inputs=SPENDING[0]).mean.shape == (3,)


@pytest.mark.parametrize(("ar", "ma"), [([0.5, -0.25], [0.75]), ([], [0.5, 0.25]), ([0.5], [])])
def test_arma_equals_statsmodels(ar, ma):
    y, model = MACRO[:, 0].copy(), ARMA(len(ar), len(ma), 1).double()
    y[[0, 7, 8]] = np.nan
    for name, value in {"mean": 0.5, "input_weights": [0.25], "ar": ar, "ma": ma}.items():
        if value:
            setattr(model, name, value)
    peer = sm.tsa.ARIMA(y, SPENDING, order=(len(ar), 0, len(ma)))
    expected = peer.loglike(np.r_[0.5, 0.25, ar, ma, 1.0])
    close(model(y, inputs=SPENDING), expected)
    close(model.to_state_space()(y, inputs=SPENDING), expected)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(-3, 3), min_size=1, max_size=5))
def test_any_raw_value_is_stationary_and_round_trips(raw):
    parameter, raw = StationaryCoefficients(torch.zeros(len(raw))).double(), np.array(raw)
    parameter.raw.data = torch.tensor(raw)
    assert np.abs(np.roots(np.r_[1, -parameter().detach()])).max() < 1
    parameter.assign(parameter())
    assert_close(parameter.raw.detach(), torch.tensor(raw), rtol=0, atol=1e-6)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="ar must be stationary"):
        ARMA(2, 0).ar = [0.6, 0.5]
    with pytest.raises(ValueError, match="ma must be invertible"):
        ARMA(0, 2).ma = [-0.6, -0.5]
    with pytest.raises(ValueError, match="Lower the order"):
        fit(AR(3), SUNSPOTS[:3])
    with pytest.raises(ValueError, match="missing values"):
        AR(1).yule_walker(np.r_[SUNSPOTS, np.nan, 1.0])
    with pytest.raises(ValueError, match="precision must be"):
        AR(1).posterior(SUNSPOTS, precision=0.0, cov=InverseGamma(1.0, 1.0))


def test_a_float32_arma_near_a_unit_ma_root_matches_the_dense_normal():
    model = ARMA(0, 3)
    model.ma = [2.7, 2.43, 0.729]  # (1 + 0.9 B)³
    y = model.sample(70, seed=0).y.detach()
    weights = enumerate([1.0, *model.ma.tolist()])
    mixing = sum(x * torch.eye(73).double().roll(-lag, 1)[3:] for lag, x in weights)
    dense = torch.distributions.MultivariateNormal(0 * mixing[:, 0], mixing @ mixing.T)
    assert model(y).item() == pytest.approx(dense.log_prob(y[:, 0].double()).item(), abs=1e-4)
