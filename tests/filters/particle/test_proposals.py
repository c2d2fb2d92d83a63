import itertools
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import (
    Bernoulli,
    Categorical,
    Gamma,
    Independent,
    MultivariateNormal,
    Normal,
    OneHotCategorical,
    Poisson,
    StudentT,
)

from torchssm import ParticleFilter, StateSpaceModel
from torchssm import functional as F
from torchssm.data import simulate_oscillator
from torchssm.filters import NeuralProposal, OptimalProposal
from torchssm.models import Oscillator
from torchssm.models._nonlinear.state_space import Moment

NAN = torch.nan


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def covariance(size):
    root = randn(size, size)
    return root @ root.T / size + 0.2 * torch.eye(size)


def moment(size, inputs=None):
    return Moment(torch.ones(size).double(), torch.ones(size).double(), inputs)


def linear_model(sharpness=1.0):
    torch.manual_seed(0)
    start, a, q, c, r = randn(2), 0.5 * randn(2, 2), covariance(2), randn(3, 2), covariance(3)
    model = StateSpaceModel(
        lambda: MultivariateNormal(start, q),
        lambda x: MultivariateNormal(x @ a.T, q),
        lambda x: MultivariateNormal(x @ c.T, r / sharpness),
    )
    y = ParticleFilter(model).sample(8, seed=1).y
    y[0, 1], y[3], y[5, :2] = NAN, NAN, NAN
    return model, y, F.LinearGaussian(start, q, a, q, c, r / sharpness)


def log_weights(model, previous, y, now):
    prior = model.dynamics_law(previous, now)
    law = OptimalProposal().propose(model, prior, previous, y, now)
    x = law.draw()
    return prior.log_prob(x) + model.emission_law(x, now).log_prob_observed(y) - law.log_prob(x)


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 3), st.integers(1, 3), st.booleans(), st.booleans(), st.integers(0, 999))
def test_optimal_weights_are_the_predictive_density_whatever_is_drawn(n, d, joint, varying, seed):
    torch.manual_seed(seed)
    c, r, q = randn(d, n), covariance(d), covariance(n)

    def dynamics(x):
        if varying:
            return Independent(Normal(x.sin(), 0.2 + x.square()), 1)
        return MultivariateNormal(x.sin(), q)

    def emission(x, inputs):
        mean = inputs * (x @ c.T) + 3
        return MultivariateNormal(mean, r) if joint else Normal(mean, r.diagonal().sqrt())

    model = StateSpaceModel(lambda: None, dynamics, emission)
    previous, now = randn(4, 5, n), moment(4, randn(4, 1))
    y = randn(4, 1, d).where(torch.rand(4, 1, d) < 0.7, NAN)
    expected = torch.zeros(4, 5).double()
    for b, i in itertools.product(range(4), range(5)):
        x, seen, slopes = previous[b, i], ~y[b, 0].isnan(), now.inputs[b] * c
        cov = slopes @ ((0.2 + x.square()).square().diag() if varying else q) @ slopes.T
        cov, mean = cov + (r if joint else r.diagonal().diag()), slopes @ x.sin() + 3
        if seen.any():
            expected[b, i] = MultivariateNormal(mean[seen], cov[seen][:, seen]).log_prob(
                y[b, 0, seen]
            )
    torch.testing.assert_close(log_weights(model, previous, y, now), expected)
    torch.testing.assert_close(OptimalProposal().look_ahead(model, previous, y, now), expected)


@pytest.mark.filterwarnings("ignore:The effective sample size")
@pytest.mark.parametrize("auxiliary", [False, True])
def test_optimal_proposal_is_unbiased_and_varies_less(auxiliary):
    model, y, system = linear_model(sharpness=10)
    exact, copies = F.kalman_log_likelihood(y, system, backend="torch"), y.expand(400, -1, -1)
    engine = ParticleFilter(model, 32, proposal=OptimalProposal(), auxiliary=auxiliary)
    guided, blind = engine(copies, seed=0), ParticleFilter(model, 32)(copies, seed=0)
    ratios = (guided - exact).exp()
    assert (ratios.mean() - 1).abs() < 4 * ratios.std() / 20
    assert guided.var() < blind.var() / 10


def test_fully_adapted_filter_has_equal_weights():
    model, y, _ = linear_model()
    engine = ParticleFilter(model, 16, proposal=OptimalProposal(), auxiliary=True, ess_threshold=1)
    torch.testing.assert_close(engine.filter(y, seed=0).ess, torch.full((8,), 16.0).double())


