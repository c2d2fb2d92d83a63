import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torchssm
from tests.models.families import Family
from tests.models.families.neural_kalman import OPERANDS
from tests.oracles import condition_densely
from torchssm import LinearGaussianSSM
from torchssm import functional as F
from torchssm.models import EncodedKalman, NeuralKalman


class Given(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.sets(st.sampled_from(OPERANDS), min_size=1), st.integers(2, 6))
def test_any_subset_varies_and_equals_dense_conditioning(varying, num_steps):
    model = Family("", lambda: NeuralKalman(2, 3, 2, varying=sorted(varying))).model()
    y, inputs = randn(num_steps, 3), randn(num_steps, 2, seed=1)
    y[1, 0] = torch.nan
    system, other = model.system(inputs), model.system(-inputs)
    moved = {k for k in OPERANDS if not torch.equal(getattr(system, k), getattr(other, k))}
    assert moved == varying
    exact, smoothed = condition_densely(y, system), model.smooth(y, inputs=inputs)
    assert_close(tuple(smoothed), (exact.mean, exact.cov, exact.cross_cov, exact.log_likelihood))


def test_own_network_gives_the_move_into_its_step_and_never_sees_padding():
    def operands(u):
        return {"transition": u[..., None].log(), "observation_cov": u[..., None]}

    names = ["transition", "observation_cov"]
    model = NeuralKalman(1, 1, 1, varying=names, network=Given(operands)).double()
    y, inputs, linear = randn(7, 1), randn(7, 1, seed=1).exp(), model.linear
    system = F.LinearGaussian(
        linear.initial_mean,
        linear.initial_cov,
        inputs[1:5, None].log(),
        linear.transition_cov,
        linear.observation,
        inputs[:5, None],
    )
    assert_close(model(y, 5, inputs), condition_densely(y[:5], system).log_likelihood)
    assert linear.constrained("transition").frozen


def test_it_starts_as_the_linear_model_and_learns_what_that_cannot():
    def flipping(u):
        return {"transition": 0.9 * (3 * u[..., None]).tanh()}

    truth = NeuralKalman(1, 1, 1, varying=["transition"], network=Given(flipping)).double()
    truth.linear.observation, truth.linear.observation_cov = [[1.0]], 0.1
    inputs = randn(40, 30, 1)
    y = truth.sample(30, inputs, seed=0).y.detach()
    model = NeuralKalman(1, 1, 1, varying=["transition"], hidden=(4,)).double()
    model.initialize(y[:20], inputs=inputs[:20], seed=0)
    assert_close(model(y, inputs=inputs), model.linear(y))
    linear = LinearGaussianSSM(1, 1, 1).double()
    for each in (model, linear):
        torchssm.fit(each, y[:20], inputs=inputs[:20], method="lbfgs", max_iter=60, seed=0)
    best, neural, plain = (
        m(y[20:], inputs=inputs[20:]).mean() / 30 for m in (truth, model, linear)
    )
    assert neural > best - 0.05 > plain + 0.2


@pytest.mark.parametrize(
    ("kind", "name"), [(NeuralKalman, "linear.initial_mean"), (EncodedKalman, "transition")]
)
def test_one_frozen_value_does_not_keep_the_units_of_earlier_data(kind, name):
    y, inputs = randn(12, 1), randn(12, 1, seed=1)
    model = kind(1, 1, 1).double().freeze(name).initialize(y, inputs=inputs)
    units = model.network.units if kind is NeuralKalman else model.encoder.input_units
    model.initialize(y, inputs=inputs + 50, overwrite=False)
    assert_close(units.center, inputs.mean(0))
    model.initialize(y, inputs=inputs + 50)
    assert_close(units.center, inputs.mean(0) + 50)


@pytest.mark.parametrize("kind", [NeuralKalman, LinearGaussianSSM])
def test_the_system_converts_and_checks_its_inputs(kind):
    model, y, inputs = kind(1, 1, 2), randn(4, 1).float(), randn(4, 2).numpy()
    assert_close(F.kalman_log_likelihood(y, model.system(inputs)), model(y, inputs=inputs))
    for wrong in (None, inputs[:, :1], inputs[0]):
        with pytest.raises(ValueError, match=r"inputs must have shape \(\*batch, T, 2\)"):
            model.system(wrong)


@pytest.mark.parametrize("varying", ["transition", [], ["A"]])
def test_bad_names_are_refused(varying):
    with pytest.raises(ValueError, match="varying"):
        NeuralKalman(1, 1, 1, varying=varying)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u: u, "must return a dict"),
        (lambda u: {"observation_cov": u}, r"shape \(4, 1, 1\)"),
        (lambda u: {"observation_cov": -u[..., None]}, "observation_cov"),
        (lambda u: {"observation_cov": torch.nan * u[..., None]}, "observation_cov"),
    ],
)
def test_bad_outputs_are_refused(function, message):
    model = NeuralKalman(1, 1, 1, varying=["observation_cov"], network=Given(function))
    with pytest.raises(ValueError, match=message):
        model(torch.zeros(4, 1), inputs=torch.ones(4, 1))
