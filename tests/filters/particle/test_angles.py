"""States on a circle, against an HMM on a fine grid of angles."""

import math

import pytest
import torch
from torch.distributions import (
    Categorical,
    Independent,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    VonMises,
)
from torch.testing import assert_close

import torchssm
from torchssm import EnsembleKalmanFilter, ParticleFilter, StateSpaceModel
from torchssm.filters import Proposal
from torchssm.filters._particle import records
from torchssm.models import Law

START = torch.tensor([3.0], dtype=torch.float64)
Y = torch.tensor([3.0, -3.1, 3.1, -3.0, -2.9], dtype=torch.float64)[:, None]
LAWS = {"circular": lambda x: VonMises(x, 25.0), "plain": lambda x: Normal(x, 0.2)}
KINDS = [("circular", "circular"), ("plain", "circular"), ("circular", "plain")]


def compass(initial, dynamics, emission=lambda x: VonMises(x, 10.0)):
    return StateSpaceModel(
        lambda: LAWS[initial](START), lambda x: LAWS[dynamics](x + 0.05), emission
    )


def turn(angles):
    return angles.sin().atan2(angles.cos())


def on_a_grid(initial, dynamics, verb):
    grid = torch.arange(400, dtype=torch.float64) * math.tau / 400
    zero = torch.zeros_like(START)
    moves = LAWS[dynamics](zero).log_prob(turn(grid - grid[:, None] - 0.05)).exp()
    fits, belief = (10 * (Y - grid).cos()).exp(), LAWS[initial](zero).log_prob(turn(grid - START))
    probs = [belief.exp() * fits[0]]
    for fit in fits[1:]:
        probs.append(probs[-1] @ moves * fit)
    later = torch.ones_like(grid)
    for t in reversed(range(len(Y) - 1)) if verb != "filter" else ():
        later = moves @ (later * fits[t + 1])
        probs[t] = probs[t] * later
    probs = torch.stack([p / p.sum() for p in probs])
    mean = (probs @ grid.sin()).atan2(probs @ grid.cos())
    return mean, (probs * turn(grid - mean[:, None]).square()).sum(1)


def check(result, mean, variance, tolerance):
    assert ((result.mean > -math.pi) & (result.mean <= math.pi)).all()
    assert turn(result.mean[..., 0] - mean).abs().max() < tolerance
    assert_close(result.cov[..., 0, 0], variance, rtol=0.2, atol=0)


@pytest.mark.parametrize("verb", ["filter", "smooth"])
@pytest.mark.parametrize("kinds", KINDS, ids=str)
def test_moments_are_taken_on_the_circle(kinds, verb):
    engine = ParticleFilter(compass(*kinds), 4000, smoother="fixed_lag")
    check(getattr(engine, verb)(Y, seed=0), *on_a_grid(*kinds, verb), 0.03)


def test_a_decoded_path_and_its_spread_wrap():
    engine = ParticleFilter(compass("circular", "plain"), 1000, smoother="fixed_lag")
    # Filtered particles of a plain move pass pi, so the path must be brought back.
    engine.model.initial = lambda: VonMises(START - 0.5, 400.0)
    path = engine.decode(Y, seed=0)
    assert path.mean.abs().max() <= math.pi
    assert path.mean[-1] < -2.5
    check(
        ParticleFilter(compass(*KINDS[0]), 1000).decode(Y, seed=0),
        *on_a_grid(*KINDS[0], "smooth"),
        0.1,
    )


def test_a_streams_first_step_wraps_too():
    model = StateSpaceModel(
        lambda: Normal(START + 1, 0.01), LAWS["circular"], lambda x: VonMises(x, 1.0)
    )
    mean = ParticleFilter(model, 100).step(Y[0], seed=0)[0].mean
    assert mean.item() == pytest.approx(4 - math.tau, abs=0.01)


def test_dynamics_that_need_a_gap_survive_the_trial():
    def dynamics(x, dt):
        return MultivariateNormal(x, dt[..., None])

    model = StateSpaceModel(lambda: Normal(START + 1, 0.01), dynamics, lambda x: Normal(x, 1.0))
    result = ParticleFilter(model, 100).filter(Y[:1], times=torch.zeros(1), seed=0)
    assert result.mean.item() == pytest.approx(4, abs=0.01)


def test_the_cut_belongs_to_plus_pi():
    particles = torch.tensor([[[[-math.pi]], [[math.pi]]]], dtype=torch.float64)  # (B, T, N, n)
    mean, cov = records.summarize(particles, torch.ones_like(particles[..., 0]), 0, True)
    assert mean.flatten().tolist() == [math.pi, math.pi]
    assert not cov.any()


@pytest.mark.slow
def test_a_compiled_filter_wraps():
    class Nearby(Proposal):  # A compiled step can score a VonMises, but not draw from it.
        def propose(self, model, prior, previous, y, moment):
            return Law(Normal(prior.mean, 0.3), prior.shape)

    fast = torchssm.compile(ParticleFilter(compass(*KINDS[0]), 4000, proposal=Nearby()))
    check(fast.filter(Y, seed=0), *on_a_grid(*KINDS[0], "filter"), 0.03)
    assert torchssm.compiler.explain(fast).startswith("compiled")


@pytest.mark.parametrize("kinds", KINDS, ids=str)
def test_engines_that_average_states_refuse_angles(kinds):
    model = compass(*kinds, emission=lambda x: Normal(x.sin(), 1.0))
    with pytest.raises(ValueError, match=r'returns a VonMises. Use gradient="stop"'):
        ParticleFilter(model, 8, gradient="transport")(Y)
    with pytest.raises(ValueError, match=r"wrong for angles.*Use ParticleFilter"):
        EnsembleKalmanFilter(model, 8)(Y)


@pytest.mark.parametrize("is_joint", [False, True])
def test_a_mixture_of_angles_has_its_moments_on_the_circle(is_joint):
    parts = VonMises(torch.tensor([3.0, -2.8]).double(), torch.tensor([20.0, 5.0]).double())
    weights = Categorical(torch.tensor([0.7, 0.3]).double())
    grid = torch.arange(400, dtype=torch.float64) * math.tau / 400
    probs = MixtureSameFamily(weights, parts).log_prob(grid).softmax(0)
    if is_joint:
        parts = Independent(VonMises(parts.loc[:, None], parts.concentration[:, None]), 1)
    law = Law(MixtureSameFamily(weights, parts), (1, 1))
    east, north = probs @ grid.cos(), probs @ grid.sin()
    assert law.is_circular
    assert law.mean.item() == pytest.approx(north.atan2(east).item(), abs=1e-6)
    assert law.variance.item() == pytest.approx(1 - east.hypot(north).item(), abs=1e-6)
