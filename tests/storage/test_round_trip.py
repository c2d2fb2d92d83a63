"""A loaded model is the whole model, whatever was done to it after it was built."""

import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf
from torch import distributions as D
from torch import nn
from torch.testing import assert_close

import torchssm
from tests.storage.write_samples import customised
from torchssm import HMM, LinearGaussianSSM, ParticleFilter, StateSpaceModel, emissions, transitions
from torchssm import parameters as P
from torchssm.models import StochasticVolatility
from torchssm.models import structural as s
from torchssm.parameters._part import count_free

Y = torch.randn(2, 20, 4, generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("saved") / "model.safetensors"


@pytest.fixture
def reloaded(path):
    def reload(model, instance=None):
        torchssm.save(model, path)
        loaded = torchssm.load(path, instance)
        assert repr(loaded) == repr(model)
        assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
        return loaded

    return reload


@pytest.mark.parametrize("supplied", [False, True])
def test_fitting_carries_on_as_if_never_saved(reloaded, supplied):
    y = 1000 + 50 * Y
    model = customised().double().initialize(y, seed=0)
    plain = HMM(emissions.Product([emissions.Gaussian(2, 2), emissions.Gaussian(2, 2)]))
    loaded = reloaded(model, plain if supplied else None)
    assert (loaded is plain) == supplied
    assert loaded.constrained("emission.parts.0.cov") is loaded.constrained("emission.parts.1.cov")
    assert (loaded.backend, count_free(loaded)) == ("torch", count_free(model))
    histories = [torchssm.fit(m, y, method="adam", max_iter=3).history for m in (model, loaded)]
    assert histories[0] == histories[1]
    assert loaded.transitions.matrix[1, 0] == 0
    reloaded(copy.deepcopy(loaded))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_dtype_mode_and_random_state(reloaded, dtype):
    model = HMM(emissions.Gaussian(2, 1)).to(dtype).eval()
    before = torch.get_rng_state()
    loaded = reloaded(model)
    assert loaded.emission.mean.dtype == dtype
    assert not any(module.training for module in loaded.modules())
    assert not loaded.constrained("emission.mean").is_set
    assert torch.equal(before, torch.get_rng_state())


def test_from_parameters_keeps_its_rank(reloaded):
    eye = np.eye(2)
    model = LinearGaussianSSM.from_parameters(
        initial_mean=np.zeros(2),
        initial_cov=eye,
        transition=0.5 * eye,
        transition_cov=np.ones((2, 2)),
        observation=eye,
        observation_cov=eye,
    )
    loaded = reloaded(model)
    assert torch.equal(loaded(Y[..., :2]), model(Y[..., :2]))
    assert loaded.constrained("transition_cov").num_free == 2


def test_sums_keep_their_names_and_order(reloaded):
    model = s.Structural(weekly=s.Seasonal(7)) + s.Level() + s.Level(stochastic=False)
    loaded = reloaded(model.initialize(Y[..., :1]))
    assert loaded.state_slices == model.state_slices
    assert torch.equal(loaded(Y[..., :1]), model(Y[..., :1]))


def test_replaced_parts_and_parameters(reloaded):
    model = HMM(emissions.Gaussian(2, 4, "diagonal"), transitions.Sticky(2))
    model.emission = emissions.Gaussian(2, 4, "low_rank", rank=1)
    model.emission.cov = emissions.Gaussian(2, 4, "low_rank", rank=2).constrained("cov")
    model.emission.mean = P.Interval(torch.zeros(2, 4), -3.0, 3.0)
    model.transitions = transitions.Dense(2)
    model.gain, model.offset = nn.Parameter(torch.ones(2)), P.Positive(2.0)
    assert torch.equal(reloaded(model)(Y), model(Y))


def test_a_shared_intercept_follows_its_own_slopes(reloaded):
    model = HMM(emissions.Product([emissions.Autoregressive(2, 2, 1) for _ in range(2)]))
    model.initialize(Y + 5, seed=0).tie("emission.parts.1.intercept", "emission.parts.0.intercept")
    assert torch.equal(reloaded(model)(Y), model(Y))


def test_options_changed_later(reloaded):
    factorial = torchssm.FactorialHMM([2, 2], 1)
    factorial.inference = "mean_field"
    assert reloaded(factorial).inference == "mean_field"
    engine = ParticleFilter(StochasticVolatility(), 10)
    engine.num_particles, engine.resampler = 30, "residual"
    assert torch.equal(reloaded(engine)(Y[..., :1], seed=0), engine(Y[..., :1], seed=0))


def test_arguments_are_kept_as_they_were_given(reloaded):
    mask, hidden = np.array([[1, 1], [0, 1]]), OmegaConf.create([3])
    model = HMM(emissions.Neural(np.int64(2), 1, order=1, hidden=hidden), transitions.Masked(mask))
    mask[:], hidden[0] = 0, 5
    classifier = torchssm.SequenceClassifier(copy.deepcopy(model) for _ in range(2))
    assert torch.equal(reloaded(classifier)(Y[..., :1]), classifier(Y[..., :1]))


def test_a_buffer_that_grows_with_the_data(reloaded):
    model = HMM(emissions.Hybrid(2, 4, hidden=[2]))
    model.emission._frames = Y[0]
    assert torch.equal(reloaded(model)(Y), model(Y))


ONES = torch.ones(2)
PRIORS = [
    D.Beta(2 * ONES, 3.0),
    D.Gamma(2.0, ONES),
    D.InverseGamma(2.0, ONES),
    D.LogNormal(0.0, ONES),
    D.HalfCauchy(ONES),
    D.StudentT(3.0),
    D.Uniform(0.0, 2.0, validate_args=False),
    D.MultivariateNormal(ONES, precision_matrix=torch.eye(2) + 0.5),
    D.MixtureSameFamily(D.Categorical(torch.tensor([0.2, 0.8])), D.Normal(ONES.cumsum(0), 1.0)),
    D.TransformedDistribution(D.Normal(0.0, 1.0), [D.AffineTransform(1.0, 2.0), D.ExpTransform()]),
]


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
def test_priors(reloaded, prior):
    model = StochasticVolatility(2).set_prior("sigma", prior).double()
    assert_close(reloaded(model).log_prior(), model.log_prior())


TEXT = st.sampled_from(["", "a", "a.b", "température", '"\n', "\ud800"])
KEYS = TEXT | st.integers() | st.sampled_from(["$tensor", "$module"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXT,
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(KEYS, inner),
    max_leaves=6,
)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.dictionaries(KEYS, VALUES, max_size=3))
def test_metadata(path, metadata):
    model = HMM(emissions.Poisson(1, 1))
    model.metadata = {**metadata, "score": math.nan}
    torchssm.save(model, path)
    loaded = torchssm.load(path).metadata
    assert math.isnan(loaded.pop("score"))
    assert loaded == metadata


class Drift(nn.Module):
    def __init__(self, width=3):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
        self.scale, self.squash, self.calls = 1.0, torch.tanh, 0

    def forward(self, x):
        return D.Normal(self.squash(self.network(x)), self.scale)

    def get_extra_state(self):
        return torch.tensor(self.calls)

    def set_extra_state(self, state):
        self.calls = int(state)


def own_model(width=3):
    gain = nn.Parameter(torch.randn(1))
    process = StateSpaceModel(
        lambda: D.Normal(torch.zeros(1), 1.0), Drift(width), lambda x: D.Normal(gain * x, 1.0)
    )
    process.gain = gain
    return ParticleFilter(process, 20)


def test_own_code_loads_into_an_instance(reloaded, path):
    model, instance = own_model(), own_model()
    model.model.dynamics.scale, model.model.dynamics.calls = 0.5, 7
    model.freeze("model.dynamics.network.0")
    assert reloaded(model, instance) is instance
    assert torch.equal(instance(Y[..., :1], seed=0), model(Y[..., :1], seed=0))
    assert count_free(instance) == count_free(model)
    with pytest.raises(ValueError, match=r"needs your own code.*load\(path, model\)"):
        torchssm.load(path)


def test_own_prior_stays_with_the_instance(reloaded, path):
    class Flat(D.Normal):
        pass

    model, instance = (StochasticVolatility().set_prior("mu", Flat(0.0, 9.0)) for _ in range(2))
    assert reloaded(model, instance).log_prior() == model.log_prior()
    with pytest.raises(ValueError, match=r"model.mu.prior needs your own code \(Flat\)"):
        torchssm.load(path, StochasticVolatility())


def test_ties_of_the_instance_give_way_to_the_file(reloaded):
    model, instance = LinearGaussianSSM(2, 2), LinearGaussianSSM(2, 2)
    model.initial_cov = 3.0
    reloaded(model, instance.tie("transition_cov", "initial_cov"))
    assert count_free(instance) == count_free(model)


def product(columns):
    return HMM(emissions.Product([emissions.Gaussian(2, 1), emissions.Poisson(2, 1)], columns))


@pytest.mark.parametrize(
    ("saved", "supplied", "message"),
    [
        (own_model, lambda: own_model(4), r"network.0.weight is \(3, 1\) in the file and \(4, 1\)"),
        (own_model, lambda: LinearGaussianSSM(1, 1), "filters.ParticleFilter in the file"),
        (lambda: LinearGaussianSSM(1, 2), lambda: LinearGaussianSSM(2, 2), "shape of"),
        (lambda: product([[0], [1]]), lambda: product([[1], [0]]), "emission.columns"),
        (lambda: nn.Sequential(nn.Tanh()), lambda: nn.Sequential(nn.ReLU()), "Tanh in the file"),
        (lambda: nn.Linear(1, 1), lambda: nn.Linear(1, 1, bias=False), "what model holds"),
    ],
)
def test_an_instance_that_does_not_fit_is_left_alone(path, saved, supplied, message):
    torchssm.save(saved().double(), path)
    instance = supplied()
    before = copy.deepcopy(instance.state_dict())
    with pytest.raises(ValueError, match=message):
        torchssm.load(path, instance)
    assert_close(instance.state_dict(), before, rtol=0, atol=0)


def test_saving_warns_of_weights_that_the_model_does_not_own(path):
    model = own_model()
    del model.model.gain
    with pytest.warns(UserWarning, match="were not saved"):
        torchssm.save(model, path)
