import copy
import itertools
import math

import pytest
import torch
from statsmodels.tsa.ar_model import AutoReg
from torch.distributions import Dirichlet, Normal
from torch.testing import assert_close

from torchssm import HMM, LinearGaussianSSM, emissions, fit, structural, transitions
from torchssm.models import AR

METHODS = ["em", "lbfgs", "adam"]


def gaussian(num_states=2, dim=2, covariance="full"):
    return HMM(emissions.Gaussian(num_states, dim, covariance)).double()


@pytest.fixture(scope="module")
def y():
    truth = gaussian()
    truth.emission.mean, truth.transitions.matrix = [[0, 0], [3, 1]], [[0.9, 0.1], [0.2, 0.8]]
    return truth.sample(60, num_samples=6, seed=0).y.detach()


def never_falls(history):
    return all(after >= before - 1e-7 for before, after in itertools.pairwise(history))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [1e-5, 1e6])
def test_methods_reach_one_optimum_in_any_units(y, method, unit):
    expected = fit(gaussian(), y, tol=1e-8, seed=0).log_likelihood - y.numel() * math.log(unit)
    result = fit(gaussian(), (y + 500) * unit, method=method, seed=0)
    assert result.converged
    assert result.log_likelihood == pytest.approx(expected, abs=0.05)


def test_result_fields(y):
    model = gaussian().float()
    result = fit(model, y, max_iter=2, seed=0)
    assert (len(result.history), result.converged, result.num_parameters) == (2, False, 13)
    assert result.aic == pytest.approx(26 - 2 * result.log_likelihood)
    assert result.bic == pytest.approx(13 * math.log(360) - 2 * result.log_likelihood)
    assert model(y).dtype == torch.float32
    assert model(y).sum().item() == pytest.approx(result.log_likelihood, abs=1e-2)


@pytest.mark.parametrize("make", [lambda: gaussian(3), lambda: LinearGaussianSSM(2, 2).double()])
def test_seed_alone_decides_the_fit(y, make):
    fits = []
    for global_seed, order in enumerate([[0, 1, 2, 3, 4, 5], [4, 2, 5, 0, 3, 1]]):
        torch.manual_seed(global_seed)
        model = make()
        fit(model, y[order], max_iter=5, restarts=3, seed=7)
        fits.append(dict(model.named_values()))
    assert_close(*fits)


@pytest.mark.parametrize("covariance", ["full", "diagonal", "spherical", "tied"])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_degenerate_data_stops_at_a_relative_floor(y, covariance, unit):
    column = y[0, :, :1].clone()
    column[10:45] = 9.0
    data = unit * torch.cat([column, column], dim=1)
    model = gaussian(8, 2, covariance)
    result = fit(model, data, max_iter=40, seed=0)
    assert never_falls(result.history)
    assert math.isfinite(result.log_likelihood)
    pivots = torch.linalg.cholesky(model.emission.cov).diagonal(dim1=-2, dim2=-1)
    floor = 1e-6 * data[:, 0].var(correction=0)
    assert (pivots.square().min() / floor).item() == pytest.approx(1, rel=1e-6)


def test_one_outlier_does_not_raise_the_floor(y):
    data, model = y.clone(), gaussian(3)
    data[0, 5] = 1e5
    fit(model, data, restarts=4, max_iter=30, seed=0)
    assert model.emission.cov.amax() < 2


@pytest.mark.parametrize("method", METHODS)
def test_frozen_values_and_zeros_stay(y, method):
    model = gaussian()
    model.emission.mean, model.transitions.matrix = [[0, 0], [3, 1]], [[0.5, 0.5], [0, 1]]
    model.freeze("emission.mean")
    fit(model, y, method=method, max_iter=15, restarts=2, seed=0)
    assert model.emission.mean.tolist() == [[0, 0], [3, 1]]
    assert model.transitions.matrix[1, 0] == 0
    assert model.transitions.matrix[0, 0] != 0.5


@pytest.mark.parametrize("method", METHODS)
def test_tied_values_stay_tied(y, method):
    model = LinearGaussianSSM(2, 2).double().tie("transition_cov", "observation_cov")
    result = fit(model, y, method=method, max_iter=10, seed=0)
    assert torch.equal(model.transition_cov, model.observation_cov)
    assert result.history[-1] > result.history[0]
    assert method == "adam" or never_falls(result.history)


@pytest.mark.parametrize(
    ("name", "prior"),
    [
        ("transitions.matrix", Dirichlet(torch.tensor([9.0, 30.0]))),
        ("emission.mean", Normal(0, 0.2)),
    ],
)
def test_em_and_gradients_agree_on_the_map_estimate(y, name, prior):
    models = [gaussian().set_prior(name, prior) for _ in range(2)]
    by_em = fit(models[0], y, tol=1e-7, seed=0)
    by_gradient = fit(models[1], y, method="lbfgs", tol=1e-7, seed=0)
    assert never_falls(by_em.history)
    assert by_em.history[-1] == pytest.approx(by_gradient.history[-1], abs=1e-3)


