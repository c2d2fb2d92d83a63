"""The particle filter against exact filters. Errors are judged in standard errors of replicates."""

import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.distributions import (
    AffineTransform,
    Categorical,
    LogNormal,
    MultivariateNormal,
    Normal,
    OneHotCategorical,
    TransformedDistribution,
)
from torch.testing import assert_close

from torchssm import ParticleFilter, StateSpaceModel
from torchssm import functional as F
from torchssm.filters import Proposal
from torchssm.models._nonlinear.law import Law

pytestmark = pytest.mark.filterwarnings("ignore:The effective sample size")
NAN = torch.nan


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


Y = tensor([[NAN, NAN], [0.9, 1.4], [1.5, NAN], [-0.2, 0.3], [NAN, NAN], [-1.6, -1.1], [0.1, 0.5]])
NOISE = tensor([[0.8, 0.3], [0.3, 0.6]])
THETA = tensor([0.7, 0.6, 0.5])  # persistence, step size, initial mean
LOGITS = tensor([[1.0, -0.5, 0.0], [0.2, 0.8, -1.0], [-0.6, 0.0, 0.9]])
MEANS = tensor([[-1.0, -0.5], [0.0, 0.5], [1.2, 1.0]])


def rotation(theta):
    return theta[0] * tensor([[1.0, 0.4], [-0.4, 1.0]])


def linear(theta=THETA):
    return StateSpaceModel(
        lambda: Normal(theta[2].expand(2), 1.0),
        lambda x: Normal(x @ rotation(theta).T, theta[1]),
        lambda x: MultivariateNormal(x, NOISE),
    )


def system(theta=THETA):
    eye = torch.eye(2).double()
    return F.LinearGaussian(
        theta[2].expand(2), eye, rotation(theta), theta[1] ** 2 * eye, eye, NOISE
    )


def chain(logits=LOGITS):
    return StateSpaceModel(
        lambda: Categorical(logits=logits[0]),
        lambda x: Categorical(logits=logits[x[..., 0]]),
        lambda x: Normal(MEANS[x[..., 0]], 1.0),
    )


def potentials(logits=LOGITS):
    terms = Normal(MEANS, 1.0).log_prob(Y.nan_to_num()[:, None]).where(~Y.isnan()[:, None], 0)
    return logits[0].log_softmax(0), logits.log_softmax(1), terms.sum(-1)


class Pull(Proposal):
    """Moves the prior's mean part of the way to the observation."""

    def __init__(self, share=0.3):
        super().__init__()
        self.share = nn.Parameter(tensor(share))

    def propose(self, model, prior, previous, y, moment):
        mean = prior.mean + self.share * (y.nan_to_num() - prior.mean) * ~y.isnan()
        return Law(Normal(mean, prior.distribution.scale), prior.shape)


class Guess(Proposal):
    """Draws symbols without a look at anything."""

    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(tensor([0.3, 0.0, -0.3]))

    def propose(self, model, prior, previous, y, moment):
        return Law(Categorical(logits=self.logits), prior.shape)


def assert_mean(replicates, exact, largest_error):
    error = replicates.std(0) / math.sqrt(len(replicates))
    assert (error < largest_error).all()
    assert ((replicates.mean(0) - exact).abs() < 4 * error).all()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ess_threshold": 0.0},
        {"ess_threshold": 1.0, "resampler": "multinomial"},
        {"resampler": "stratified", "gradient": "drop"},
        {"resampler": "residual", "gradient": "soft"},
        {"auxiliary": True},
        {"auxiliary": True, "proposal": Pull()},
        {"proposal": Pull()},
    ],
    ids=str,
)
@torch.no_grad()
def test_likelihood_is_unbiased_against_kalman(options):
    estimates = ParticleFilter(linear(), 16, **options)(Y.expand(5000, -1, -1), seed=0)
    assert_mean((estimates - F.kalman_log_likelihood(Y, system())).exp(), 1.0, 0.03)


@pytest.mark.parametrize("options", [{}, {"auxiliary": True}, {"proposal": Guess()}], ids=str)
def test_likelihood_is_unbiased_against_an_hmm(options):
    estimates = ParticleFilter(chain(), 8, **options)(Y.expand(5000, -1, -1), seed=0)
    assert_mean((estimates - F.hmm_log_likelihood(*potentials())).exp(), 1.0, 0.03)


