"""Gaussian filters of float32 models are right, or say that rounding may have spoiled them."""

from functools import partial

import pytest
import torch
from torch.distributions import Normal, Poisson
from torch.testing import assert_close

from torchssm import StateSpaceModel, SwitchingLDS, filters, functional

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

TIME = torch.arange(30.0, dtype=torch.float32)
Y = (3 * TIME + TIME.sin())[:, None]
MOVE = torch.tensor([[1.0, 1.0], [0.0, 1.0]], dtype=torch.float32)


def tracker(kind, spread=1e3, origin=0.0, offset=0.0, dtype=torch.float32):
    move = MOVE.to(dtype)
    model = StateSpaceModel(
        lambda: Normal(move.new_tensor([origin, 0.0]), spread),
        lambda x: Normal(x @ move.T, 0.1),
        lambda x: Normal(x[..., :1] + offset, 1.0),
    )
    return kind(model)


def switching(spread=1e3):
    model, eye = SwitchingLDS(1, 2, 1).float(), torch.eye(2)[None]
    model.initial_cov, model.transition, model.transition_cov = (
        spread**2 * eye,
        MOVE[None],
        eye / 100,
    )
    model.observation = eye[:, :1]
    return model


def exact(spread):
    eye = torch.eye(2, dtype=torch.float64)
    system = functional.LinearGaussian([0, 0], spread**2 * eye, MOVE, eye / 100, eye[:1], [[1]])
    return functional.kalman_smooth(Y.double(), system, square_root=True)


LINEARIZED = {
    "extended": partial(tracker, filters.ExtendedKalmanFilter),
    "unscented": partial(tracker, filters.UnscentedKalmanFilter),
    "gaussian-sum": partial(tracker, filters.GaussianSumFilter),
    "switching": switching,
    "rao-blackwell": lambda spread=1e3: filters.RaoBlackwellizedFilter(switching(spread), 2),
}
TILTED = {
    "laplace": partial(tracker, filters.LaplaceFilter),
    "assumed-density": partial(tracker, filters.AssumedDensityFilter),
    "propagation": partial(tracker, partial(filters.ExpectationPropagation, sweep_tol=1e-3)),
}
ALL = LINEARIZED | TILTED


def test_the_reference_has_the_known_values():
    assert exact(1e3).mean[0, 1] == pytest.approx(2.939, abs=5e-4)
    assert exact(1e3).cov[0, 1, 1] == pytest.approx(0.036, abs=5e-4)


@pytest.mark.parametrize("name", ALL)
def test_a_vague_start_is_smoothed_exactly(name):
    spread = 1e3 if name in LINEARIZED else 1e2
    found, expected = ALL[name](spread).smooth(Y), exact(spread)
    for field in ("mean", "cov", "log_likelihood"):
        assert_close(getattr(found, field), getattr(expected, field).float(), rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", LINEARIZED)
def test_a_stream_is_as_right_as_a_batch_and_takes_a_narrow_state(name):
    model, state = LINEARIZED[name](), None
    for y in Y[:5]:
        found, state = model.step(y, state)
    whole = model.filter(Y[:6])
    assert_close((found.mean, found.cov), (whole.mean[4], whole.cov[4]))
    narrow = state.map(lambda x: x.float() if x.is_floating_point() else x)
    assert_close(model.step(Y[5], narrow)[0].mean, whole.mean[5])
    assert model.forecast(Y, 2, num_samples=3).mean.dtype == torch.float32


@pytest.mark.parametrize("name", ALL)
def test_an_update_that_cancels_is_warned_of(name):
    with pytest.warns(RuntimeWarning, match="step 0 shrinks a variance.*start less vaguely"):
        ALL[name](1e6 if name in LINEARIZED else 1e3)(Y[:3])


@pytest.mark.parametrize("kind", [filters.ExtendedKalmanFilter, filters.GaussianSumFilter])
@pytest.mark.parametrize(
    ("options", "message"),
    [({"origin": 5e6, "offset": -5e6}, "The state at"), ({"offset": 5e6}, "Column 0 of y")],
)
def test_values_too_large_for_their_noise_are_warned_of(kind, options, message):
    y = Y[:2] + sum(options.values())
    with pytest.warns(RuntimeWarning, match=f"{message}.*float64"):
        tracker(kind, **options)(y)
    tracker(kind, **options, dtype=torch.float64)(y)


def test_sigma_points_with_large_weights_are_warned_of():
    with pytest.warns(RuntimeWarning, match="float64"):
        tracker(partial(filters.UnscentedKalmanFilter, alpha=1e-3), 1.0)(Y)


def test_large_counts_keep_their_digits():
    model = StateSpaceModel(
        lambda: Normal(0.0, 0.1), lambda x: Normal(x, 0.01), lambda x: Poisson(1e5 * x.exp())
    )
    engine, y = filters.LaplaceFilter(model), (1e5 + 300 * Y[:5]).round()
    assert_close(engine(y), engine(y.double()).float(), rtol=0, atol=1e-3)
