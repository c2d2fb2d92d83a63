"""The ways in which a user may write three distributions."""

import numpy as np
import pytest
import torch
from torch import distributions as D
from torch import nn
from torch.testing import assert_close

from torchssm import ParticleFilter, StateSpaceModel
from torchssm.models._nonlinear.law import Law
from torchssm.parameters import Positive

NAN = torch.nan


def engine(emission=lambda x: D.Normal(x, 1.0), dynamics=lambda x: D.Normal(0.9 * x, 0.5), n=1):
    return ParticleFilter(
        StateSpaceModel(
            lambda: D.Normal(torch.zeros(n) if n > 1 else 0.0, 1.0), dynamics, emission
        ),
        20,
    )


def test_a_bare_model_names_an_engine():
    model = engine().model
    with pytest.raises(NotImplementedError, match="ParticleFilter"):
        model(torch.zeros(3))
    for verb in ("filter", "smooth", "sample", "step", "forecast"):
        with pytest.raises(AttributeError, match="ParticleFilter"):
            getattr(model, verb)(3)


@pytest.mark.parametrize(
    "make",
    [
        lambda mean: D.Normal(mean, 2.0),
        lambda mean: D.Independent(D.Normal(mean, 2.0), 1),
        lambda mean: D.MultivariateNormal(mean, 4 * torch.eye(2)),
        lambda mean: D.LowRankMultivariateNormal(mean, torch.zeros(2, 1), torch.full((2,), 4.0)),
    ],
)
@pytest.mark.parametrize("shape", [(2,), (3, 1, 2), (3, 4, 2)])
def test_laws_agree_however_they_are_written(make, shape):
    mean = torch.linspace(-1, 1, np.prod(shape)).view(shape)
    law, y = Law(make(mean), (3, 4)), torch.tensor([[[0.3, 1.0]], [[NAN, -1.0]], [[NAN, NAN]]])
    terms = D.Normal(mean, 2.0, validate_args=False).log_prob(y)
    assert_close(law.log_prob_observed(y), terms.nansum(-1).expand(3, 4))
    assert law.draw().unique().shape == (24,)


@pytest.mark.parametrize("family", [D.Poisson, D.Exponential, lambda rate: D.Gamma(2.0, rate)])
def test_gaps_are_skipped_with_finite_gradients(family):
    rate = torch.tensor([1.5, 0.5], requires_grad=True)
    y = torch.tensor([[2.0, NAN], [NAN, NAN], [1.0, 3.0]])
    result = engine(lambda x: family(rate))(y)
    expected = family(rate).log_prob(y.nan_to_num(1.0))[~y.isnan()].sum()
    assert_close(result, expected)
    assert_close(torch.autograd.grad(result, rate), torch.autograd.grad(expected, rate))


def test_a_joint_law_without_marginals_takes_only_whole_gaps():
    shares = engine(lambda x: D.Dirichlet(x.exp()), n=3)
    y = torch.full((2, 2, 3), 1 / 3)
    y[0, 1] = NAN
    assert shares(y, seed=0).isfinite().all()
    y[1, 0, 2] = NAN
    with pytest.raises(ValueError, match="Dirichlet, which has no marginals"):
        shares(y)


def test_values_outside_a_moving_support_have_no_density():
    law = Law(D.Pareto(torch.tensor([1.0, 3.0]).view(1, 2, 1), 2.0), (1, 2))
    assert_close(law.log_prob(torch.full((1, 1, 1), 2.0)).exp(), torch.tensor([[0.25, 0.0]]))


def test_mixtures_serve_as_dynamics_and_as_emissions():
    def mixture(components):
        return D.MixtureSameFamily(D.Categorical(torch.ones(2)), components)

    scales = torch.tensor([1.0, 3.0])
    model = engine(
        lambda x: mixture(D.Exponential(x[..., None].sigmoid() * scales)),
        lambda x: mixture(D.Normal(x[..., None], scales)),
    )
    assert model(model.sample(5, seed=0).y, seed=0).isfinite()
    with pytest.raises(ValueError, match="support"):
        model(torch.tensor([1.0, -2.5]))