def gradients(make, values, count=12, num_particles=1000, **options):
    values = values.clone().requires_grad_()
    engine = ParticleFilter(make(values), num_particles, **options)
    totals = (engine(Y.expand(8, -1, -1), seed=seed).mean() for seed in range(count))
    return torch.stack([torch.autograd.grad(total, values)[0] for total in totals])


def kalman_gradient():
    theta = THETA.clone().requires_grad_()
    return torch.autograd.grad(F.kalman_log_likelihood(Y, system(theta)), theta)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ess_threshold": 1.0},
        {"auxiliary": True},
        {"proposal": Pull()},
        {"proposal": Pull().freeze()},
    ],
    ids=str,
)
def test_default_gradient_converges_to_kalmans(options):
    assert_mean(gradients(linear, THETA, **options), kalman_gradient(), 0.08)


@pytest.mark.slow
@pytest.mark.parametrize("carried", [0, 2])
@pytest.mark.parametrize("smoother", ["backward_linear", "ancestral"])
def test_the_smoothers_gradient_converges_to_kalmans(smoother, carried):
    def gradient(smoothed_mean):
        theta, y = THETA.clone().requires_grad_(), Y.clone().requires_grad_()
        of_theta, of_y = torch.autograd.grad(smoothed_mean(theta, y).sum(), (theta, y))
        return torch.cat([of_theta, of_y[1], of_y[5]])

    def by_particles(seed, theta, y):
        engine = ParticleFilter(linear(theta), 8000, smoother=smoother)
        state = engine.advance(y[:carried], seed=100 + seed)[1] if carried else None
        return engine.smooth(y[carried:], lengths=6 - carried, state=state, seed=seed).mean

    exact = gradient(lambda theta, y: F.kalman_smooth(y[:6], system(theta)).mean[carried:])
    estimates = torch.stack([gradient(partial(by_particles, seed)) for seed in range(12)])
    assert_mean(estimates, exact, 0.2)


def rising(theta):
    """States that must move at every step, seen through an emission with a bounded support."""
    return StateSpaceModel(
        lambda: Normal(theta[2:], 1.0),
        lambda x: TransformedDistribution(
            LogNormal(theta[0].expand_as(x), theta[1]), AffineTransform(x, 1.0)
        ),
        lambda x: LogNormal(x / 10, 1.0),
    )


@pytest.mark.parametrize("length", [1, 3])
def test_padding_adds_nothing_to_the_smoothers_gradient(length):
    def gradient(y):
        theta, y = THETA.clone().requires_grad_(), y.clone().requires_grad_()
        smoothed = ParticleFilter(rising(theta), 40, ess_threshold=0).smooth(y, length, seed=0)
        return torch.autograd.grad(smoothed.mean.sum(), (theta, y))

    of_theta, of_y = gradient(tensor([1.0, 2.0, 1.5, NAN, NAN]))
    assert of_theta.isfinite().all()
    assert of_theta.any()
    assert of_y[:length].all()
    assert not of_y[length:].any()


def test_the_smoothers_gradient_spends_no_random_number():
    def next_draw(with_gradient):
        with torch.random.fork_rng(), torch.set_grad_enabled(with_gradient):
            torch.manual_seed(0)
            ParticleFilter(rising(THETA), 40).smooth(tensor([1.0, NAN, 1.5, 2.0]), 3)
            return torch.rand(())

    assert next_draw(True) == next_draw(False)


@pytest.mark.parametrize("size", [1, 3])
def test_truncation_cuts_the_smoothers_gradient_between_windows(size):
    def jacobian(truncate):
        engine = ParticleFilter(linear(), 40, truncate=truncate)
        return torch.autograd.functional.jacobian(
            lambda y: engine.smooth(y, seed=0).mean[:, 0], Y.nan_to_num()
        )

    window = torch.arange(len(Y)) // size
    assert_close(jacobian(size), jacobian(None) * (window[:, None] == window)[..., None])


