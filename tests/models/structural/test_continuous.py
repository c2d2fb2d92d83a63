import math

import pytest
import torch
from torch.testing import assert_close

import torchssm
from torchssm import structural as s
from torchssm.data import load_dataset

KERNELS = {
    s.OrnsteinUhlenbeck: lambda r: (-r).exp(),
    s.Matern32: lambda r: (1 + 3**0.5 * r) * (-(3**0.5) * r).exp(),
    s.Matern52: lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * (-(5**0.5) * r).exp(),
}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def close(actual, expected):
    assert_close(actual, expected, rtol=0, atol=1e-7)


def gp(kind, lengthscale=1.3, variance=2.0, noise=0.1):
    part = kind().double()
    part.lengthscale, part.variance = lengthscale, variance
    model = s.Structural(part)
    model.noise_variance = noise
    return model, lambda a, b: part.variance * KERNELS[kind]((a - b).abs() / part.lengthscale)


def data(size=40):
    generator = torch.Generator().manual_seed(0)
    gaps, noise = torch.rand(2, size, generator=generator).double()
    gaps[5:7], gaps[9] = 0, 1e-10
    times = gaps.cumsum(0)
    y = times.sin() + noise
    y[12] = torch.nan
    return y, times


def dense(kernel, noise, y, times, new, basis=lambda t: t[:, None][:, :0]):
    """A dense GP, plus basis functions whose weights have a flat prior."""
    y, times = y[~y.isnan()], times[~y.isnan()]
    cov = kernel(times[:, None], times) + noise * torch.eye(len(y))
    cross, design, precision = kernel(new[:, None], times), basis(times), cov.inverse()
    information = design.T @ precision @ design
    weights = information.inverse() @ design.T @ precision @ y
    residual, left = y - design @ weights, basis(new) - cross @ precision @ design
    variance = kernel(new, new) - (cross @ precision * cross).sum(-1)
    variance = variance + (left @ information.inverse() * left).sum(-1)
    terms = cov.logdet() + information.logdet() + residual @ precision @ residual
    mean = basis(new) @ weights + cross @ precision @ residual
    return -(terms + len(y) * math.log(2 * math.pi)) / 2, mean, variance


def check_against_dense(model, kernel, y, times, new, **options):
    likelihood, mean, variance = dense(kernel, model.noise_variance, y, times, new, **options)
    value, prediction = model(y, times=times), model.predict(y, new, times=times)
    close(value, likelihood)
    close(prediction.mean[:, 0], mean)
    close(prediction.variance[:, 0], variance)
    return value, likelihood


@pytest.mark.parametrize("kind", KERNELS)
def test_equals_the_dense_gp(kind):
    (model, kernel), (y, times) = gp(kind), data()
    times[30:] += 1e7
    new = torch.cat([tensor([3.3, -1e9, 2e7, -0.5, 3.3, 5e6]), times[[5, 0, 12, 39]]])
    values = check_against_dense(model, kernel, y, times, new)
    close(*(torch.autograd.grad(value, list(model.parameters())) for value in values))


@pytest.mark.parametrize("kind", KERNELS)
def test_equals_the_dense_gp_on_co2(kind):
    table = load_dataset("co2")
    y, times = table.y[0, :300, 0].double(), table.times[0, :300]
    week = (times[1] - times[0]).item()
    model, kernel = gp(kind, lengthscale=20 * week, variance=6.0)
    new = times[0] + week * torch.linspace(-20, 330, 57).double()
    check_against_dense(model, kernel, y - y.nanmean(), times, new)


@pytest.mark.parametrize("order", [0, 1])
def test_a_diffuse_trend_adds_to_a_matern(order):
    (model, matern), (y, times) = gp(s.Matern32), data()
    model = model + (s.IntegratedWiener() if order else s.Wiener()).double()

    def kernel(a, b):
        low, high = a.minimum(b) + 3, a.maximum(b) + 3  # any earlier origin will do
        return matern(a, b) + (low**2 * (3 * high - low) / 6 if order else low)

    def basis(t):
        return t[:, None] ** torch.arange(order + 1)

    check_against_dense(model, kernel, y, times, tensor([25, -2, 4.4, -0.1]), basis=basis)


def test_a_distant_early_time_disturbs_no_other_prediction():
    model, (y, times) = s.Structural(s.IntegratedWiener()).double(), data()
    alone, beside = (model.predict(y, new, times=times) for new in ([0.7], [0.7, -1e8]))
    close(beside.mean[:1], alone.mean)
    close(beside.variance[:1], alone.variance)
    assert beside.variance[1].item() == pytest.approx(1e24 / 3, rel=1e-6)


def test_wiener_and_ornstein_uhlenbeck_as_equations():
    y, times = data()
    theta, length, gaps = 1.7, 0.6, times.diff(prepend=times[:1])
    ou, wiener = gp(s.OrnsteinUhlenbeck, length, theta**2)[0], s.Structural(s.Wiener().double())
    wiener.wiener.variance = theta**2
    decay = (-gaps / length).exp()
    cases = [
        (wiener.wiener, 0, theta, decay**0, theta**2 * gaps),
        (ou.ornstein_uhlenbeck, -1 / length, theta * (2 / length) ** 0.5, decay, None),
    ]
    batch = ou.prepare_batch(y, times=times)
    for part, drift, diffusion, transition, cov in cases:
        matrices = tensor([[[drift]], [[diffusion]], [[1]]])
        general = s.SDE.from_parameters(*matrices, start="diffuse")
        for block in (part.block(batch), general.block(batch)):
            close(block.transition.flatten(), transition)
            close(block.transition_cov.flatten(), theta**2 * (1 - decay**2) if cov is None else cov)