def test_optimal_proposal_has_the_gradient_of_its_estimate():
    y = torch.tensor([[0.3, NAN], [1.0, -0.5], [NAN, NAN], [0.2, 0.1]]).double()

    def estimate(theta):
        model = StateSpaceModel(
            lambda: Normal(theta[:2], 1.0),
            lambda x: Normal(x.flip(-1).sin(), theta[2]),
            lambda x: Normal(theta[3] * x.cumsum(-1), theta[4]),
        )
        return ParticleFilter(model, 4, proposal=OptimalProposal(), ess_threshold=0)(y, seed=0)

    theta = torch.tensor([0.1, -0.2, 0.7, 1.3, 0.4]).double().requires_grad_()
    assert torch.autograd.gradcheck(estimate, theta)


def test_optimal_proposal_takes_a_sharp_sensor_in_float32():
    model = StateSpaceModel(
        lambda: Normal(torch.zeros(2), 1.0),
        lambda x: Normal(x, 1.0),
        lambda x: Normal(x.sum(-1, keepdim=True), 1e-4),
    )
    estimate = ParticleFilter(model, 100, proposal=OptimalProposal())(torch.ones(1, 1), seed=0)
    assert abs(estimate - Normal(0.0, 2**0.5).log_prob(torch.tensor(1.0))) < 1e-2


TABLE = torch.tensor([[0.0, -1.0, -torch.inf], [-2.0, 0.0, 1.0], [0.5, -torch.inf, 0.0]]).double()
LEVELS = torch.tensor([-1.0, 0.5, 2.0]).double()
DISCRETE = {
    "symbol": (
        torch.arange(3)[:, None],
        lambda x: Categorical(logits=TABLE[x]),
        lambda x: Normal(LEVELS[x], 0.7),
    ),
    "symbol without an axis": (
        torch.arange(3)[:, None],
        lambda x: Categorical(logits=TABLE[x[..., 0]]),
        lambda x: Poisson(LEVELS[x].exp()),
    ),
    "one-hot": (
        torch.eye(3).double(),
        lambda x: OneHotCategorical(x @ TABLE.softmax(1)),
        lambda x: Normal(x @ LEVELS[:, None], 0.7),
    ),
    "bits": (
        torch.tensor([[0.0, 0], [0, 1], [1, 0], [1, 1]]).double(),
        lambda x: Bernoulli(0.2 + 0.5 * x.flip(-1)),
        lambda x: Normal(x @ LEVELS[:2, None], 0.7),
    ),
}


@pytest.mark.parametrize("kind", DISCRETE)
def test_discrete_states_match_an_hmm(kind):
    states, dynamics, emission = DISCRETE[kind]
    model = StateSpaceModel(lambda: dynamics(states[None, :1]), dynamics, emission)
    if kind == "symbol without an axis":
        model.initial = lambda: Categorical(logits=TABLE[0])
    y, now, everyone = torch.tensor([1.0, 0, NAN, 2, 2, 0]).double(), moment(1), states[None]
    law = model.dynamics_law(everyone, now)
    moves = torch.stack([law.log_prob(state[None, None])[0] for state in states], dim=1)
    fits = torch.cat(
        [model.emission_law(everyone, now).log_prob_observed(v.view(1, 1, 1)) for v in y]
    )
    expected = (moves + fits[0]).logsumexp(1)[None]
    torch.testing.assert_close(log_weights(model, everyone, y[0].view(1, 1, 1), now), expected)
    exact = F.hmm_log_likelihood(moves[0], moves, fits, backend="torch")
    engine = ParticleFilter(model, 8, proposal=OptimalProposal(), auxiliary=True)
    ratios = (engine(y[:, None].expand(900, -1, -1), seed=0) - exact).exp()
    assert (ratios.mean() - 1).abs() < 4 * ratios.std() / 30


def scalar_model(dynamics=lambda x: Normal(x, 1.0), emission=lambda x: Normal(x, 1.0)):
    return StateSpaceModel(lambda: Normal(torch.zeros(1), 1.0), dynamics, emission)


