"""An engine is a pure step, and a step is all that a home-made engine needs."""

import math
from collections import namedtuple
from functools import partial

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.distributions import Normal
from torch.testing import assert_close

import torchssm
from torchssm import StateSpaceModel, filters, functional
from torchssm.filters import Frame, Gaussian, GaussianFilter, Noise, StateSpaceEngine
from torchssm.learning import SequentialINLA
from torchssm.models import Moment, State
from torchssm.models.internal import stepping
from torchssm.parameters import Real

ENGINES = {
    "extended": filters.ExtendedKalmanFilter,
    "unscented": filters.UnscentedKalmanFilter,
    "laplace": partial(filters.LaplaceFilter, max_iter=2),
    "assumed-density": partial(filters.AssumedDensityFilter, max_iter=2),
    "gaussian-sum": partial(filters.GaussianSumFilter, num_components=2, split=2),
    "ensemble": partial(filters.EnsembleKalmanFilter, num_members=5, update="perturbed"),
    "rotated": partial(filters.EnsembleKalmanFilter, num_members=5, rotate=True),
    "particle": partial(filters.ParticleFilter, num_particles=9, ess_threshold=1.0),
    "soft": partial(filters.ParticleFilter, num_particles=9, gradient="soft", resampler="residual"),
}
Y = torch.tensor([[0.3, math.nan, -1.0, 0.5, 2.0], [1.0, 0.2, 0.4, 9.0, 9.0]]).double()[..., None]
LENGTHS = torch.tensor([5, 3])


class Decay(StateSpaceModel):
    def __init__(self, size=1):
        super().__init__()
        self.size, self.rate = size, Real(torch.tensor(0.8, dtype=torch.float64))

    def initial(self):
        return Normal(self.rate.new_zeros(self.size), 1.0)

    def dynamics(self, x):
        return Normal(self.rate * x, 0.5)

    def emission(self, x):
        return Normal(x[..., :1], 2.0)


def exact(verb):
    one = torch.ones(1, 1, dtype=torch.float64)
    return verb(
        Y, functional.LinearGaussian(0 * one[0], one, 0.8 * one, one / 4, one, 4 * one), LENGTHS
    )


def two_steps(engine, noise):
    ones, belief = torch.ones(2, dtype=torch.float64), None
    frame = Frame(ones[:, None, None], Moment(ones, ones, None), active=ones > 0)
    with stepping(engine):
        for _ in range(2):
            belief, record = engine.step_belief(engine.model, belief, frame, noise)
    return record.log_likelihood


class OwnGenerator(Noise):
    def __init__(self):
        self.generator = torch.Generator().manual_seed(0)

    def normal(self, shape, dtype, device):
        return torch.randn(shape, dtype=dtype, generator=self.generator)

    def uniform(self, shape, dtype, device):
        return torch.rand(shape, dtype=dtype, generator=self.generator)


@pytest.mark.parametrize("name", ENGINES)
def test_a_step_reads_no_value(name):
    engine = ENGINES[name](Decay(2))
    two_steps(engine, Noise())  # fills the caches of constants with real tensors
    with FakeTensorMode(allow_non_fake_inputs=True):  # These tensors have no values to read.
        assert two_steps(engine, Noise()).shape == (2,)


@pytest.mark.parametrize("name", ENGINES)
def test_a_step_keeps_no_state_and_draws_only_from_its_noise(name):
    engine = ENGINES[name](Decay(2))
    attributes, random_state = dict(vars(engine)), torch.get_rng_state()
    assert torch.equal(two_steps(engine, OwnGenerator()), two_steps(engine, OwnGenerator()))
    assert torch.equal(torch.get_rng_state(), random_state)
    assert vars(engine) == attributes


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("extended", ("mean", "cov", "steps")),
        ("gaussian-sum", ("log_weights", "mean", "cov", "steps")),
        ("ensemble", ("members", "steps")),
        ("particle", ("particles", "log_weights", "steps")),
    ],
)
def test_a_belief_has_fields_and_may_come_back_as_a_plain_tuple(name, fields):
    engine = ENGINES[name](Decay())
    state = engine.advance(Y, LENGTHS, seed=0)[1].detach()
    assert state.belief._fields == fields
    assert state.belief[-1].tolist() == LENGTHS.tolist()
    plain = State(tuple(state.belief), state.past, state.time, state.owner)
    assert_close(engine(Y, state=plain, seed=0), engine(Y, state=state, seed=0))


Scalar = namedtuple("Scalar", "mean variance steps", defaults=[None])
Record = namedtuple("Record", "mean log_likelihood")


def kalman_update(mean, variance, y):
    seen, error = ~y.isnan(), y.nan_to_num() - mean
    gain = seen * variance / (variance + 4)
    fit = seen * Normal(0.0, (variance + 4).sqrt()).log_prob(error)
    return mean + gain * error, (1 - gain) * variance, fit


