"""A fit reaches the maximum, or says that it has not."""

import math
import warnings

import pytest
import torch
from torch import distributions as D
from torch.testing import assert_close

import torchssm
from torchssm import HMM, emissions
from torchssm.filters import ConvergenceWarning
from torchssm.learning import choose_num_states, importance_sample, variational_bayes
from torchssm.parameters import Positive, Real

pytestmark = pytest.mark.filterwarnings("error::torchssm.filters.ConvergenceWarning")
each_method = pytest.mark.parametrize("method", ["em", "lbfgs", "adam"])
STATES = torch.arange(202) // 101


class Own(emissions.Emission):
    """The emission of the manual, for any family with a location and a scale."""

    def __init__(self, num_states, dim, family=D.Laplace):
        super().__init__(num_states, dim)
        self.center = Real(torch.randn(num_states, dim))
        self.scale = Positive(torch.ones(num_states, dim))
        self.family = family

    def marginals(self, batch):
        return self.family(self.center, self.scale)


def clusters(unit=1.0):
    torch.manual_seed(0)
    return unit * (700 + 600 * STATES + D.Laplace(0.0, 30.0).sample(STATES.shape))


@each_method
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e6])
def test_an_emission_with_no_start_of_its_own_finds_distant_clusters(unit, method):
    y, model = clusters(unit), HMM(Own(2, 1))
    # Adam creeps towards the transition probabilities of 0 that these data favour.
    assert torchssm.fit(model, y, method=method, max_iter=5000, seed=0).converged
    centers, order = model.emission.center.flatten().sort()
    medians = y.view(2, -1).median(1).values
    assert_close(centers, medians, rtol=0, atol=0.3 * unit)
    deviations = (y.view(2, -1) - medians[:, None]).abs().mean(1)
    assert_close(model.emission.scale.flatten()[order], deviations, rtol=0.01, atol=0)


@pytest.mark.parametrize("family", [D.Normal, D.Cauchy, D.Gumbel])
def test_it_starts_from_columns_in_different_units_with_gaps(family):
    units = torch.tensor([1e-4, 1e6])
    y, model = clusters()[:, None] * units, HMM(Own(2, 2, family))
    y[::7, 0] = torch.nan
    with torch.inference_mode():
        model.initialize(y, seed=0)
    found = (model.emission.center / units).sort(0).values
    assert_close(found, torch.tensor([[700.0] * 2, [1300.0] * 2]), rtol=0.1, atol=0)


def test_assigned_values_are_kept_and_get_the_datas_units():
    y, model = clusters(1e6), HMM(Own(2, 1))
    model.emission.center = start = torch.tensor([[1250e6], [750e6]])
    assert torch.equal(model.initialize(y, overwrite=False, seed=0).emission.center, start)
    torchssm.fit(model, y, seed=0)
    medians = y.view(2, -1).median(1).values.flip(0)
    assert_close(model.emission.center.flatten(), medians, rtol=0, atol=0.3e6)


def descent(model, loss):
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    while True:
        optimizer.step(loss)
        yield


@pytest.mark.parametrize("method", ["em", "lbfgs", "adam", descent])
def test_reaching_max_iter_warns_once_at_the_callers_line(method):
    model = HMM(emissions.Gaussian(3, 1))
    with pytest.warns(ConvergenceWarning, match="max_iter=2 .* Raise max_iter") as caught:
        result = torchssm.fit(model, clusters(), method=method, max_iter=2, restarts=2, seed=0)
    assert [each.filename for each in caught] == [__file__]
    assert not result.converged


def test_selection_and_variational_bayes_warn_too():
    y = clusters()
    with pytest.warns(ConvergenceWarning, match="max_iter=1 "):
        choose_num_states(lambda k: HMM(emissions.Gaussian(k, 1)), [3], y, max_iter=1, seed=0)
    model = HMM(emissions.Poisson(2, 1)).freeze("transitions")
    model.set_prior("emission.rate", D.Gamma(1.0, 0.01))
    with pytest.warns(ConvergenceWarning, match="Variational Bayes reached max_iter=1 ") as caught:
        variational_bayes(model, y.round(), max_iter=1, seed=0)
    assert caught[0].filename == __file__


