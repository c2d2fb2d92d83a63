"""The compiled Kalman back end against a textbook filter, in floats and in exact fractions."""

import math
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
import torch

from torchssm.functional._kalman import cpu
from torchssm.functional._kalman.operands import Operands

DOUBLE = torch.float64
FLOATS = [name for name in Operands._fields if name != "lengths"]


def random_operands(batch, steps, n, m, each=(), varying=(), missing=0.0, ragged=False):
    generator = torch.Generator().manual_seed(0)

    def draw(name, *core):
        count = steps - 1 if name.startswith("transition") else steps
        time = () if name.startswith("initial") else (max(count, 1) if name in varying else 1,)
        shape = batch if name in each else 1, *time, *core
        value = torch.randn(shape, generator=generator, dtype=DOUBLE)
        if name.endswith("_cov"):
            return value @ value.mT / core[0] + 0.3 * torch.eye(core[0])
        return 0.7 * value / math.sqrt(n) if name == "transition" else value

    y = torch.randn(batch, steps, m, generator=generator, dtype=DOUBLE)
    y[torch.rand(y.shape, generator=generator) < missing] = math.nan
    lengths = torch.randint(1 if ragged else steps, steps + 1, (batch,), generator=generator)
    y[torch.arange(steps) >= lengths[:, None]] = math.inf
    cores = (n,), (n, n), (n, n), (n, n), (m, n), (m, m), (n,), (m,)
    return Operands(y, lengths, *(draw(k, *c) for k, c in zip(FLOATS[1:], cores, strict=True)))


def operands_of(y, initial_cov, transition, transition_cov, observation, observation_cov):
    y, initial_cov, *others = (
        torch.tensor(np.array(value), dtype=DOUBLE)[None]
        for value in (y, initial_cov, transition, transition_cov, observation, observation_cov)
    )
    n, (_, steps, m) = initial_cov.shape[-1], y.shape
    start, offsets = y.new_zeros(1, n), (y.new_zeros(1, 1, n), y.new_zeros(1, 1, m))
    return Operands(
        y, torch.tensor([steps]), start, initial_cov, *(x[None] for x in others), *offsets
    )


def textbook_sequence(operands, b):
    def at(name, t):
        value = getattr(operands, name)
        value = value[min(b, len(value) - 1)]
        value = value if name.startswith("initial") else value[min(t, len(value) - 1)]
        return (value + value.mT) / 2 if name.endswith("_cov") else value

    mean, cov, total = at("initial_mean", 0), at("initial_cov", 0), 0
    filtered, predicted = [], []
    for t in range(operands.lengths[b]):
        seen = ~at("y", t).isnan()
        design = at("observation", t)[seen]
        innovation = at("y", t)[seen] - at("observation_offset", t)[seen] - design @ mean
        spread = design @ cov @ design.T + at("observation_cov", t)[seen][:, seen]
        precision = spread.inverse()
        total -= (innovation @ precision @ innovation + (2 * math.pi * spread).logdet()) / 2
        gain = cov @ design.T @ precision
        mean, cov = mean + gain @ innovation, cov - gain @ spread @ gain.T
        filtered.append((mean, cov))
        transition = at("transition", t)
        mean = transition @ mean + at("transition_offset", t)
        cov = transition @ cov @ transition.T + at("transition_cov", t)
        predicted.append((mean, cov))
    smoothed, crosses = [filtered[-1]], []
    for t in reversed(range(len(filtered) - 1)):
        (mean, cov), (next_mean, next_cov) = filtered[t], smoothed[0]
        slope = cov @ at("transition", t).T @ predicted[t][1].inverse()
        crosses.insert(0, slope @ next_cov)
        cov = cov + slope @ (next_cov - predicted[t][1]) @ slope.T
        smoothed.insert(0, (mean + slope @ (next_mean - predicted[t][0]), cov))

    def padded(values):
        return torch.stack([*values, *[0 * values[0]] * (operands.y.shape[1] - len(values))])

    cross = padded([*crosses, 0 * cov])[:-1]
    return {
        "log_likelihood": (total,),
        "filter": (*map(padded, zip(*filtered, strict=True)), total),
        "smooth": (*map(padded, zip(*smoothed, strict=True)), cross, total),
    }


def textbook(operands, kind):
    results = [textbook_sequence(operands, b)[kind] for b in range(len(operands.y))]
    return [torch.stack(values) for values in zip(*results, strict=True)]


def compiled(operands, kind):
    results = getattr(cpu, kind)(operands)
    return [results] if kind == "log_likelihood" else list(results)


