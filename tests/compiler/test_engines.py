"""Compiled engines equal eager ones, in values and gradients, on messy data."""

from functools import partial

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import distributions as D
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

import torchssm
from tests.compiler.tools import Pendulum, assert_compiled_equals_eager, messy
from tests.models.families import all_families
from torchssm import StateSpaceModel, filters, models
from torchssm.compiler import explain

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
slow = partial(pytest.param, marks=pytest.mark.slow)
ENGINES = {
    "extended": filters.ExtendedKalmanFilter,
    "iterated": partial(filters.ExtendedKalmanFilter, iterations=2, state_angles=[0]),
    "unscented": filters.UnscentedKalmanFilter,
    "laplace": filters.LaplaceFilter,
    "assumed-density": partial(filters.AssumedDensityFilter, num_points=6),
    "gaussian-sum": partial(
        filters.GaussianSumFilter, num_components=2, split=(2, 1), resplit=True
    ),
}


@pytest.mark.parametrize(
    ("name", "verb"),
    [
        *(("extended", verb) for verb in ("forward", "filter", "smooth", "impute")),
        *(("iterated", "smooth"), ("unscented", "smooth")),
        *(slow(name, "smooth") for name in ("laplace", "assumed-density")),
        slow("gaussian-sum", "filter"),
    ],
)
def test_gaussian_filters(name, verb):
    assert_compiled_equals_eager(ENGINES[name](Pendulum().double()), verb, messy(), 1e-7)


def test_float32():
    data = messy(dtype=torch.float32)
    assert_compiled_equals_eager(ENGINES["unscented"](Pendulum()), "smooth", data, 1e-4)


@pytest.mark.parametrize(
    ("options", "verb"),
    [
        ({}, "forward"),
        ({"inference": "imm"}, "filter"),
        slow({"num_components": 2}, "smooth"),
        slow({"inference": "imm"}, "smooth"),
        slow({"num_components": 2}, "decode"),
    ],
    ids=str,
)
def test_switching(options, verb):
    torch.manual_seed(0)
    model, data = torchssm.SwitchingLDS(2, 2, 2, input_dim=1, **options).double(), messy()
    labels = torch.full((3, 7), -1).index_fill(1, torch.tensor([3]), 1)
    assert_compiled_equals_eager(model, verb, data | {"times": None, "labels": labels})


@pytest.mark.parametrize("name", ["extended", slow("gaussian-sum")])
def test_a_stream_of_steps_equals_the_batch(name):
    fast, y = torchssm.compile(ENGINES[name](Pendulum().double())), messy()["y"].detach()
    state, means = None, []
    for value in y.unbind(1):
        result, state = fast.step(value, state)
        means.append(result.mean)
        assert explain(fast).startswith("compiled")
    assert_close(torch.stack(means, 1), ENGINES[name](fast.model).filter(y).mean)


def test_gradients_pass_through_a_carried_state():
    engine, y = ENGINES["extended"](Pendulum().double()), messy()["y"]
    fast = torchssm.compile(engine)
    first, state = fast.advance(y[:, :3])
    pieces = first.log_likelihood + fast(y[:, 3:], state=state)
    sources = [y, *engine.parameters()]
    assert_close(*(torch.autograd.grad(x.sum(), sources) for x in (pieces, engine(y))))


@pytest.mark.parametrize("size", [1, 8, 9, 70])
def test_any_number_of_sequences(size):
    assert_compiled_equals_eager(
        ENGINES["extended"](Pendulum().double()), "forward", messy(size, 4)
    )


def test_threads_change_nothing():
    fast, data = torchssm.compile(ENGINES["extended"](Pendulum().double())), messy(40, 400)
    before, results = torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            total = fast(**data)
            results.append((total, *torch.autograd.grad(total.sum(), list(fast.parameters()))))
    finally:
        torch.set_num_threads(before)
    assert_close(*results, rtol=0, atol=0)


def test_second_derivatives_equal_the_eager_ones():
    engine, data = ENGINES["extended"](Pendulum().double()), messy()

    def curvature(model):
        sources = list(model.parameters())
        slopes = torch.autograd.grad(model(**data).sum(), sources, create_graph=True)
        return torch.autograd.grad(slopes[0] + 2 * slopes[1], sources)

    assert_close(curvature(torchssm.compile(engine)), curvature(engine))


def test_second_derivatives_belong_to_the_call_though_the_model_moves_on():
    held = {"noise": 0.5}
    model = StateSpaceModel(
        lambda: D.Normal(torch.zeros(1).double(), 1.0),
        lambda x: D.Normal(held["rate"] * x.sin(), 0.3),
        lambda x: D.Normal(x, held["noise"]),
    )
    engine, y = ENGINES["extended"](model), torch.linspace(0, 1, 5).double()[:, None]

    def curvature(model, **changes):
        rate = held["rate"] = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
        total = model(y)
        held.update(changes, rate=2 * rate.detach().requires_grad_())
        return torch.autograd.grad(torch.autograd.grad(total, rate, create_graph=True), rate)

    fast = torchssm.compile(engine)
    assert_close(curvature(fast), curvature(engine))
    with pytest.raises(RuntimeError, match="have changed since the call"):
        curvature(fast, noise=0.7)


