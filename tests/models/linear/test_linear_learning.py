"""EM and initialisation of LinearGaussianSSM, over its structures, starts and constraints."""

import numpy as np
import pytest
import torch
from torch.distributions import InverseGamma, Laplace, Normal
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torchssm
from torchssm import LinearGaussianSSM
from torchssm import functional as F
from torchssm.parameters import InverseWishart

CORNER = torch.tensor([[False, True], [False, False]])
LOADINGS = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, 0.6], [0.7, 0.8]])


def truth(**options):
    first = (None, None) if options.get("start", "known") != "known" else ([1.0, -1.0], 1.0)
    return LinearGaussianSSM.from_parameters(
        *first,
        [[0.7, 0.4], [-0.4, 0.7]],
        0.5,
        LOADINGS,
        0.6,
        observation_offset=[1.0, 2.0, 3.0, 4.0],
        transition_input=[[1.0], [-0.5]],
        observation_input=[[0.3], [0.0], [0.0], [-0.3]],
        **options,
    )


@pytest.fixture(scope="module")
def data():
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(24, 12, 1, generator=generator).double()
    y = truth().sample(12, inputs, seed=0).y.detach()
    y = y + 0.5 * torch.randn(24, 12, 1, generator=generator)  # noise that the sensors share
    y[torch.rand(y.shape, generator=generator) < 0.1] = torch.nan
    y[3, 2] = torch.nan
    return y, torch.randint(6, 13, (24,), generator=generator), inputs


def noises(structure):
    ranks = {"transition_rank": 1, "observation_rank": 1} if structure == "low_rank" else {}
    return {"transition_covariance": structure, "observation_covariance": structure, **ranks}


def entries(model):
    model.freeze("transition", where=CORNER).freeze("observation_input", where=LOADINGS[:, :1] > 0)


def normal_priors(model):
    model.set_prior("transition", Normal(0.5 * torch.eye(2), 0.1))
    model.set_prior("observation_offset", Normal(0.0, 0.5))
    model.set_prior("initial_mean", Normal(0.0, 0.3))


def wishart(model):
    normal_priors(model), entries(model)
    model.set_prior("transition_cov", InverseWishart(20, 9 * torch.eye(2) + 1))
    model.set_prior("observation_cov", InverseWishart(20, 9 * torch.eye(4) + 1))


def gamma(model):
    normal_priors(model), entries(model)
    model.set_prior("transition_cov", InverseGamma(20.0, 5.0))
    model.set_prior("observation_cov", InverseGamma(20.0, 5.0))


CASES = {
    **{name: (noises(name), None) for name in ("full", "diagonal", "spherical", "low_rank")},
    "stationary": ({"start": "stationary"}, None),
    "diffuse": ({"start": "diffuse", **noises("diagonal")}, None),
    "stable": ({"stable": True}, None),
    "wishart": ({"transition_covariance": "diagonal"}, wishart),
    "gamma-diagonal": (noises("diagonal"), gamma),
    "gamma-spherical": (noises("spherical"), gamma),
}


def build(case):
    options, constrain = CASES[case]
    model = LinearGaussianSSM(2, 4, 1, **options).double()
    model.observation = LOADINGS
    model.freeze("observation", where=torch.arange(4)[:, None] < 2)
    if constrain:
        constrain(model)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_em_climbs_and_rests_at_the_gradient_optimum(case, data):
    torch.manual_seed(0)
    model = build(case)
    history = torchssm.fit(model, *data, max_iter=4, seed=0).history
    assert np.diff(history).min() > -1e-9
    best = torchssm.fit(model, *data, method="lbfgs", tol=1e-8, max_iter=150).history[-1]
    assert best >= history[-1]
    optimum = {name: value.detach() for name, value in model.named_values()}
    assert torchssm.fit(model, *data, max_iter=2).history[-1] == pytest.approx(best, abs=1e-6)
    assert_close(dict(model.named_values()), optimum, atol=1e-4, rtol=0)
    assert torch.equal(model.observation[:2], torch.eye(2).double())


@pytest.mark.parametrize("case", ["wishart", "gamma-diagonal", "gamma-spherical", "stable"])
def test_conjugate_priors_and_frozen_entries_need_no_gradient(case, data, monkeypatch):
    monkeypatch.setattr("torchssm.learning._fit.em.LineSearch", None)
    model = build(case)
    assert np.diff(torchssm.fit(model, *data, max_iter=3, seed=0).history).min() > 0
    model.set_prior("transition", Laplace(0.0, 1.0))
    assert not model.constrained("transition").has_closed_form


