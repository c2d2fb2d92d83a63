"""Variational inference and EM for switching linear models, against enumeration of the regimes."""

import itertools

import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close

import torchssm
from tests.models.families import Family
from tests.oracles_switching import enumerate_switches
from torchssm import transitions
from torchssm.models import SwitchingChains, SwitchingLDS
from torchssm.models._switching.variational import Ascent
from torchssm.models.internal import switching_system

both_kinds = pytest.mark.parametrize("kind", [SwitchingLDS, SwitchingChains])
LENGTHS = torch.tensor([4, 3, 1])


def setting(kind, num_steps=4, **options):
    family = Family("", lambda: kind(2, 2, 2, 1, inference="variational", **options))
    model = family.model()
    y, given = family.simulate(model, 3, num_steps)
    y[0, 1, 0] = y[0, 2] = y[1, 0, 1] = torch.nan
    return model, y, given["inputs"]


def rises(values):
    return all((torch.as_tensor(b - a) > -1e-9).all() for a, b in itertools.pairwise(values))


@both_kinds
def test_sweeps_raise_the_bound_and_stay_below_the_likelihood(kind):
    model, y, inputs = setting(kind)
    batch = model.prepare_batch(y, LENGTHS, inputs)
    ascent, bounds = Ascent(switching_system(model, batch), batch), []
    probs = torch.rand(3, 4, 2, generator=torch.Generator().manual_seed(0)).double().softmax(-1)
    for _ in range(8):
        found = ascent.sweep(probs)
        probs = found.switch.probs
        bounds.append(found.bound)
    assert rises(bounds)
    assert (bounds[-1] > bounds[0]).all()
    together = model.smooth(y, LENGTHS, inputs)
    for row, length in enumerate(LENGTHS):
        exact = enumerate_switches(model, y[row, :length], inputs[row, :length]).log_likelihood
        alone = model.smooth(y[row, :length], inputs=inputs[row, :length])
        assert max(bounds[-1][row], alone.log_likelihood) < exact
        assert_close(together.log_likelihood[row], alone.log_likelihood)
        assert_close(together.mean[row, :length], alone.mean)


@both_kinds
def test_known_regimes_make_it_exact(kind):
    model, y, inputs = setting(kind)
    exact = enumerate_switches(model, y[0], inputs[0])
    found = model.smooth(y[0], inputs=inputs[0], labels=exact.paths[6])
    assert_close(found.log_likelihood, exact.scores[6], rtol=0, atol=1e-9)
    assert_close(found.mean, exact.path_means[6], rtol=0, atol=1e-9)


def test_the_bound_tightens_as_the_regimes_grow_alike():
    model, y, inputs = setting(SwitchingLDS)
    values = {k: v.detach() for k, v in model.named_values() if "." not in k}
    for share, limit in ((1e-2, 1e-3), (0.0, 1e-9)):
        for name, value in values.items():
            setattr(model, name, value[:1].lerp(value, share))
        exact, found = enumerate_switches(model, y[0], inputs[0]), model.smooth(y[0], 4, inputs[0])
        assert -1e-9 < exact.log_likelihood - found.log_likelihood < limit
    for name in ("probs", "mean", "cov"):
        assert_close(getattr(found, name), getattr(exact, name), rtol=0, atol=1e-9)


@both_kinds
def test_the_gradient_is_the_slope_of_the_converged_bound(kind):
    model, y, inputs = setting(kind, sweep_tol=1e-14, max_sweeps=200)
    names, values = zip(*(x for x in model.named_parameters() if x[1].requires_grad), strict=True)

    generator = torch.Generator().manual_seed(0)
    ways = [torch.randn(value.shape, generator=generator).double() for value in values]

    def bound(step):
        moved = {k: v + step * way for k, v, way in zip(names, values, ways, strict=True)}
        return functional_call(model, moved, (y, LENGTHS, inputs)).sum()

    here = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(bound(here), here)
    assert_close(slope, (bound(1e-5) - bound(-1e-5)) / 2e-5, rtol=1e-5, atol=0)


