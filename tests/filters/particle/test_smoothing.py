from itertools import product

import pytest
import torch
from torch.distributions import Categorical, Normal

from torchssm import ParticleFilter, StateSpaceModel
from torchssm import functional as F
from torchssm.filters._particle import smoothing as _smoothing
from torchssm.filters._particle.smoothing import SMOOTHERS, History, sample_paths, smooth_particles

every_smoother = pytest.mark.parametrize("name", SMOOTHERS)


def random_history(lengths, count=3):
    torch.manual_seed(0)
    shape = (len(lengths), max(lengths), count)
    log_weights, ancestors = torch.randn(shape).log_softmax(2), torch.randint(count, shape)
    return History(torch.randn(*shape, 2), log_weights, ancestors, torch.tensor(lengths))


def drift(t, previous, following):
    """A density that tells the steps apart, and the two directions of time."""
    return Normal(0.5 * previous + 0.3 * t, 1.5).log_prob(following).sum(-1)


def lineage(history, row, step, particle, back_to):
    for t in range(step, back_to, -1):
        particle = history.ancestors[row, t, particle]
    return history.particles[row, back_to, particle]


@pytest.mark.parametrize(
    ("name", "lag"), [("ancestral", 99), *product(["fixed_lag"], [0, 1, 3, 99])]
)
def test_genealogies_match_following_each_particle(name, lag):
    history = random_history([6, 3, 1], count=4)
    particles, log_weights = smooth_particles(name, history, drift, lag)
    for row, length in enumerate(history.lengths.tolist()):
        for t in range(length):
            source = min(t + lag, length - 1)
            expected = torch.stack([lineage(history, row, source, i, t) for i in range(4)])
            assert torch.equal(particles[row, t], expected)
            assert torch.equal(log_weights[row, t], history.log_weights[row, source])


@pytest.mark.parametrize("name", ["backward", "backward_linear"])
def test_backward_paths_match_enumeration(name, monkeypatch):
    monkeypatch.setattr(_smoothing, "_METROPOLIS_MOVES", 60)  # These ancestors are arbitrary.
    history = random_history([3])
    particles, weights = history.particles[0], history.log_weights[0].exp()
    first, second = (
        weights[t - 1, :, None] * drift(t, particles[t - 1, :, None], particles[t]).exp()
        for t in (1, 2)
    )
    exact = torch.einsum("ij,jk,k->ijk", first / first.sum(0), second / second.sum(0), weights[2])
    paths = sample_paths(name, history, drift, 20_000)[:, 0]
    picks = (paths[:, :, None] == particles).all(3).int().argmax(2)
    shares = torch.bincount(picks @ torch.tensor([9, 3, 1]), minlength=27) / 20_000
    assert ((shares - exact.flatten()).abs() < 4 * (exact.flatten() / 20_000).sqrt()).all()


@every_smoother
def test_padding_changes_nothing(name):
    history = random_history([5, 2])
    torch.manual_seed(1)
    clean = *smooth_particles(name, history, drift, 2), sample_paths(name, history, drift, 4)
    history.particles[1, 2:] = history.log_weights[1, 2:] = torch.nan
    history.ancestors[1, 2:] = history.ancestors[:, 0] = -7
    torch.manual_seed(1)
    dirty = *smooth_particles(name, history, drift, 2), sample_paths(name, history, drift, 4)
    assert all(map(torch.equal, clean, dirty))


def pairs_scored(name, count):
    sizes = []

    def counted(t, previous, following):
        sizes.append(previous.shape[1])
        return drift(t, previous, following)

    smooth_particles(name, random_history([3], count), counted, 0)
    return sizes


def test_backward_simulation_is_chunked(monkeypatch):
    monkeypatch.setattr(_smoothing, "_PAIR_ENTRIES", 600)
    sizes = pairs_scored("backward", 50)
    assert (max(sizes), sum(sizes)) == (300, 2 * 50 * 50)


def test_the_linear_variant_is_linear():
    assert sum(pairs_scored("backward_linear", 500)) == 10 * sum(
        pairs_scored("backward_linear", 50)
    )


@pytest.mark.parametrize("name", ["backward", "backward_linear"])
@pytest.mark.parametrize("bad", [-torch.inf, torch.nan])
def test_a_move_without_density_is_named(name, bad):
    with pytest.raises(ValueError, match="sequence 1 a particle of step 2"):
        sample_paths(name, random_history([2, 3]), lambda t, x, _: x[..., 0].abs() + bad, 2)


def test_refuses_bad_options():
    with pytest.raises(ValueError, match="smoother must be one of"):
        sample_paths("forward", random_history([2]), drift, 2)
    with pytest.raises(ValueError, match="lag must be"):
        smooth_particles("fixed_lag", random_history([2]), drift, -1)