def values_and_gradients(method, operands, kind, names=FLOATS, used=slice(None)):
    leaves = {name: getattr(operands, name).clone().requires_grad_() for name in names}
    results = method(operands._replace(**leaves), kind)
    generator = torch.Generator().manual_seed(1)
    loss = sum((x * torch.randn(x.shape, generator=generator)).sum() for x in results[used])
    if not loss.requires_grad:  # Covariances do not depend on the data.
        return [*results, *map(torch.zeros_like, leaves.values())]
    return [*results, *torch.autograd.grad(loss, list(leaves.values()), materialize_grads=True)]


def assert_all_close(actual, expected, tolerance=1e-9):
    for found, wanted in zip(actual, expected, strict=True):
        torch.testing.assert_close(found, wanted, rtol=tolerance, atol=tolerance)


OFFSETS = "transition_offset", "observation_offset"
CASES = {
    "one step": random_operands(2, 1, 3, 2),
    "all varying": random_operands(3, 5, 3, 2, FLOATS, FLOATS, missing=0.3, ragged=True),
    "shared in time": random_operands(3, 4, 2, 5, varying=FLOATS, missing=0.3),
    "one group": random_operands(11, 4, 4, 2, ("initial_mean", *OFFSETS), OFFSETS),
    "steady": random_operands(2, 120, 2, 1, varying=OFFSETS),
    "steady between gaps": random_operands(2, 200, 3, 2, ["observation_cov"], missing=0.01),
    "wide": random_operands(2, 4, 13, 9, missing=0.2, ragged=True),
}


@pytest.mark.parametrize("kind", ["log_likelihood", "filter", "smooth"])
@pytest.mark.parametrize("case", CASES)
def test_values_and_gradients_match_the_textbook(case, kind):
    expected = values_and_gradients(textbook, CASES[case], kind)
    assert_all_close(values_and_gradients(compiled, CASES[case], kind), expected)


@pytest.mark.parametrize("result", range(4))
@pytest.mark.parametrize("name", FLOATS)
def test_one_gradient_of_one_result(name, result):
    arguments = CASES["all varying"], "smooth", [name], slice(result, result + 1)
    expected = values_and_gradients(textbook, *arguments)
    assert_all_close(values_and_gradients(compiled, *arguments), expected)


@pytest.mark.slow
def test_threads_change_nothing():
    operands = random_operands(21, 300, 4, 2, each=["transition_offset"], ragged=True)
    before, results = torch.get_num_threads(), []
    try:
        for threads in 1, 3:
            torch.set_num_threads(threads)
            results.append(values_and_gradients(compiled, operands, "smooth"))
    finally:
        torch.set_num_threads(before)
    assert_all_close(*results, tolerance=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, DOUBLE])
@pytest.mark.parametrize("kind", ["log_likelihood", "filter", "smooth"])
def test_opcheck(kind, dtype):
    operands = random_operands(2, 3, 2, 1, each=["observation_cov"])
    inputs = [x.to(dtype).requires_grad_() if x.is_floating_point() else x for x in operands]
    torch.library.opcheck(torch.ops.torchssm.kalman.default, (*inputs, kind))


@pytest.mark.slow
def test_second_derivatives():
    operands = random_operands(1, 3, 2, 1)

    def smooth(transition):
        return cpu.smooth(operands._replace(transition=transition))

    assert torch.autograd.gradgradcheck(smooth, [operands.transition.requires_grad_()])


def exact_smoother(operands):
    """Condition the joint Gaussian of all states and noises in fractions, skipping zero pivots."""
    y = operands.y[0].numpy()
    initial, transition, process, design, noise = (
        np.vectorize(Fraction)(x.reshape(x.shape[-2:]).numpy()) for x in operands[3:8]
    )
    (steps, m), n = y.shape, len(initial)
    cov = np.zeros((steps * (n + m),) * 2, object)
    states = [slice(t * n, (t + 1) * n) for t in range(steps)]
    cov[states[0], states[0]] = initial
    for previous, state in pairwise(states):
        cov[state] = transition @ cov[previous]
        cov[:, state] = cov[:, previous] @ transition.T
        cov[state, state] += process
    for t, state in enumerate(states):
        rows = slice(steps * n + t * m, steps * n + (t + 1) * m)
        cov[rows] = design @ cov[state]
        cov[:, rows] = cov[:, state] @ design.T
        cov[rows, rows] += noise
    mean, total = np.zeros(len(cov), object), 0.0
    for i, value in enumerate(y.flat, steps * n):
        if cov[i, i] != 0 and not np.isnan(value):
            innovation, gain = Fraction(value) - mean[i], cov[i] / cov[i, i]
            total -= (math.log(2 * math.pi * cov[i, i]) + innovation**2 / cov[i, i]) / 2
            mean, cov = mean + gain * innovation, cov - np.outer(gain, cov[i])
    covs = [cov[state, state] for state in states]
    crosses = [cov[pair] for pair in pairwise(states)]
    results = mean[: steps * n].reshape(steps, n), covs, crosses, total
    return [torch.tensor(np.array(x, float))[None] for x in results]