@both_kinds
@pytest.mark.parametrize("shared", [False, True])
def test_the_m_step_maximises_the_bound(kind, shared):
    """The statistics hold the bound's slope in each coefficient and each covariance."""
    model, y, inputs = setting(kind, shared_emission=shared)
    model.unfreeze()
    model(y, LENGTHS, inputs).sum().backward()
    with torch.no_grad():
        sums = model.expect_batch(model.prepare_batch(y, LENGTHS, inputs)).statistics[0][1]
    for index, (blocks, cov) in enumerate(model._regressions()):
        pooled = len(cov.shape) == 2
        weight, _, cross, squares = (x.sum(0) if pooled else x for x in sums[4 * index :][:4])
        noise, means = cov(), [block().reshape(*cross.shape[:-1], -1) for block in blocks]
        inverse = noise.inverse()
        implied = (inverse.detach() @ cross * torch.cat(means, -1)).sum()
        implied = implied - ((weight * noise.logdet()).sum() + (inverse * squares).sum()) / 2
        raws = [parameter.raw for parameter in (*blocks, cov)]
        assert_close(torch.autograd.grad(implied, raws), [raw.grad for raw in raws])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (SwitchingLDS, {}),
        (SwitchingLDS, {"shared_emission": True, "observation_covariance": "diagonal"}),
        (SwitchingChains, {"transition_covariance": "spherical"}),
    ],
)
def test_em_never_lowers_the_bound(kind, options):
    model, y, inputs = setting(kind, num_steps=25, max_sweeps=3, **options)
    y[torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.1] = torch.nan
    result = torchssm.fit(model, y, [25, 18, 9], inputs, max_iter=12, tol=0, seed=0)
    assert rises([*result.history, result.log_likelihood])
    assert result.history[-1] > result.history[0] + 1


@pytest.mark.slow
@both_kinds
def test_em_recovers_a_simulated_model(kind):
    def build():
        model = kind(2, 1, 1, shared_emission=True, inference="variational", sweep_tol=1e-3)
        model.observation, model.observation_offset, model.observation_cov = 1.0, 0.0, 0.01
        return model.double().freeze("observation", "observation_offset", "observation_cov")

    truth, model = build(), build()
    truth.transition, truth.transition_offset = [[[0.4]], [[0.8]]], [[-1.0], [0.4]]
    truth.transition_cov, truth.transitions.matrix = [[[0.3]], [[0.1]]], [[0.9, 0.1], [0.1, 0.9]]
    truth.initial_mean, truth.initial_cov = [[-1.7], [2.0]], 0.3
    y = truth.sample(40, num_samples=60, seed=0).y.detach()
    torchssm.fit(model, y, max_iter=30, tol=0.1, restarts=2, seed=0)
    order = model.transition_offset[:, 0].argsort()
    for name in ("transition", "transition_offset", "transition_cov"):
        assert_close(getattr(model, name)[order], getattr(truth, name), rtol=0.1, atol=0.03)
    assert_close(model.transitions.matrix, truth.transitions.matrix, rtol=0, atol=0.03)


def test_draws_follow_the_approximation_under_a_driven_switch():
    model, y, inputs = setting(SwitchingLDS, transitions=transitions.InputDriven(2, 1))
    draws = model.sample_posterior(y, inputs=inputs, num_samples=4000, seed=0)
    found = model.smooth(y, inputs=inputs)
    assert_close(draws.double().mean(0), found.probs[..., 1], rtol=0, atol=0.04)
    rounded = model.float()(y, inputs=inputs)
    assert_close(rounded, found.log_likelihood.float(), rtol=0, atol=1e-4)
    model.double().inference, model.num_components = "gaussian_sum", 8
    assert (found.log_likelihood < model(y, inputs=inputs)).all()


def test_an_impossible_sequence_spares_the_others():
    model, y, inputs = setting(SwitchingLDS)
    model.transitions.matrix = [[0.5, 0.5], [0.0, 1.0]]
    bounds = model(y, inputs=inputs, labels=[[1, 0, -1, -1], [-1] * 4, [-1] * 4])
    assert bounds[0] == -torch.inf
    assert_close(bounds[1:], model(y[1:], inputs=inputs[1:]))
    bounds[1:].sum().backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())


def test_singular_noise_is_refused():
    model, y, inputs = setting(SwitchingLDS)
    model.transition_cov = [[[1.0, 0.0], [0.0, 1.0]], [[1.0, 0.0], [0.0, 0.0]]]
    with pytest.raises(ValueError, match="positive definite transition_cov, and that of regime 1"):
        model(y, inputs=inputs)