def test_em_moves_a_first_state_that_has_no_noise(data):
    model = truth().freeze().unfreeze("initial_mean")
    model.initial_mean, model.initial_cov = 0.0, 0.0
    torchssm.fit(model, *data, max_iter=5)
    (slope,) = torch.autograd.grad(model(*data).sum(), model.constrained("initial_mean").raw)
    assert slope.abs().max() < 1e-3


def test_a_stationary_start_is_where_the_process_settles():
    inputs = torch.full((200, 1), 2.0).double()
    settled = truth().filter(torch.full((200, 4), torch.nan), inputs=inputs)
    system = truth(start="stationary").system(inputs)
    assert_close((system.initial_mean, system.initial_cov), (settled.mean[-1], settled.cov[-1]))


def test_a_diffuse_start_is_the_limit_of_a_wide_one(data):
    wide = truth()
    wide.initial_cov = 1e7
    assert_close(truth(start="diffuse")(*data), wide(*data) + np.log(1e7), atol=1e-4, rtol=0)


def test_the_square_root_form_gives_the_same_likelihood(data):
    assert_close(truth(square_root=True)(*data), truth()(*data))


@pytest.mark.parametrize("options", [{"stable": True}, {"start": "stationary", "stable": False}])
def test_explosive_data_leaves_the_dynamics_stable(options):
    y = 1.08 ** torch.arange(60.0) + torch.randn(60, generator=torch.Generator().manual_seed(0))
    model = LinearGaussianSSM(1, 1, **options).double()
    assert np.diff(torchssm.fit(model, y, max_iter=3, seed=0).history).min() > -1e-9
    assert 0.9 < model.transition.item() < 1


class NoSquares(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        if isinstance(out, torch.Tensor) and out.shape.count(301) > 1:
            assert 0 in out.stride(), function
        return out


@pytest.mark.parametrize("structure", ["diagonal", "spherical"])
def test_many_series_form_no_square_matrix(structure):
    torch.manual_seed(0)
    y = torch.randn(30, 2).cumsum(0) @ torch.randn(2, 301) + torch.randn(30, 301)
    y[4, :100] = torch.nan
    with NoSquares():
        model = LinearGaussianSSM(2, 301, observation_covariance=structure)
        torchssm.fit(model, y, max_iter=2, seed=0)
        assert model.system().observation_cov.variances.mean().item() == pytest.approx(1, abs=0.2)
        model.observation_cov = F.Diagonal(torch.full((301,), 4.0))
    assert_close(model.observation_cov, 4 * torch.eye(301))


def test_a_constant_column_harms_neither_adam_nor_em(data):
    y = data[0][:8].clone()
    y[..., 1] = y[..., 1] * 0 + 5.3
    em = torchssm.fit(LinearGaussianSSM(2, 4), y, max_iter=20, seed=0)
    adam = torchssm.fit(LinearGaussianSSM(2, 4), y, method="adam", max_iter=50, seed=0)
    assert np.diff(em.history).min() > -1e-6
    assert adam.log_likelihood == pytest.approx(em.log_likelihood, abs=10)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: LinearGaussianSSM(1, 1, start="exact"), "start must be"),
        (lambda: LinearGaussianSSM(2, 2, observation_rank=1), "needs observation_covariance"),
        (lambda: LinearGaussianSSM(2, 2, transition_covariance="low_rank"), "transition_rank"),
        (lambda: setattr(truth(stable=True), "transition", np.eye(2)), "must be stable"),
        (lambda: truth(stable=True).freeze("transition", where=CORNER), "one by one"),
        (lambda: truth().freeze("observation", where=CORNER), "boolean mask"),
        (lambda: truth().set_prior("transition_cov", InverseGamma(1.0, 1.0)), "InverseWishart"),
        (lambda: truth(start="diffuse").system(), "finite start"),
        (lambda: LinearGaussianSSM(1, 1, start="diffuse").initialize([1.0, 2.0]), "without bound"),
    ],
)
def test_errors_name_the_cause(act, message):
    with pytest.raises((ValueError, TypeError), match=message):
        act()