def test_concentrations_below_one_give_probabilities(y):
    model = gaussian(6).set_prior("transitions.matrix", Dirichlet(torch.full((6,), 0.1)))
    assert never_falls(fit(model, y[0], max_iter=30, seed=0).history)
    assert (model.transitions.matrix >= 0).all()
    assert_close(model.transitions.matrix.sum(-1), torch.ones(6).double())


def test_a_fitted_model_carries_on(y):
    model = gaussian()
    first = fit(model, y, max_iter=3, seed=0)
    whole = fit(gaussian(), y, max_iter=5, seed=0)
    assert first.history + fit(model, y, max_iter=2).history == pytest.approx(whole.history)


@pytest.mark.parametrize("method", METHODS)
def test_an_impossible_sequence_is_located_and_nothing_is_lost(method):
    model = HMM(emissions.Categorical(2, 3))
    model.emission.probs = [[0.5, 0.5, 0], [0.1, 0.9, 0]]
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="sequence 1 becomes -inf at step 2"):
        fit(model, [[0, 1, 0], [1, 1, 2, 0, 1]], method=method)
    assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_bad_requests_are_named(y):
    with pytest.raises(ValueError, match="method must be one of 'em', 'lbfgs', 'adam'"):
        fit(gaussian(), y, method="sgd")
    with pytest.raises(ValueError, match=r"diverged after .* lower learning_rate"):
        fit(gaussian(), y, method="adam", learning_rate=1e4, seed=0)
    with pytest.raises(ValueError, match="every parameter is frozen"):
        fit(gaussian().freeze(), y)
    with pytest.raises(ValueError, match="no observed value"):
        fit(gaussian(), y * torch.nan)
    with pytest.raises(ValueError, match=r"Call model.double\(\)"):
        fit(gaussian().float(), y + 1e9)


def test_progress_bar(y, capsys):
    fit(gaussian(), y, max_iter=2, progress=True)
    assert "em" in capsys.readouterr().err


def test_bic_leaves_out_the_steps_that_an_autoregression_is_given():
    y = torch.randn(20, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    peer = AutoReg(y.numpy(), 5).fit()
    assert fit(AR(5).double(), y).bic == pytest.approx(peer.bic)


@pytest.mark.parametrize(
    ("build", "num_scored"),
    [
        (lambda: HMM(emissions.Autoregressive(2, 1, order=3)), 17),
        (lambda: HMM(emissions.Gaussian(2, 1), transitions.InputDriven(2, order=3, dim=1)), 20),
    ],
)
def test_bic_counts_first_steps_that_are_scored_without_their_lags(build, num_scored):
    y = torch.randn(20, generator=torch.Generator().manual_seed(0))
    result = fit(build(), y, max_iter=1, seed=0)
    penalty = result.num_parameters * math.log(num_scored)
    assert result.bic == pytest.approx(penalty - 2 * result.log_likelihood)


def test_a_lone_part_names_its_model(y):
    with pytest.raises(TypeError, match=r"Structural\(part\)"):
        fit(structural.Level(2), y)


def test_lbfgs_does_not_stop_where_only_a_stiff_rate_holds_it_back():
    counts = 1e9 + 1e5 * (torch.arange(40.0).double() // 20)
    model = HMM(emissions.Poisson(2, 1)).double().freeze("transitions.initial")
    model.emission.rate = [[1e9 + 1e3], [1e9 + 1e5]]
    exact = fit(copy.deepcopy(model), counts, method="em", max_iter=20).log_likelihood
    assert fit(model, counts, method="lbfgs").log_likelihood > exact - 0.2


def test_a_regression_of_huge_counts_starts_amid_them():
    counts = 1e6 + 3e3 * (torch.arange(40.0).double() // 10 % 2)
    model = HMM(emissions.PoissonRegression(2, 1, 1)).double()
    model.initialize(counts, inputs=torch.arange(40.0)[:, None].sin(), seed=0)
    assert ((model.emission.intercept.exp() - counts.mean()).abs() < 3e3).all()


def test_inputs_that_the_model_cannot_resolve_are_reported():
    y, inputs = torch.randn(2, 30, 1, generator=torch.Generator().manual_seed(0)).double()
    with pytest.raises(ValueError, match=r"Column 0 of inputs varies too little.*double"):
        fit(HMM(emissions.LinearRegression(1, 1, 1)).float(), y, inputs=inputs + 1e8)
    with pytest.warns(RuntimeWarning, match="subtract its mean"):
        fit(AR(1, input_dim=1).double(), y, inputs=inputs + 1e5, max_iter=1)


def test_an_intercept_frozen_with_its_model_stays_when_the_slopes_are_freed():
    y, inputs = torch.randn(2, 30, 1, generator=torch.Generator().manual_seed(0)).double()
    model = HMM(emissions.LinearRegression(1, 1, 1)).double().initialize(y, inputs=inputs + 10)
    before = model.emission.intercept.detach()
    model.freeze().unfreeze("emission.input_weights")
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    model(y + 1, inputs=inputs + 10).neg().backward()
    optimizer.step()
    assert_close(model.emission.intercept, before)
