"""Float32 data and times that are too large for their noise get a warning; others get none."""

import pytest
import torch
from torch.distributions import Normal

import torchssm
from torchssm import HMM, LinearGaussianSSM, StateSpaceModel, SwitchingLDS, emissions, filters
from torchssm import structural as s

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TIME = torch.arange(200, dtype=torch.float64)[:, None]
NOISE = 0.02 * torch.randn(200, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
TRACK = 5e6 + 1.3 * TIME + NOISE
VERBS = ("forward", "filter", "smooth", "decode", "impute", "sample_posterior", "advance")


def coarse():
    return pytest.warns(RuntimeWarning, match=r"Column 0 of y .* noise.*model.double\(\)")


def tracker():
    model = s.Structural(s.ConstantVelocity(step_size=1.0))
    model.noise_variance, model.constant_velocity.variance = 4e-4, 1e-6
    return model


def switching():
    model = SwitchingLDS(1, 1, 1)
    model.observation_cov = model.transition_cov = torch.full((1, 1, 1), 4e-4)
    return model


def particles():
    laws = lambda: Normal(0.0, 1.0), lambda x: Normal(x, 1.0), lambda x: Normal(x, 1e7)
    model = StateSpaceModel(*laws)
    model.register_buffer("anchor", torch.zeros(()))
    return filters.ParticleFilter(model, 4)


MODELS = {
    "structural": tracker,
    "linear": lambda: LinearGaussianSSM.from_parameters(
        [0], *[[[x]] for x in (1, 1, 1e-4, 1, 4e-4)]
    ),
    "switching": switching,
    "hmm": lambda: HMM(emissions.Gaussian(2, 1)),
    "particles": particles,
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", MODELS)
def test_every_verb_warns_of_data_far_from_zero(name, dtype):
    model = MODELS[name]().float()
    for verb in set(VERBS) - ({"sample_posterior"} if name == "switching" else set()):
        with coarse():
            getattr(model, verb)(TRACK[:12].to(dtype))
    with coarse():
        model.forecast(TRACK[:12].to(dtype), 1, num_samples=2)
    model(TRACK[:12] - 5e6)


def test_the_first_step_of_a_stream_warns():
    with coarse():
        tracker().float().step(TRACK[0])


@pytest.mark.parametrize(
    "y", [TRACK, TRACK.float(), 2e4 * TIME + NOISE], ids=["wide", "narrow", "steep"]
)
def test_learning_warns(y):
    with coarse():
        tracker().float().initialize(y)
    with coarse():
        torchssm.fit(tracker().float(), y, tol=1e3)


@pytest.mark.parametrize(("dtype", "origin"), [(torch.float64, 0), (torch.float32, 5e6)], ids=str)
def test_after_either_remedy_the_model_scores_as_fit_reported(dtype, origin):
    model, y = tracker().to(dtype), TRACK - origin
    reported = torchssm.fit(model, y).log_likelihood
    assert model(y).item() == pytest.approx(reported, abs=0.05)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    "y",
    [1e3 + 50 * NOISE, TIME, TIME / 7, (TIME / 50).sin() + 300, 0 * TIME + 0.1, TIME // 50 + 2000],
    ids=["noisy", "count", "ramp", "smooth", "constant", "stairs"],
)
def test_ordinary_data_is_silent(y, dtype):
    for model in HMM(emissions.Gaussian(2, 1)), s.Structural(s.Level()):
        model.float()(y.to(dtype))
        model.initialize(y.to(dtype))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_times_that_came_rounded_are_warned_of(dtype):
    model, y, times = s.Structural(s.ConstantVelocity()).to(dtype), NOISE[:20], TIME[:20, 0]
    for gap in (1.0, 60.0):
        with pytest.warns(RuntimeWarning, match="times came in torch.float32.*float64"):
            model(y, times=(1.7e9 + gap * times).float())
    with pytest.warns(RuntimeWarning, match="times came in"):
        model.forecast(y, 2, times=1.7e9 + times, future_times=(1.7e9 + 500 + times[:2]).float())
    torch.testing.assert_close(model(y, times=1.7e9 + times), model(y, times=times))
    for fine in (1.7e9 + 86400 * times, 1e7 + times, times / 7):
        model(y, times=fine.float())


def test_inputs_that_rounding_flattens_are_warned_of():
    model = (s.Level() + s.Regression(1)).float()
    with pytest.warns(RuntimeWarning, match="Column 0 of inputs varies too little"):
        model(NOISE, inputs=1.7e9 + TIME)
    model(NOISE, inputs=2000 + TIME / 12)
