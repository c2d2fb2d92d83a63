"""Moving an input by a constant moves the level, and changes nothing else."""

import pytest
import torch
from torch.testing import assert_close

import torchssm
from torchssm import structural as s

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NOISE = torch.randn(3, 40, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
INPUTS = (64 * NOISE[0]).round() / 64  # Adding a constant to these is exact.
Y = 2 * INPUTS + 0.3 * NOISE[1].cumsum(0) + 0.5 * NOISE[2]
MODELS = {
    "level": lambda: s.Level() + s.Regression(1),
    "trend-last": lambda: s.Regression(1) + s.Seasonal(3) + s.Trend(),
}
each_distance = pytest.mark.parametrize("distance", [1e5, 1e9])


def close(found, expected):
    assert_close(found, expected, rtol=1e-5, atol=1e-5)


@each_distance
@pytest.mark.parametrize("name", MODELS)
def test_every_verb_agrees_with_centred_inputs(name, distance):
    model, y = MODELS[name]().double(), Y.index_fill(0, torch.tensor([7]), torch.nan)
    own, answers = model.state_slices["regression"], []
    level = model.state_slices["level" if name == "level" else "trend"].start
    for origin in (0.0, distance):
        given = {"y": y[:30], "inputs": INPUTS[:30] + origin}
        ahead = model.forecast(**given, horizon=10, future_inputs=INPUTS[30:] + origin)
        smoothed, filtered = model.smooth(**given), model.filter(**given)
        paths = model.sample_posterior(**given, num_samples=200, seed=0)[:, 0]
        at_origin = paths[:, level] + origin * paths[:, own.start]
        answers.append(
            [
                model(**given),
                model.impute(**given),
                model.innovations(**given)[10:],
                smoothed.mean[:, level] + origin * smoothed.mean[:, own.start],
                smoothed.cov[:, own, own],
                filtered.mean[10:, own],
                ahead.mean,
                ahead.variance,
                ahead.log_prob(Y[30:]),
            ]
        )
        assert abs(at_origin.mean() - answers[0][3][0]) < 0.3
    close(*answers)


@each_distance
@pytest.mark.parametrize("name", MODELS)
def test_a_stream_agrees_with_a_batch(name, distance):
    model, state, total = MODELS[name]().double(), None, 0
    for y, inputs in zip(Y[:9], INPUTS + distance, strict=False):
        found, state = model.step(y, state, inputs)
        total = total + found.log_likelihood
    expected, own = model.filter(Y[:9], inputs=INPUTS[:9]), model.state_slices["regression"]
    close((total, found.mean[own]), (expected.log_likelihood, expected.mean[-1, own]))


def test_a_fit_agrees_with_centred_inputs():
    models = [MODELS["level"]().double() for _ in range(2)]
    near, far = (
        torchssm.fit(m, Y, inputs=INPUTS + x) for m, x in zip(models, (0, 1e8), strict=True)
    )
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-5)


def test_predictions_between_and_before_the_data_agree_with_centred_inputs():
    model, times = (s.Wiener() + s.Regression(1)).double(), torch.arange(38.0)
    near, far = (
        model.predict(Y[2:], [-1, 3.5], None, INPUTS[2:] + x, times, new_inputs=INPUTS[:2] + x)
        for x in (0, 1e9)
    )
    close(far, near)


def test_coefficients_that_drift_agree_with_a_vague_start():
    model, inputs = (s.Level() + s.Regression(1, stochastic=True)).double(), INPUTS + 1e4
    model.regression.variance = 1e-8
    system = model.build_system(model.prepare_batch(Y, inputs=inputs))
    system = system._replace(initial_cov=torch.tensor([1e16, 1e8]).double().diag())
    expected = torchssm.functional.kalman_smooth(Y[None], system, square_root=True)
    found = model.smooth(Y[None], inputs=inputs)
    close(found[:3], expected[:3])