# Through the filter: each sequence is repeated, and the repeats give the Monte Carlo error.
REPEATS, STEPS, LENGTHS = 40, 6, torch.tensor([6, 4])
VALID = torch.arange(STEPS) < LENGTHS[:, None]
DYNAMICS = torch.tensor([[0.8, 0.3], [-0.2, 0.7]])
START = torch.tensor([0.5, 0.3, 0.2])
MOVES = torch.tensor([[0.7, 0.3, 0.0], [0.1, 0.6, 0.3], [0.3, 0.1, 0.6]])


def repeated(y):
    return y.expand(REPEATS, -1, -1, -1), LENGTHS.expand(REPEATS, -1)


def assert_within_error(estimates, exact):
    """The mean of the repeats is within 4.5 standard errors, each of which is below 0.02."""
    error = estimates.std(0)[VALID] / REPEATS**0.5
    assert error.max() < 0.02
    assert ((estimates.mean(0) - exact)[VALID].abs() <= 4.5 * error).all()


def linear_gaussian():
    torch.manual_seed(0)
    y = torch.randn(2, STEPS, 2)
    y[0, 2] = y[1, 1, 0] = torch.nan
    model = StateSpaceModel(
        lambda: Normal(torch.zeros(2), 1.0),
        lambda x: Normal(x @ DYNAMICS.T, 0.7),
        lambda x: Normal(x, 1.0),
    )
    eye = torch.eye(2)
    system = F.LinearGaussian(torch.zeros(2), eye, DYNAMICS, 0.49 * eye, eye, eye)
    return model, y, F.kalman_smooth(y, system, LENGTHS)


def hidden_markov():
    torch.manual_seed(0)
    y = 1 + torch.randn(2, STEPS, 1)
    model = StateSpaceModel(
        lambda: Categorical(START),
        lambda x: Categorical(MOVES[x[..., 0].long()]),
        lambda x: Normal(x.float(), 1.0),
    )
    log_emission = Normal(torch.arange(3.0), 1.0).log_prob(y)
    return model, y, F.hmm_smooth(START.log(), MOVES.log(), log_emission, LENGTHS)


@every_smoother
def test_marginals_converge_to_the_kalman_smoother(name):
    model, y, exact = linear_gaussian()
    found = ParticleFilter(model, 400, smoother=name, lag=4).smooth(*repeated(y))
    assert_within_error(found.mean, exact.mean)
    deviation = found.mean - exact.mean
    assert_within_error(found.cov + deviation[..., None] * deviation[..., None, :], exact.cov)


@every_smoother
def test_paths_converge_to_the_kalman_smoother(name):
    model, y, exact = linear_gaussian()
    engine = ParticleFilter(model, 400, smoother=name)
    paths = engine.sample_posterior(*repeated(y), num_samples=100, seed=0)
    assert_within_error(paths.mean(0), exact.mean)
    # The product of neighbours tells joint draws from draws of each marginal.
    products = ((paths - exact.mean)[..., 1:, :] * (paths - exact.mean)[..., :-1, :]).mean(0)
    expected = exact.cross_cov.diagonal(dim1=-2, dim2=-1)
    error = products.std(0) / REPEATS**0.5
    assert ((products.mean(0) - expected).abs() <= 4.5 * error)[VALID[:, 1:]].all()


@pytest.mark.slow
@every_smoother
def test_discrete_states_converge_to_the_hmm_smoother(name):
    model, y, exact = hidden_markov()
    engine = ParticleFilter(model, 300, smoother=name, lag=4)
    assert_within_error(engine.smooth(*repeated(y)).mean[..., 0], exact.probs @ torch.arange(3.0))
    paths = engine.sample_posterior(*repeated(y), num_samples=100, seed=0).long()
    paths = paths.reshape(100, REPEATS, 2, STEPS)
    assert_within_error((paths[..., None] == torch.arange(3)).float().mean(0), exact.probs)
    assert (MOVES[paths[..., :-1], paths[..., 1:]][..., VALID[:, 1:]] > 0).all()


@pytest.mark.parametrize("name", ["fixed_lag", "backward", "backward_linear"])
def test_early_steps_outlive_the_collapse_of_ancestral_paths(name):
    model = linear_gaussian()[0]
    y = torch.randn(100, 2).expand(REPEATS, -1, -1)
    ancestral, other = (
        ParticleFilter(model, 40, smoother=smoother, lag=4).smooth(y).mean[:, :20].var(0).mean()
        for smoother in ("ancestral", name)
    )
    assert other < ancestral / 2