def test_symbols_and_counts():
    counts = engine(lambda x: D.Poisson(x.exp()))
    assert counts.sample(4).y.dtype == torch.int64
    assert counts(torch.tensor([1, -1, 2]), seed=0) == counts(torch.tensor([1, NAN, 2]), seed=0)
    with pytest.raises(ValueError, match=r"support.*step 1"):
        counts(torch.tensor([1.0, 0.5]))
    symbols = engine(lambda x: D.Categorical(logits=x + torch.tensor([0.0, 0.0, 9.0])), n=3)
    assert symbols.impute(torch.tensor([2, -1, 2]), seed=0).flatten().tolist() == [2, 2, 2]
    with pytest.raises(ValueError, match="support"):
        symbols(torch.tensor([0, 3]))


def test_callables_get_only_what_they_name():
    seen = []

    class Emission(nn.Module):
        def forward(self, x, time, dt, inputs=None):
            seen.append((time[0, 0].item(), dt[0, 0].item(), getattr(inputs, "shape", None)))
            return D.Normal(x, 1.0)

    model = engine(Emission())
    _, state = model.advance(torch.zeros(3))
    model.step(0.0, state)
    assert seen[-1] == (3.0, 1.0, None)
    model(torch.zeros(2), inputs=torch.zeros(2, 4), times=torch.tensor([1.0, 3.5]))
    assert seen[-1] == (3.5, 2.5, (1, 20, 4))
    with pytest.raises(ValueError, match="dynamics takes inputs"):
        engine(dynamics=lambda x, inputs: D.Normal(x + inputs, 1.0))(torch.zeros(3))
    with pytest.raises(TypeError, match=r"dynamics needs an argument 't'.*`time`"):
        engine(dynamics=lambda x, t: D.Normal(x + t, 1.0))(torch.zeros(3))


def test_dtype_follows_parameters_then_named_tensors_then_data():
    y = np.zeros((4, 1))
    assert engine()(y).dtype == engine().forecast(y, 2).mean.dtype == torch.float64
    assert engine()(y.astype("float32")).dtype == torch.float32
    single, double, layer = torch.ones(1, 1), torch.ones(1, 1).double(), nn.Linear(1, 1)
    assert engine(lambda x: D.Normal(x @ single, 1.0))(y).dtype == torch.float32
    assert engine(lambda x: D.Normal(layer(x), 1.0))(y).dtype == torch.float32
    assert engine(lambda x: D.Normal(x @ double, 1.0))(torch.zeros(4)).dtype == torch.float64
    assert engine(lambda x: D.Normal(x @ double, 1.0)).sample(3).y.dtype == torch.float64


def test_constrained_values_are_computed_once_a_run_and_never_go_stale():
    class Model(StateSpaceModel):
        def __init__(self):
            super().__init__(lambda: D.Normal(0.0, 1.0), lambda x: D.Normal(x, 1.0))
            self._scale = Positive(1.0)

        def emission(self, x):
            return D.Normal(0.0, self.scale)

    model, calls, y = Model(), [], torch.zeros(50)
    model.constrained("scale").register_forward_hook(lambda *_: calls.append(1))
    ParticleFilter(model, 5)(y)
    assert len(calls) <= 2
    model.scale = 3.0
    assert_close(ParticleFilter(model, 5)(y), D.Normal(0.0, 3.0).log_prob(y).sum())


@pytest.mark.parametrize(
    ("pieces", "message"),
    [
        ({"dynamics": lambda x: x}, "dynamics must return a torch.distributions"),
        ({"dynamics": lambda x: D.Normal(x.repeat(1, 1, 2), 1.0)}, "keep the state's size"),
        ({"dynamics": lambda x: D.Normal(x[..., None], 1.0)}, "over the last axis"),
        ({"emission": lambda x: D.Normal(x, 1.0), "n": 2}, r"y must have shape \(\*batch, T, 2\)"),
        ({"emission": D.Normal(0.0, 1.0)}, "emission must be a module or a function"),
    ],
)
def test_mistakes_are_named(pieces, message):
    with pytest.raises((TypeError, ValueError), match=message):
        engine(**pieces)(torch.zeros(3))