DATA = np.random.default_rng(0).normal(size=(12, 1))
GAPPY = np.where(np.arange(12)[:, None] % 4 == 0, np.nan, DATA)
EYE, ZERO = np.eye(2), np.zeros((2, 2))
TREND, TURN = [[1, 1], [0, 1]], np.array([[0.99, -0.02], [0.02, 0.99]])
CIRCLE = [[np.linalg.matrix_power(TURN, t)[0] @ [1, 2]] for t in range(8)]
SEASON = [[1, 0, 0, 0], [0, -1, -1, -1], [0, 1, 0, 0], [0, 0, 1, 0]]
HARD = {
    "autoregression": (
        GAPPY,
        np.diag([1, 0]),
        [[0.5, 0.3], [1, 0]],
        np.diag([1, 0]),
        [[1, 0]],
        [[0]],
    ),
    "moving average": (
        DATA,
        EYE,
        [[0.5, 1], [0, 0]],
        [[1, 0.125], [0.125, 2**-6]],
        [[1, 0]],
        [[0]],
    ),
    "known start": (DATA, ZERO, TREND, ZERO, [[1, 0]], [[1]]),
    "no noise at all": (CIRCLE, [[2, 0.3], [0.3, 1]], TURN, ZERO, [[1, 0]], [[0]]),
    "rank-one start": (DATA, np.ones((2, 2)), TURN, ZERO, [[1, 0.3]], [[1]]),
    "fading direction": (DATA, EYE, [[0.5, 0.45], [0.45, 0.5]], ZERO, [[1, 0]], [[1e-3]]),
    "vague trend": (GAPPY, 1e7 * EYE, TREND, np.diag([0.3, 0.01]), [[1, 0]], [[1]]),
    "vague season": (DATA, 1e7 * np.eye(4), SEASON, np.diag([1, 0.1, 0, 0]), [[1, 1, 0, 0]], [[1]]),
    "copied sensor": (DATA * [1, 3], EYE, TURN, EYE, [[1, 0.5], [3, 1.5]], [[1, 3], [3, 9]]),
    "two fine sensors": (np.hstack([DATA, DATA]), [[3]], [[1]], [[0.7]], [[1], [1]], 1e-20 * EYE),
    "tiny steps": (1e-10 * DATA, [[3]], [[1]], [[1e-20]], [[1]], [[0]]),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD)
def test_singular_and_ill_conditioned_systems_match_exact_arithmetic(case):
    operands = operands_of(*HARD[case])
    results = values_and_gradients(compiled, operands, "smooth")
    assert_all_close(results[:4], exact_smoother(operands), 1e-7 if "vague" in case else 1e-9)
    assert all(result.isfinite().all() for result in results)


@pytest.mark.parametrize("unit", [2.0**-200, 2.0**200])
@pytest.mark.parametrize("case", HARD)
def test_units_do_not_matter(case, unit):
    operands = operands_of(*HARD[case])
    covs = {name: getattr(operands, name) * unit**2 for name in FLOATS if name.endswith("_cov")}
    mean, cov, cross, total = cpu.smooth(operands._replace(y=operands.y * unit, **covs))
    assert_all_close([mean / unit, cov / unit**2, cross / unit**2], cpu.smooth(operands)[:3], 0)
    assert total.isfinite()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60, 100))
def test_random_rank_deficient_systems_match_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 4), rng.integers(1, 4)

    def eighths(*shape):  # Their sums and products are exact, so the data are possible.
        return rng.integers(-8, 9, shape) / 8 * (rng.random(shape) < 0.8)

    start, process, noise = (eighths(size, rng.integers(0, size + 1)) for size in (n, n, m))
    transition, design = eighths(n, n), eighths(m, n)
    state, y = start @ eighths(start.shape[1]), np.empty((6, m))
    for row in y:
        row[:] = design @ state + noise @ eighths(noise.shape[1])
        state = transition @ state + process @ eighths(process.shape[1])
    y[rng.random(y.shape) < 0.2] = np.nan
    system = start @ start.T, transition, process @ process.T, design, noise @ noise.T
    operands = operands_of(y, *system)
    assert_all_close(cpu.smooth(operands), exact_smoother(operands))


