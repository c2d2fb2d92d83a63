"""Without gradients, `step` takes a short cut. It must give what `filter` does."""

import copy
import pickle
from unittest import mock

import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close

from tests.models.families import all_families
from torchssm import HMM, LinearGaussianSSM, emissions

FAMILIES = {family.name: family for family in all_families()}
QUICK = [
    *("linear", "linear-inputs", "linear-stable-diagonal", "gaussian-full", "gaussian-diagonal"),
    *("gaussian-tied", "low-rank", "left-to-right", "categorical", "poisson"),
]


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", QUICK)
def test_steps_equal_the_filter(name, dtype):
    model = FAMILIES[name].model()
    y, conditions = FAMILIES[name].simulate(model, 2, 6)
    y[0, 2], y[1, 3, 0] = torch.nan, torch.nan
    *expected, total = model.to(dtype).filter(y, **conditions)
    steps = [{"y": y[:, t], **{k: x[:, t] for k, x in conditions.items()}} for t in range(6)]
    out, state = model.step(**steps[0])
    total = total - out.log_likelihood
    with mock.patch.object(type(model), "prepare_batch", side_effect=AssertionError):
        for t in range(1, 6):
            out, state = model.step(**steps[t], state=state)
            assert_close(list(out[:-1]), [field[:, t] for field in expected])
            total = total - out.log_likelihood
    assert total.abs().max() < 1000 * torch.finfo(dtype).eps


class Stepper(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, y, state):
        return self.model.step(y, state)[0]


CHANGES = {
    "in place": lambda model: model._transition.raw.mul_(0.5),
    "through data": lambda model: model._transition.raw.data.mul_(0.5),
    "transposed": lambda model: setattr(
        model._transition.raw, "data", model._transition.raw.data.T
    ),
    "assigned": lambda model: setattr(model, "observation_cov", 3.0),
    "buffer": lambda model: model._transition_cov.floor.fill_(4.0),
    "tied": lambda model: model.tie("initial_cov", "transition_cov"),
    "cast": lambda model: model.float(),
    "loaded": lambda model: model.load_state_dict(FAMILIES["linear"].model(1).state_dict()),
}


@pytest.mark.parametrize("change", CHANGES)
def test_no_change_of_parameters_is_missed(change):
    model, y = FAMILIES["linear"].model(), torch.ones(3)
    state = model.step(y)[1]
    size, before = len(pickle.dumps(model)), model.step(y, state)[0]
    assert len(pickle.dumps(model)) == size
    CHANGES[change](model)
    found, state = model.step(y, state)[0], state.map(lambda x: x.to(model.transition))
    assert found.log_likelihood != before.log_likelihood
    assert_close(found.log_likelihood, model(y[None], state=state))


def test_functional_call_is_not_missed():
    stepper, y = Stepper(FAMILIES["gaussian-full"].model()), torch.ones(2)
    other, state = Stepper(FAMILIES["gaussian-full"].model(1)), stepper.model.step(y)[1]
    before = stepper(y, state)
    assert_close(functional_call(stepper, other.state_dict(), (y, state)), other(y, state))
    assert_close(stepper(y, state), before)


def test_the_state_is_neither_changed_nor_shared():
    model, y = FAMILIES["linear"].model(), torch.ones(3).double()
    first = model.step(y)[1]
    kept = copy.deepcopy(first)
    out, second = model.step(y.numpy(), first)
    out.mean.zero_()
    assert_close(first.belief, kept.belief)
    assert second.belief[0].all()


@pytest.mark.parametrize("name", ["linear", "gaussian-full", "poisson"])
def test_bad_input_is_still_named(name):
    model = FAMILIES[name].model()
    y = torch.ones(model.obs_dim)
    state = model.step(y)[1]
    for wrong, inputs, message in [
        (y * torch.inf, None, "y must be finite"),
        (torch.ones(5), None, "y must have shape"),
        (y.expand(2, -1), None, "state follows 1 sequences"),
        (y, y, "input_dim=0"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.step(wrong, state, inputs)


def test_singular_and_impossible_steps_take_the_general_path():
    exact = LinearGaussianSSM.from_parameters([0.0], [[1.0]], [[1.0]], [[0.0]], [[1.0]], [[0.0]])
    state = exact.step(2.0)[1]
    assert exact.step(2.0, state)[0].log_likelihood == 0
    assert exact.step(3.0, state)[0].log_likelihood == -torch.inf

    symbols = HMM(emissions.Categorical(2, 3))
    symbols.emission.probs = [[0.5, 0.5, 0.0]] * 2
    state = symbols.step(0)[1]
    assert symbols.step(2, state)[0].log_likelihood == -torch.inf
    with pytest.raises(ValueError, match="symbols below"):
        symbols.step(3, state)


def test_gradients_flow_when_they_are_on():
    model, y = FAMILIES["linear"].model(), torch.ones(3)
    state = model.step(y)[1]
    with torch.enable_grad():
        assert model.step(y, state)[0].log_likelihood.requires_grad
        assert model.freeze().step(y.requires_grad_(), state)[0].mean.requires_grad


def test_an_attached_layer_may_have_empty_slots():
    model, y = FAMILIES["linear"].model(), torch.ones(3)
    state = model.step(y)[1]
    expected = model.step(y, state)[0]
    model.head = torch.nn.Linear(2, 1, bias=False)
    model.register_module("spare", None)
    assert_close(model.step(y, state)[0], expected)