class ByHand(StateSpaceEngine):
    def step_belief(self, model, belief, frame, noise):
        if belief is None:
            law = model.initial_law(frame.moment, (len(frame.y), 1))
            mean, variance = law.mean, law.variance
        else:
            law = model.dynamics_law(belief.mean, frame.moment)
            mean, variance = law.mean, law.variance + model.rate**2 * belief.variance
        mean, variance, fit = kalman_update(mean, variance, frame.y)
        return Scalar(mean, variance), Record(mean[:, 0], fit[:, 0, 0])

    def draw_states(self, belief, count):
        return belief.mean + belief.variance.sqrt() * torch.randn(len(belief.mean), count, 1)


class UpdateByHand(GaussianFilter):
    def update_belief(self, model, prior, frame):
        mean, variance, fit = kalman_update(prior.mean, prior.cov[..., 0], frame.y)
        return Gaussian(mean, variance[..., None]), fit[..., 0]


@pytest.mark.parametrize("kind", [ByHand, UpdateByHand])
def test_a_home_made_engine_gets_the_verbs(kind):
    engine, expected = kind(Decay()), exact(functional.kalman_filter)
    found, state = engine.advance(Y, LENGTHS)
    assert_close(found.mean, expected.mean)
    assert_close(found.log_likelihood, expected.log_likelihood)
    assert_close(engine.step(Y[:1, 4], engine.advance(Y[:1, :4])[1])[0].mean, found.mean[:1, 4])
    assert state.belief.steps.tolist() == [5, 3]
    assert engine.sample(4, num_samples=3, seed=0).y.shape == (3, 4, 1)
    ahead = engine.forecast(Y, 1, LENGTHS, num_samples=20_000, seed=0).mean[:, 0]
    last = expected.mean[[0, 1], LENGTHS - 1]
    assert_close(ahead, 0.8 * last, atol=4 * math.sqrt(5 / 20_000), rtol=0)
    assert torchssm.fit(engine, Y, LENGTHS, max_iter=2).log_likelihood > found.log_likelihood.sum()


def test_a_home_made_gaussian_filter_smooths_and_imputes():
    engine, expected = UpdateByHand(Decay()), exact(functional.kalman_smooth)
    assert_close(tuple(engine.smooth(Y, LENGTHS)), tuple(expected))
    assert_close(engine.impute(Y, LENGTHS)[0, 1], expected.mean[0, 1])


def posterior_by_inla(engine):
    engine.model.set_prior("rate", Normal(0.5, 0.2))
    return SequentialINLA(engine, warmup=3).update(Y[0])


def test_a_home_made_gaussian_filter_runs_under_inla():
    own, extended = (
        posterior_by_inla(kind(Decay())).report().mean["rate"]
        for kind in (UpdateByHand, filters.ExtendedKalmanFilter)
    )
    assert_close(own, extended)


def test_inla_forecasts_a_state_of_several_values():
    inla = posterior_by_inla(filters.ExtendedKalmanFilter(Decay(2)))
    assert inla.forecast(2, num_samples=10, seed=0).mean.shape == (2, 1)


@pytest.mark.parametrize(
    ("results", "error", "message"),
    [
        (lambda x: ((x,), Record(x, x)), TypeError, "last field is `steps"),
        (lambda x: (Scalar(x, x), (x,)), TypeError, "field `log_likelihood`"),
        (lambda x: (Scalar(x, x), Record(x, x)), ValueError, "nan at sequence 0, step 1"),
    ],
)
def test_mistakes_in_a_step_are_named(results, error, message):
    class Wrong(StateSpaceEngine):
        def step_belief(self, model, belief, frame, noise):
            return results(frame.y[:, 0, 0])

    with pytest.raises(error, match=message):
        Wrong(Decay())(Y[:, [0, 0]] if error is TypeError else Y)


def stratified(weights, noise):
    count = weights.shape[1]
    points = (
        torch.arange(count) + noise.uniform(weights.shape, torch.float64, weights.device)
    ) / count
    return torch.searchsorted(weights.cumsum(1), points).clamp(max=count - 1)


def particle(resampler):
    return filters.ParticleFilter(Decay(), 20, resampler=resampler, ess_threshold=1.0)


def rao_blackwell(resampler):
    torch.manual_seed(0)
    model = torchssm.SwitchingLDS(2, 1, 1).double()
    return filters.RaoBlackwellizedFilter(model, 20, resampler=resampler)


@pytest.mark.parametrize("make", [particle, rao_blackwell])
def test_a_resampler_may_be_a_function(make):
    assert_close(make(stratified)(Y, seed=0), make("stratified")(Y, seed=0))
    with pytest.raises(ValueError, match="int64 ancestors of shape"):
        make(lambda weights, noise: weights)(Y, seed=0)
    with pytest.raises(ValueError, match=r"indices from 0 to \d+, got -1"):
        make(lambda weights, noise: torch.full(weights.shape, -1))(Y, seed=0)