@pytest.mark.slow
def test_functions_may_name_the_half_precision_output_of_an_encoder():
    def score(push):
        model = StateSpaceModel(
            lambda: Normal(push, 1.0), lambda x: Normal(x + push, 1.0), lambda x: Normal(x, 1.0)
        )
        return ParticleFilter(model, 40)(Y.float(), seed=0)

    push = torch.tensor([0.5, -0.25])
    assert_close(score(push.bfloat16()), score(push))


def test_dropping_the_resampling_gradient_is_biased():
    estimates = gradients(linear, THETA, gradient="drop", ess_threshold=1.0)
    assert ((estimates.mean(0) - kalman_gradient()).abs() > 8 * estimates.std(0) / 12**0.5).any()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"ess_threshold": 1.0}, {"proposal": Guess()}], ids=str)
def test_score_function_gradient_converges_to_the_hmms(options):
    logits = LOGITS.clone().requires_grad_()
    (exact,) = torch.autograd.grad(F.hmm_log_likelihood(*potentials(logits)), logits)
    assert_mean(gradients(chain, LOGITS, **options), exact, 0.015)


@pytest.mark.parametrize("gradient", ["drop", "transport"])
def test_pathwise_gradients_are_the_slope_of_one_run(gradient):
    def run(theta):
        engine = ParticleFilter(linear(theta), 6, gradient=gradient, ess_threshold=1.0, epsilon=1.0)
        return engine(Y.expand(2, -1, -1), torch.tensor([7, 3]), seed=0)

    assert torch.autograd.gradcheck(run, THETA.clone().requires_grad_(), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["stop", "drop", "soft"])
def test_a_proposal_learns_under_each_gradient(gradient):
    engine = ParticleFilter(linear(), 8, proposal=Pull(-0.5), gradient=gradient)
    y, optimizer = Y.expand(64, -1, -1), torch.optim.Adam(engine.parameters(), 0.05)
    for seed in range(40):
        optimizer.zero_grad()
        engine(y, seed=seed).mean().neg().backward()
        optimizer.step()
    bootstrap = ParticleFilter(linear(), 8)
    y = Y.expand(2000, -1, -1)
    gains = engine(y, seed=0) - bootstrap(y, seed=1)
    assert gains.mean() > 4 * gains.std() / math.sqrt(len(gains))


@pytest.mark.parametrize("gradient", ["stop", "drop"])
def test_a_discrete_proposal_gets_a_gradient(gradient):
    engine = ParticleFilter(chain(), 4000, proposal=Guess(), gradient=gradient)
    engine(Y, seed=0).backward()
    probs = F.hmm_filter(*potentials()).probs[~Y.isnan().all(1)]
    expected = (probs - engine.proposal.logits.softmax(0)).sum(0)
    assert_close(engine.proposal.logits.grad, expected, atol=0.1, rtol=0)


def test_verbs_match_kalman_with_the_first_step_missing():
    engine = ParticleFilter(linear(), 20000)
    for verb, exact in {"filter": F.kalman_filter, "smooth": F.kalman_smooth}.items():
        result, expected = getattr(engine, verb)(Y, seed=0), exact(Y, system())
        assert_close(result.mean, expected.mean, atol=0.05, rtol=0)
        assert_close(result.cov, expected.cov, atol=0.05, rtol=0)
        assert result.ess[0] == pytest.approx(20000)
    guess = expected.mean[2, 1] + NOISE[1, 0] / NOISE[0, 0] * (Y[2, 0] - expected.mean[2, 0])
    filled = engine.impute(Y, seed=0)
    assert_close(filled[2, 1], guess, atol=0.03, rtol=0)
    assert_close(filled[4], expected.mean[4], atol=0.05, rtol=0)
    ahead = F.kalman_filter(torch.cat([Y, Y[:1], Y[:1]]), system())
    forecast = engine.forecast(Y, 2, num_samples=20000, seed=0)
    assert_close(forecast.mean, ahead.mean[7:], atol=0.05, rtol=0)
    assert_close(forecast.variance, (ahead.cov[7:] + NOISE).diagonal(0, 1, 2), atol=0, rtol=0.05)


@pytest.mark.slow
def test_decoding_finds_the_gaussian_mode():
    path = ParticleFilter(linear(), 1000).decode(Y, seed=0)
    assert_close(path.mean, F.kalman_smooth(Y, system()).mean, atol=0.2, rtol=0)


