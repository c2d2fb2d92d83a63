import pytest
import torch
from torch import nn
from torch.distributions import Normal

from torchssm import LinearGaussianSSM, ParticleFilter, StateSpaceModel, fit
from torchssm.learning._fit.gradient import NOISE_WINDOW, NoisyPlateaus
from torchssm.models import StochasticVolatility


class Dynamics(nn.Module):
    def __init__(self):
        super().__init__()
        self.slope, self.offset = nn.Parameter(torch.zeros(1)), nn.Parameter(torch.zeros(1))

    def forward(self, x):
        return Normal(self.slope * x + self.offset, 0.5)


def linear_model(dynamics):
    noise = torch.ones(1, 1)  # float32, and out of the reach of `.to`
    return StateSpaceModel(
        lambda: Normal(torch.zeros(1), 1.0), dynamics, lambda x: Normal(x @ noise, 1.0)
    )


def test_the_default_method_reaches_the_exact_maximum_and_stops():
    exact = LinearGaussianSSM(1, 1).double()
    fixed = {"initial_mean": 0.0, "initial_cov": 1.0, "transition_cov": 0.25}
    fixed |= {"observation": 1.0, "observation_offset": 0.0, "observation_cov": 1.0}
    for name, value in (fixed | {"transition": 0.7, "transition_offset": 0.4}).items():
        setattr(exact, name, value)
    y = exact.sample(8, num_samples=20, seed=0).y.detach()
    best = fit(exact.freeze(*fixed), y, method="lbfgs").log_likelihood

    dynamics = Dynamics()
    result = fit(ParticleFilter(linear_model(dynamics), 100), y, seed=0)
    exact.transition, exact.transition_offset = dynamics.slope.item(), dynamics.offset.item()
    assert exact(y).sum() > best - 0.1
    assert result.converged
    assert len(result.history) < 400
    assert result.num_parameters == 2
    assert result.log_likelihood == pytest.approx(best, abs=5)


def test_a_lucky_value_is_no_plateau_but_the_end_of_a_trend_is():
    noise = torch.randn(400, generator=torch.Generator().manual_seed(0))
    values = 0.1 * torch.arange(400).clamp(max=200) + noise
    values[30] += 15
    is_plateau = NoisyPlateaus(tol=1e-5)
    plateaus = [step for step, value in enumerate(values.tolist()) if is_plateau(value)]
    assert 200 < plateaus[0] <= 200 + 5 * NOISE_WINDOW


def test_a_seed_repeats_a_fit_with_restarts():
    y = torch.randn(3, 6, 1, generator=torch.Generator().manual_seed(0))
    first, second = (
        fit(ParticleFilter(StochasticVolatility(), 20), y, max_iter=3, restarts=2, seed=1)
        for _ in range(2)
    )
    assert first == second
    assert not first.converged


@pytest.mark.parametrize("method", ["em", "lbfgs"])
def test_exact_methods_name_adam(method):
    with pytest.raises(ValueError, match='Use method="adam"'):
        fit(ParticleFilter(StochasticVolatility()), torch.randn(5), method=method)


def test_a_bare_model_names_the_filter():
    with pytest.raises(TypeError, match=r"ParticleFilter\(model\)"):
        fit(StochasticVolatility(), torch.randn(5))


def test_parameters_hidden_in_a_closure_are_explained():
    slope = nn.Parameter(torch.zeros(1))
    with pytest.raises(ValueError, match="closes over"):
        fit(ParticleFilter(linear_model(lambda x: Normal(slope * x, 1.0))), torch.randn(5))