class Unstarted(Own):
    def initialize(self, batch, weights):
        pass


def test_a_stall_is_not_convergence():
    y, model = clusters(1e6), HMM(Unstarted(1, 1))
    model.emission.scale = 1e9
    with pytest.warns(ConvergenceWarning, match=r"stalled: one longer step of emission\.center"):
        result = torchssm.fit(model, y, method="adam", seed=0)
    assert not result.converged
    assert_close(model(y).item(), result.log_likelihood, rtol=1e-6, atol=0)


def test_an_unused_state_is_named():
    model = HMM(emissions.Gaussian(3, 1))
    model.emission.mean, model.emission.cov = [[700.0], [-1e5], [1300.0]], 900.0
    with pytest.warns(ConvergenceWarning, match=r"states \[1\] with no observation"):
        torchssm.fit(model, clusters(), seed=0)


def test_a_warning_raised_as_an_error_keeps_the_fit():
    model = HMM(emissions.Gaussian(2, 1))
    with warnings.catch_warnings(action="error"), pytest.raises(ConvergenceWarning):
        torchssm.fit(model, clusters(), max_iter=1, seed=0)
    assert model.emission.mean.min() > 600


def angles_around(center):
    torch.manual_seed(0)
    y = D.VonMises(center, 20.0).sample((60,))
    return y, y.sin().sum().atan2(y.cos().sum())


@each_method
def test_a_fitted_angle_crosses_pi_and_stays_in_range(method, tmp_path):
    (y, direction), model = angles_around(-3.0), HMM(emissions.VonMises(1, 1))
    model.emission.mean = 3.0
    torchssm.fit(model, y, method=method, seed=0)
    torchssm.save(model, tmp_path / "model.safetensors")
    for each in (model, torchssm.load(tmp_path / "model.safetensors")):
        assert_close(dict(each.named_values())["emission.mean"][0, 0], direction, atol=2e-3, rtol=0)


def test_draws_of_an_angle_are_wrapped_and_averaged_on_the_circle():
    y, direction = angles_around(0.0)
    y, model = y - direction + math.pi, HMM(emissions.VonMises(1, 1)).freeze()
    model.emission.mean, model.emission.concentration = 3.0, 20.0
    model.unfreeze("emission.mean").set_prior("emission.mean", D.Normal(math.pi, 0.1))
    proposal = D.Normal(torch.tensor([math.pi]), 0.05)
    found = importance_sample(model, y, proposal=proposal, num_draws=200, seed=0)
    draws = found.values["emission.mean"]
    assert draws.abs().max() <= math.pi
    assert 0.35 < found.weights[draws.flatten() < 0].sum() < 0.65  # The prior sees no jump.
    assert found.mean("emission.mean").abs() > math.pi - 0.02


def test_an_emission_of_ones_own_imputes_the_mean_direction():
    model = HMM(Own(2, 1, D.VonMises))
    model.emission.center = [[3.0 + math.tau], [-3.0]]
    assert model.impute(torch.tensor([torch.nan])).abs().item() == pytest.approx(math.pi, abs=0.02)


def test_what_a_class_leaves_out_is_named():
    def positive(center, scale):
        return D.TransformedDistribution(D.Normal(center, scale), [D.ExpTransform()])

    y = torch.tensor([1.0, torch.nan, 2.0])
    with pytest.raises(NotImplementedError, match="TransformedDistribution does not define `mean`"):
        HMM(Own(2, 1, positive)).impute(y)
    with pytest.raises(NotImplementedError, match="Emission does not define `marginals`"):
        torchssm.fit(HMM(emissions.Emission(2, 1)), y)
