"""Collapse, underflow, NaN, bad options, and memory."""

import warnings
import weakref

import pytest
import torch
from torch.distributions import Cauchy, Distribution, LogNormal, Normal, Uniform
from torch.testing import assert_close

from torchssm import ParticleFilter, StateSpaceModel
from torchssm.filters import CollapseWarning, Proposal
from torchssm.models._nonlinear.law import Law


def walk(emission=lambda x: Normal(x, 1.0), dynamics=lambda x: Normal(0.9 * x, 0.5)):
    return StateSpaceModel(lambda: Normal(0.0, 1.0), dynamics, emission)


@pytest.mark.parametrize("options", [{}, {"auxiliary": True}, {"gradient": "soft"}], ids=str)
@pytest.mark.parametrize("tracked", [False, True])
def test_an_impossible_step_is_named_and_spares_other_sequences(options, tracked):
    width = torch.tensor(2.0, requires_grad=tracked)
    engine = ParticleFilter(walk(lambda x: Uniform(x - width, x + width)), 200, **options)
    y = torch.zeros(2, 6, 1)
    y[1, 3] = 100.0
    with pytest.warns(CollapseWarning, match="weight 0.*sequence 1, step 3"):
        result = engine.filter(y, seed=0)
    assert result.log_likelihood.isneginf().tolist() == [False, True]
    assert result.mean.isfinite().all()
    assert (result.ess == 0).nonzero().tolist() == [[1, 3]]
    if tracked:
        assert torch.autograd.grad(result.log_likelihood[0], width)[0] < 0


def test_a_far_outlier_stays_finite_and_warns_once():
    engine, y = ParticleFilter(walk(), 200), torch.tensor([0.0, 0.0, 1000.0, 0.0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert all(engine(y, seed=seed).isfinite() for seed in range(3))
    assert [warning.category for warning in caught] == [CollapseWarning]
    assert "step 2" in str(caught[0].message)
    assert "Try more particles" in str(caught[0].message)


@pytest.mark.parametrize("tracked", [False, True])
def test_nan_is_caught_and_validation_restored(tracked):
    limit = torch.tensor(1.5, requires_grad=tracked)
    engine = ParticleFilter(walk(lambda x, time: Normal(x, limit - time)), 20)
    with pytest.raises(ValueError, match="sequence 0 by step 2"):
        engine(torch.zeros(5))
    assert Distribution._validate_args


def test_nan_states_are_caught_where_nothing_is_observed():
    engine = ParticleFilter(walk(dynamics=lambda x: Normal(x.sqrt(), 1.0)), 50)
    with pytest.raises(ValueError, match=r"A state.*step 1"):
        engine(torch.tensor([0.0, torch.nan, torch.nan]), seed=0)
    with pytest.raises(ValueError, match="drew NaN at step 1"):
        engine.sample(3, num_samples=50, seed=0)


def test_the_auxiliary_filter_needs_no_mean():
    model, y = walk(dynamics=lambda x: Cauchy(x, 0.5)), torch.tensor([0.0, 1.0, 0.5])
    auxiliary = ParticleFilter(model, 20000, auxiliary=True)(y, seed=0)
    assert_close(auxiliary, ParticleFilter(model, 20000)(y, seed=0), atol=0.08, rtol=0)


def test_a_proposal_may_leave_the_models_support():
    class Wide(Proposal):
        def propose(self, model, prior, previous, y, moment):
            return Law(Normal(1.0, 2.0), prior.shape)

    model = StateSpaceModel(
        lambda: LogNormal(0.0, 0.5), lambda x: Uniform(0.0, 2.0), lambda x: Normal(x, 1.0)
    )
    y = torch.tensor([1.0, 0.5, 1.5])
    guided = ParticleFilter(model, 20000, proposal=Wide())(y, seed=0)
    assert_close(guided, ParticleFilter(model, 20000)(y, seed=0), atol=0.08, rtol=0)


@pytest.mark.filterwarnings("ignore:The effective sample size")
@pytest.mark.parametrize("verb", ["forward", "filter"])
def test_old_particles_are_freed(verb):
    seen, alive = [], []

    def emission(x):
        seen.append(weakref.ref(x))
        alive.append(sum(reference() is not None for reference in seen))
        return Normal(x, 1.0)

    getattr(ParticleFilter(walk(emission), 50), verb)(torch.zeros(300))
    assert max(alive) <= 4


@pytest.mark.parametrize(
    "options",
    [
        {"num_particles": 0},
        {"resampler": "best"},
        {"ess_threshold": 500},
        {"gradient": "exact"},
        {"smoother": "forward"},
        {"truncate": 0},
        {"softness": -1},
        {"proposal": "optimal"},
        {"auxiliary": True, "gradient": "transport"},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        ParticleFilter(walk(), **options)