def test_an_impossible_sequence_leaves_the_others_alone():
    alone = operands_of(*HARD["no noise at all"])
    both = alone._replace(y=alone.y.repeat(2, 1, 1), lengths=alone.lengths.repeat(2))
    both.y[1, -1] += 1e-3
    total, *grads = values_and_gradients(compiled, both, "log_likelihood", FLOATS[1:])
    expected, *expected_grads = values_and_gradients(compiled, alone, "log_likelihood", FLOATS[1:])
    assert total.tolist() == [expected.item(), -math.inf]
    assert_all_close(grads, expected_grads)


@pytest.mark.parametrize("noise", [1.0, 1e-12, 0.0])
def test_long_unstable_covariances_stay_symmetric_and_semi_definite(noise):
    rng = np.random.default_rng(1)
    y = np.where(rng.random((100_000, 1)) < 0.1, np.nan, 0.0)
    process = np.outer([0.5, 1], [0.5, 1]) + 1e-14 * EYE
    operands = operands_of(y, 1e7 * EYE, [[1.05, 1], [0, 1.02]], process, [[1, 0.3]], [[noise]])
    for cov in cpu.filter(operands)[1], cpu.smooth(operands)[1]:
        assert torch.equal(cov, cov.mT)
        eigenvalues = torch.linalg.eigvalsh(cov)
        assert (eigenvalues[..., 0] >= -1e-9 * eigenvalues[..., 1]).all()


def test_an_unstable_known_coordinate_does_not_overflow():
    first = np.diag([1, 0])
    operands = operands_of(np.ones((3000, 1)), first, np.diag([0.5, 2]), first, [[1, 1]], [[1]])
    assert all(result.isfinite().all() for result in cpu.smooth(operands))


def test_an_exact_zero_is_not_ruled_out_by_the_rounding_of_earlier_means():
    operands = operands_of(np.zeros((4, 1)), [[49]], [[1]], [[0]], [[1]], [[0]])
    total = cpu.log_likelihood(operands._replace(initial_mean=operands.initial_mean + 5))
    assert total.item() == pytest.approx(-(25 / 49 + math.log(2 * math.pi * 49)) / 2, rel=1e-12)


@pytest.fixture
def sized(monkeypatch):
    """Compile for the problem's own sizes however small it is; list the general kernels' calls."""
    from torchssm.kernels.cpu.kalman import driver

    calls, memory = [], driver._memory
    monkeypatch.setattr(driver, "_SIZED_STEPS", 0)
    monkeypatch.setattr(driver, "_SIZED_WORK", 0)
    monkeypatch.setattr(driver, "_memory", lambda *args: calls.append(args) or memory(*args))
    return calls


# One pair of sizes, compiled once, at which some products are inlined and others are called.
SIZED_CASES = {
    "one step": random_operands(2, 1, 5, 2),
    "all varying": random_operands(3, 5, 5, 2, FLOATS, FLOATS, missing=0.3, ragged=True),
    "one group": random_operands(3, 4, 5, 2, ("initial_mean", *OFFSETS), OFFSETS),
    "steady between gaps": random_operands(1, 200, 5, 2, missing=0.005),
}


@pytest.mark.parametrize("kind", ["log_likelihood", "filter", "smooth"])
@pytest.mark.parametrize("case", SIZED_CASES)
def test_sized_kernels_match_the_textbook(case, kind, sized):
    expected = values_and_gradients(textbook, SIZED_CASES[case], kind)
    assert_all_close(values_and_gradients(compiled, SIZED_CASES[case], kind), expected)
    assert not sized


@pytest.mark.parametrize(
    ("name", "factor"), [("observation_cov", 0), ("observation_cov", 1e-9), ("initial_cov", 1e7)]
)
def test_sized_kernels_hand_over_an_ill_conditioned_sequence(name, factor, request):
    operands = random_operands(3, 6, 5, 2, each=[name], missing=0.2)
    getattr(operands, name)[1] *= factor
    expected = values_and_gradients(compiled, operands, "smooth")
    general_calls = request.getfixturevalue("sized")
    assert_all_close(values_and_gradients(compiled, operands, "smooth"), expected)
    assert [count for _, count in general_calls] == [2, 2, 2]