EMISSIONS = {
    "normal": lambda x: D.Independent(D.Normal(x, 0.5), 1),
    "joint normal": lambda x: D.MultivariateNormal(x, torch.tensor([[1, 0.3], [0.3, 1]]).to(x)),
    "low rank": lambda x: D.LowRankMultivariateNormal(x, x[..., None], torch.ones_like(x)),
    "student": lambda x: D.StudentT(3 + x.exp(), x),
    "laplace": lambda x: D.Laplace(x, 0.5),
    "cauchy": lambda x: D.Cauchy(x, 0.5),
    "log-normal": lambda x: D.LogNormal(x, 0.5),
    "gamma": lambda x: D.Gamma(2 + x.exp(), 1.0),
    "beta": lambda x: D.Beta(1 + x.exp(), 2.0),
    "exponential": lambda x: D.Exponential(x.exp()),
    "uniform": lambda x: D.Uniform(x - 30, x + 30),
    "von mises": lambda x: D.VonMises(x, 2.0),
    "poisson": lambda x: D.Poisson(x.exp()),
    "bernoulli": lambda x: D.Bernoulli(logits=x),
    "binomial": lambda x: D.Binomial(5, logits=x),
    "negative binomial": lambda x: D.NegativeBinomial(3.0, logits=x - 1),
    "categorical": lambda x: D.Categorical(logits=x),
    "mixture": lambda x: D.MixtureSameFamily(D.Categorical(logits=x), D.Normal(x, 1.0)),
}
DYNAMICS = {
    "joint normal": EMISSIONS["joint normal"],
    "student": lambda x: D.StudentT(5.0, x, 0.3),
    "laplace": EMISSIONS["laplace"],
    "uniform": lambda x: D.Uniform(x - 1, x + 1),
    "deterministic": lambda x: models.Deterministic(x.tanh()),
    "dropout": lambda x: D.Normal(F.dropout(x, 0.3), 0.3),
    "bernoulli": EMISSIONS["bernoulli"],
}


class Scaled(StateSpaceModel):
    def __init__(self, dynamics, emission):
        super().__init__()
        self.scale, self.laws = nn.Parameter(torch.tensor(0.7).double()), (dynamics, emission)

    def initial(self):
        return D.Normal(self.scale.new_zeros(2), 0.5)

    def dynamics(self, x):
        return self.laws[0](self.scale * x)

    def emission(self, x):
        return self.laws[1](self.scale * x)


@pytest.mark.parametrize(
    ("dynamics", "emission"),
    [*(("joint normal", x) for x in EMISSIONS), *((x, "normal") for x in DYNAMICS)],
)
def test_distributions(dynamics, emission):
    engine = filters.ParticleFilter(Scaled(DYNAMICS[dynamics], EMISSIONS[emission]), 10)
    y = engine.sample(4, num_samples=2, seed=0).y.detach().double()
    y[0, 1] = torch.nan
    assert_compiled_equals_eager(engine, "forward", {"y": y})


UNARY = [torch.sin, torch.tanh, torch.sigmoid, F.softplus, F.silu, torch.abs, torch.atan, torch.cos]
BINARY = [
    *(torch.add, torch.sub, torch.mul, torch.logaddexp),
    *(lambda a, b: a / (1 + b * b), lambda a, b: a.where(b > 0.1, b * b)),
]
MIXING = [
    lambda x, w: x @ w,
    lambda x, w: x.flip(-1) * w[0],
    lambda x, w: x.softmax(-1) + x[..., :1],
    lambda x, w: F.layer_norm(x, (3,), w[0], w[1], eps=0.1),
    lambda x, w: torch.linalg.solve(w @ w.T + torch.eye(3), x[..., None])[..., 0],
]
EXPRESSIONS = st.recursive(
    st.just(lambda x, w: x),
    lambda inner: st.one_of(
        st.builds(lambda f, g: lambda x, w: f(g(x, w)), st.sampled_from(UNARY), inner),
        st.builds(lambda f, g: lambda x, w: f(g(x, w), w), st.sampled_from(MIXING), inner),
        st.builds(
            lambda f, g, h: lambda x, w: f(g(x, w), h(x, w)), st.sampled_from(BINARY), inner, inner
        ),
    ),
    max_leaves=4,
)
PROPERTY_ENGINES = [
    ENGINES["extended"],
    ENGINES["unscented"],
    partial(filters.ParticleFilter, num_particles=9),
]


@pytest.mark.slow
@settings(max_examples=20, deadline=None, derandomize=True, phases=[Phase.generate])
@given(EXPRESSIONS, EXPRESSIONS, st.sampled_from(PROPERTY_ENGINES), st.integers(0, 99))
def test_random_models(moved, seen, make, seed):
    torch.manual_seed(seed)
    weights = (0.6 * torch.randn(2, 3, 3, dtype=torch.float64)).requires_grad_()
    model = StateSpaceModel(
        lambda: D.Normal(weights[0, 0], 0.5),
        lambda x: D.Normal(0.5 * x + moved(x, weights[0]).tanh(), 0.2 + x.sigmoid()),
        lambda x: D.Normal(seen(x, weights[1])[..., :2], 0.7),
    )
    data = messy(3, 5) | {"inputs": None}
    assert_compiled_equals_eager(make(model), "filter", data, 1e-7, also=[weights])


def bundled():
    made = ((family, family.new()) for family in all_families())
    return [family for family, model in made if model.is_compilable]


@pytest.mark.slow
@pytest.mark.parametrize("family", bundled(), ids=lambda family: family.name)
def test_every_family_compiles(family):
    model = family.model()
    if hasattr(model, "num_particles"):
        model.num_particles = 12
    y, conditions = family.simulate(model, 2, 4)
    assert_compiled_equals_eager(model, "forward", {"y": y, "lengths": [4, 2], **conditions})
