"""The Rao-Blackwellised particle filter, against enumeration of the regimes."""

import pytest
import torch
from torch.testing import assert_close

import torchssm
from tests.models.families import Family
from tests.oracles_switching import enumerate_switches
from torchssm.filters import RaoBlackwellizedFilter
from torchssm.filters._particle.resampling import RESAMPLERS
from torchssm.models import SwitchingChains, SwitchingLDS

both_kinds = pytest.mark.parametrize("kind", [SwitchingLDS, SwitchingChains])


def setting(kind):
    family = Family("", lambda: kind(2, 2, 2, 1))
    model = family.model()
    y, given = family.simulate(model, 1, 5)
    y[0, 1, 0] = y[0, 3] = torch.nan
    return model, y[0], given["inputs"][0]


@both_kinds
@torch.no_grad()
def test_the_likelihood_is_unbiased_with_two_particles(kind):
    model, y, inputs = setting(kind)
    exact = enumerate_switches(model, y, inputs).log_likelihood
    for resampler in RESAMPLERS:
        engine = RaoBlackwellizedFilter(model, 2, resampler=resampler)
        ratios = (engine(y.expand(3000, -1, -1), inputs=inputs, seed=0) - exact).exp()
        error = ratios.std() / len(ratios) ** 0.5
        assert abs(ratios.mean() - 1) < 4 * error < 0.1


@pytest.mark.slow
@both_kinds
@torch.no_grad()
def test_moments_converge(kind):
    model, y, inputs = setting(kind)
    exact, early = (
        enumerate_switches(model, y, inputs),
        enumerate_switches(model, y[:3], inputs[:3]),
    )
    engine = RaoBlackwellizedFilter(model, 3000)
    filtered, smoothed = (f(y, inputs=inputs, seed=0) for f in (engine.filter, engine.smooth))
    for name in ("probs", "mean", "cov"):
        assert_close(getattr(filtered, name)[2], getattr(early, name)[2], rtol=0, atol=0.005)
        assert_close(getattr(smoothed, name), getattr(exact, name), rtol=0, atol=0.02)


@both_kinds
def test_the_gradient_converges(kind):
    model, y, inputs = setting(kind)
    model.num_components = 16  # nothing is merged
    total = model(y, inputs=inputs)
    assert_close(total, enumerate_switches(model, y, inputs).log_likelihood)

    def slope(value):
        free = [p for p in model.parameters() if p.requires_grad]
        return torch.cat([grad.flatten() for grad in torch.autograd.grad(value, free)])

    exact = slope(total)
    few, many = (
        (slope(RaoBlackwellizedFilter(model, count)(y, inputs=inputs, seed=0)) - exact).norm()
        for count in (10, 3000)
    )
    assert many < min(few / 5, 0.005 * exact.norm())


def test_forbidden_moves_and_an_impossible_sequence():
    model, y, inputs = setting(SwitchingLDS)
    model.transitions.matrix = [[0.5, 0.5], [0.0, 1.0]]
    engine = RaoBlackwellizedFilter(model, 500)
    given = {"inputs": inputs, "labels": [[1, 0, -1, -1, -1], [-1] * 5], "seed": 0}
    totals = engine(y.expand(2, -1, -1), **given)
    assert totals[0] == -torch.inf
    assert_close(totals[1], enumerate_switches(model, y, inputs).log_likelihood, rtol=0, atol=0.02)
    totals[1].backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())
    paths = engine.sample_posterior(y.expand(2, -1, -1), num_samples=50, **given)
    assert (paths[:, 0] == -1).all()
    assert (paths[:, 1].diff() >= 0).all()


@pytest.mark.slow
def test_fit_trains_the_model_in_place():
    model, _, _ = setting(SwitchingLDS)
    inputs = torch.linspace(-1, 1, 80).reshape(10, 8, 1)
    y = model.sample(8, inputs, seed=0).y.detach()
    before = model.initialize(y, inputs=inputs, seed=0)(y, inputs=inputs).sum()
    torchssm.fit(RaoBlackwellizedFilter(model, 10), y, inputs=inputs, max_iter=10, seed=0)
    assert model(y, inputs=inputs).sum() > before + 1


def test_bad_arguments():
    model, y, inputs = setting(SwitchingLDS)
    with pytest.raises(TypeError, match="SwitchingLDS or SwitchingChains"):
        RaoBlackwellizedFilter(torchssm.LinearGaussianSSM(1, 1))
    state = RaoBlackwellizedFilter(model, 5).advance(y, inputs=inputs)[1]
    with pytest.raises(ValueError, match="num_particles=6"):
        RaoBlackwellizedFilter(model, 6)(y, inputs=inputs, state=state)