@pytest.mark.parametrize(
    ("pieces", "message"),
    [
        ({"emission": lambda x: Normal(x.square(), 1.0)}, "not affine"),
        ({"emission": lambda x: Normal(x.tanh(), 1.0)}, "not affine"),
        ({"emission": lambda x: Normal(x, x.exp())}, "noise depends"),
        ({"emission": lambda x: Poisson(x.exp())}, "emission returns a Poisson"),
        ({"dynamics": lambda x: StudentT(4.0, x)}, "dynamics returns a StudentT"),
    ],
)
def test_optimal_proposal_refuses_other_models(pieces, message):
    with pytest.raises(ValueError, match=message):
        ParticleFilter(scalar_model(**pieces), 8, proposal=OptimalProposal())(torch.ones(3), seed=0)


def shaken(proposal):
    torch.manual_seed(0)
    with torch.no_grad():
        for parameter in proposal.parameters():
            parameter += 0.03 * torch.randn_like(parameter)
    return proposal


@pytest.mark.parametrize("model", [Oscillator().double(), linear_model()[0]])
def test_neural_proposal_starts_as_the_transition(model):
    y = simulate_oscillator(3, 5).y
    guided = ParticleFilter(model, 8, proposal=NeuralProposal(2, 3)).double().initialize(y)
    torch.testing.assert_close(guided(y, seed=0), ParticleFilter(model, 8)(y, seed=0))


def test_any_neural_proposal_is_unbiased_and_has_finite_gradients_across_gaps():
    model, y, system = linear_model()
    engine = ParticleFilter(model, 32, proposal=shaken(NeuralProposal(2, 3).double()))
    estimates = engine(y.expand(400, -1, -1), seed=0)
    ratios = (estimates - F.kalman_log_likelihood(y, system, backend="torch")).exp()
    assert (ratios.mean() - 1).abs() < 4 * ratios.std() / 20
    estimates.sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in engine.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["drop", "stop"])
def test_training_a_neural_proposal_raises_the_sample_size(gradient):
    torch.manual_seed(0)
    model = scalar_model(emission=lambda x: Normal(x, 0.3))
    train, test = ParticleFilter(model).sample(3, num_samples=256).y.chunk(2)
    engine = ParticleFilter(model, 8, proposal=NeuralProposal(1, 1), gradient=gradient)
    before = engine.initialize(train).filter(test)
    optimizer = torch.optim.Adam(engine.parameters(), 0.02)
    for _ in range(80):
        optimizer.zero_grad()
        (-engine(train).mean()).backward()
        optimizer.step()
    after = engine.filter(test)
    assert after.ess.mean() > 1.5 * before.ess.mean()
    assert after.log_likelihood.mean() > before.log_likelihood.mean()


def test_neural_proposal_has_no_units_and_keeps_what_it_learnt():
    def engine(unit):
        model = StateSpaceModel(
            lambda: Normal(torch.zeros(1).double(), unit),
            lambda x, inputs: Normal(0.9 * x + inputs, unit),
            lambda x: Normal(x, unit),
        )
        guided = ParticleFilter(model, 8, proposal=NeuralProposal(1, 1, 1)).double()
        return shaken(guided.initialize(unit * y, inputs=unit * inputs, seed=0))

    torch.manual_seed(0)
    y, inputs = randn(2, 6, 1), randn(2, 6, 1)
    small, large = engine(1.0), engine(1024.0)
    expected = small(y, inputs=inputs, seed=0)
    shift = 6 * torch.tensor(1024.0).double().log()
    torch.testing.assert_close(large(1024 * y, inputs=1024 * inputs, seed=0) + shift, expected)
    small.initialize(5 * y, inputs=inputs, overwrite=False)
    small.proposal = pickle.loads(pickle.dumps(small.proposal))
    torch.testing.assert_close(small(y, inputs=inputs, seed=0), expected)


@pytest.mark.parametrize(
    ("sizes", "dynamics", "message"),
    [
        ((2, 1), lambda x: Normal(x, 1.0), "state_dim=1"),
        ((1, 2), lambda x: Normal(x, 1.0), "obs_dim=1"),
        ((1, 1, 2), lambda x: Normal(x, 1.0), "input_dim=0"),
        ((1, 1), lambda x: Gamma(x.exp(), 1.0), "unconstrained"),
        ((1, 1), lambda x: StudentT(2.0, x), "finite variance"),
    ],
)
def test_neural_proposal_names_what_does_not_fit(sizes, dynamics, message):
    with pytest.raises(ValueError, match=message):
        ParticleFilter(scalar_model(dynamics), 8, proposal=NeuralProposal(*sizes))(torch.ones(3))