def test_a_stationary_sde_equals_the_dense_gp():
    drift, diffusion = tensor([[0, 1], [-4, -0.5]]), tensor([[0], [2]])
    model = s.Structural(s.SDE.from_parameters(drift, diffusion, [[1, 0]]))

    def kernel(a, b):  # of a damped oscillator, whose variance here is 1
        lag, frequency = (a - b).abs(), (4 - 1 / 16) ** 0.5
        return (-lag / 4).exp() * (
            (frequency * lag).cos() + (frequency * lag).sin() / frequency / 4
        )

    check_against_dense(model, kernel, *data(), tensor([30, -1, 2.2]))


def test_ragged_predictions_equal_separate_ones():
    y, times = data()
    model = (s.Matern32(dim=2) + s.Regression(1, dim=2)).double()
    y, inputs = torch.stack([y, y.flip(0)], -1), times.cos()[:, None]
    cuts, new = [slice(0, 40), slice(3, 20)], [tensor([4.0]), tensor([50, -1, 2])]
    ys, us, ts = ([x[cut] for cut in cuts] for x in (y, inputs, times))
    new_inputs = [t.cos()[:, None] for t in new]
    together = model.predict(ys, new, inputs=us, times=ts, new_inputs=new_inputs)
    for i in range(2):
        alone = model.predict(ys[i], new[i], inputs=us[i], times=ts[i], new_inputs=new_inputs[i])
        for both, one in zip(together, alone, strict=True):
            close(both[i, : len(one)], one)
            assert not both[i, len(one) :].any()


@pytest.mark.parametrize("make", [s.Matern52, s.Wiener, s.IntegratedWiener, lambda: s.SDE(2)])
def test_unix_seconds_in_float32(make):
    y, times = data()
    seconds, new = (10 * times).long(), torch.tensor([33, -5, 400])
    model, epoch = s.Structural(make()).initialize(y, times=seconds), 1_700_000_001
    value = model(y, times=(seconds + epoch).tolist())
    prediction = model.predict(y, new + epoch, times=seconds + epoch)
    assert value.dtype == torch.float32
    assert value == model(y, times=seconds)
    exact = model.double().predict(y, new, times=seconds)
    assert_close(prediction, exact, rtol=1e-3, atol=1e-4, check_dtype=False)


@pytest.mark.parametrize("make", [s.Matern52, lambda: s.SDE(2)])
def test_extreme_gaps_in_float32(make):
    model, times = s.Structural(make()), tensor([0, 0, 1e-30, 1e-12, 1e-9, 1e-8, 1, 1e15])
    value = model(torch.arange(8.0), times=times)
    value.backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    assert_close(value, model.double()(torch.arange(8.0), times=times).float())


@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_learning_in_any_unit_of_time(unit):
    truth, times = gp(s.Matern32, lengthscale=3 * unit)[0], unit * data(600)[1]
    y = truth.sample(600, times=times, seed=0).y.detach()
    model = s.Structural(s.Matern32()).double()
    result = torchssm.fit(model, y, times=times, method="lbfgs")
    assert result.log_likelihood >= truth(y, times=times)
    assert model.matern32.lengthscale.item() == pytest.approx(3 * unit, rel=0.3)


@pytest.mark.parametrize("start", ["stationary", "known"])
def test_an_sde_with_a_given_observation_starts_in_the_units_of_the_data(start):
    (y, times), values = data(), []
    for unit in (1, 1e4):
        part = s.SDE(2, start=start).double()
        part.observation = [[1, 0]]
        model = s.Structural(part.freeze("observation")).initialize(unit * y, times=times)
        values.append(model(unit * y, times=times) + y.isfinite().sum().item() * math.log(unit))
    close(*values)


def test_an_sde_keeps_the_precision_of_arrays():
    drift = tensor([[-0.1]])
    assert torch.equal(s.SDE.from_parameters(drift.numpy(), [[1]], [[1]]).drift, drift)


def test_errors_name_the_cause():
    y, times = data()
    model = s.Structural(s.Matern32())
    with pytest.raises(ValueError, match="pass times"):
        model(y)
    with pytest.raises(ValueError, match="new_times must be finite"):
        model.predict(y, [math.nan], times=times)
    with pytest.raises(ValueError, match="level moves step by step"):
        (model + s.Level()).predict(y, [1.0], times=times)
    with pytest.raises(ValueError, match="grows without bound"):
        torchssm.fit(s.Structural(s.SDE(1, start="diffuse")), y, times=times)
    with pytest.raises(ValueError, match="earlier one"):
        s.Structural(s.SDE(1, start="known")).predict(y, [-1.0], times=times)
    for start, message in [("stationary", "no stationary"), ("known", "outgrows")]:
        with pytest.raises(ValueError, match=message):
            s.Structural(s.SDE.from_parameters([[1]], [[1]], [[1]], start=start))(
                y, times=1e4 * times
            )