def test_verbs_match_an_hmm():
    engine = ParticleFilter(chain(), 20000)
    for verb, exact in {"filter": F.hmm_filter, "smooth": F.hmm_smooth}.items():
        probs = getattr(engine, verb)(Y, seed=0).probs
        assert_close(probs, exact(*potentials()).probs, atol=0.025, rtol=0)
    lengths = torch.tensor([7, 3])
    decoded = ParticleFilter(chain(), 100).decode(Y.expand(2, -1, -1), lengths, seed=0)
    initial, transition, emission = potentials()
    best = F.hmm_viterbi(initial, transition, emission.expand(2, -1, -1), lengths)
    assert_close(tuple(decoded), (best.states, best.log_prob))


def test_one_hot_states_have_probabilities():
    model = StateSpaceModel(
        lambda: OneHotCategorical(logits=LOGITS[0]),
        lambda x: OneHotCategorical(logits=x @ LOGITS),
        lambda x: Normal(x @ MEANS, 1.0),
    )
    probs = ParticleFilter(model, 20000).filter(Y, seed=0).probs
    assert_close(probs, F.hmm_filter(*potentials()).probs, atol=0.025, rtol=0)


def test_each_sequence_resamples_by_its_own_sample_size():
    y = torch.stack([Y, torch.full_like(Y, NAN)])
    y[1, 0] = 0.5
    engine = ParticleFilter(linear(), 500, ess_threshold=0.3)
    history, _, ess = engine._history(engine.prepare_batch(y))
    has_resampled = (history.ancestors != torch.arange(500)).any(2)
    assert torch.equal(has_resampled[:, 1:], ess[:, :-1] < 150)
    assert has_resampled.any(1).tolist() == [True, False]


@pytest.mark.parametrize("options", [{}, {"auxiliary": True}, {"proposal": Pull()}], ids=str)
def test_steps_repeat_the_filter_draw_for_draw(options):
    engine, state, outputs = ParticleFilter(linear(), 30, **options), None, []
    whole = engine.filter(Y, seed=0)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for y in Y:
            out, state = engine.step(y, state)
            outputs.append(out)
    assert_close(torch.stack([out.mean for out in outputs]), whole.mean)
    assert_close(sum(out.log_likelihood for out in outputs), whole.log_likelihood)


@pytest.mark.parametrize("gradient", ["stop", "drop", "soft", "transport"])
@pytest.mark.parametrize("num_particles", [1, 7, 37])
def test_values_do_not_depend_on_whether_a_graph_is_kept(gradient, num_particles):
    theta = THETA.clone().requires_grad_()
    engine = ParticleFilter(linear(theta), num_particles, gradient=gradient, epsilon=1.0)
    arguments = Y.expand(3, -1, -1), torch.tensor([7, 4, 1])
    tracked = engine.filter(*arguments, seed=0)
    with torch.no_grad():
        assert_close(tuple(engine.filter(*arguments, seed=0)), tuple(tracked))
    assert torch.autograd.grad(tracked.log_likelihood.sum(), theta)[0].isfinite().all()


def test_checkpoints_save_memory_and_change_nothing():
    def run(checkpoint):
        theta, saved = THETA.clone().requires_grad_(), []
        engine = ParticleFilter(linear(theta), 40, proposal=Pull(), checkpoint=checkpoint)
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: saved.append(x.numel()) or x, lambda x: x
        ):
            total = engine(Y.repeat(4, 1), seed=0)
        return (total, *torch.autograd.grad(total, [theta, engine.proposal.share])), sum(saved)

    (expected, full), (result, reduced) = run(None), run(10)
    assert_close(result, expected)
    assert reduced < full / 10


def test_truncation_equals_windows_with_a_detached_state():
    theta = THETA.clone().requires_grad_()
    truncated = ParticleFilter(linear(theta), 40, truncate=4)(Y, seed=0)
    engine = ParticleFilter(linear(theta), 40)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first, state = engine.advance(Y[:4])
        windows = first.log_likelihood + engine(Y[4:], state=state.detach())
    assert_close(torch.autograd.grad(truncated, theta), torch.autograd.grad(windows, theta))
