"""A compiled model never silently differs from its engine, and is a module like any other."""

import copy
import pickle
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import MultivariateNormal, Normal, TransformedDistribution, transforms
from torch.testing import assert_close

import torchssm
from tests.accelerator import DEVICE, Accelerator
from tests.compiler.tools import Pendulum, assert_compiled_equals_eager, messy
from torchssm import ExtendedKalmanFilter, ParticleFilter, StateSpaceModel, filters, models
from torchssm.compiler import CompileError, _driver, explain
from torchssm.compiler._native import machine

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ZERO = torch.zeros(1, dtype=torch.float64)
Y = torch.linspace(-1, 1, 18, dtype=torch.float64).reshape(3, 6, 1)


def walk(dynamics=lambda x: Normal(x, 1.0), emission=lambda x: Normal(x, 1.0), initial=None):
    return StateSpaceModel(initial or (lambda: Normal(ZERO, 1.0)), dynamics, emission)


def agree(fast, engine, y=Y, also=()):
    assert_compiled_equals_eager(engine, "forward", {"y": y}, 1e-9, fast, also)


def test_new_sizes_and_new_values_need_no_new_trace():
    engine = ExtendedKalmanFilter(Pendulum().double())
    fast = torchssm.compile(engine)
    fast(**messy(1, 1 + 2))
    engine.model.gravity.data = torch.tensor(3.0, dtype=torch.float64)
    engine.model.start = torch.tensor([0.2, 0.1], dtype=torch.float64)
    with mock.patch.object(_driver, "compile_phase", side_effect=AssertionError):
        assert_compiled_equals_eager(engine, "forward", messy(11, 9), fast=fast)


def test_closures_are_read_afresh_and_get_their_gradients():
    engine = ExtendedKalmanFilter(walk(lambda x: Normal(rate * x + shift, 1.0)))
    fast = torchssm.compile(engine)
    for value in (0.5, 0.9):
        rate = torch.tensor(value, dtype=torch.float64, requires_grad=True)
        shift = rate + 1  # derives from the other
        agree(fast, engine, also=[rate])


@pytest.mark.parametrize("make", [ExtendedKalmanFilter, lambda model: ParticleFilter(model, 9)])
def test_an_encoder_may_give_each_sequence_its_own_values(make):
    engine = make(walk(lambda x: Normal(x * code.tanh(), 1.0), initial=lambda: Normal(code, 1.0)))
    fast = torchssm.compile(engine)
    for size in (3, 2):
        code = Y[:size, :1].clone().requires_grad_()
        agree(fast, engine, Y[:size], also=[code])


def test_numbers_branches_and_options_are_guarded():
    settings = {"rate": 0.5, "is_curved": False}

    def dynamics(x):
        return Normal(settings["rate"] * (x.sin() if settings["is_curved"] else x), 1.0)

    engine = ExtendedKalmanFilter(walk(dynamics, lambda x: Normal(x.tanh(), 0.5)))
    fast = torchssm.compile(engine)
    for change in ({}, {"rate": 0.9}, {"is_curved": True}):
        settings |= change
        agree(fast, engine)
    fast.iterations = engine.iterations = 3
    agree(fast, engine)


def test_a_number_inside_a_distribution_is_guarded():
    class Wide(Normal):
        def log_prob(self, value):
            return super().log_prob(value) * power

    def shifted(x):
        return TransformedDistribution(Normal(x, 1.0), transforms.AffineTransform(power, 1.0))

    for emission in (lambda x: Wide(x, 1.0), shifted):
        fast, results = torchssm.compile(ParticleFilter(walk(emission=emission), 9)), []
        for power in (1.0, 2.0):  # noqa: B007
            results.append(fast(Y, seed=0))
        assert torch.equal(results[1], copy.deepcopy(fast)(Y, seed=0))
        assert not torch.equal(*results)


def test_training_mode_is_guarded():
    model = walk(lambda x: Normal(model.dropout(x), 1.0))
    model.dropout = nn.Dropout(0.5)
    engine = ExtendedKalmanFilter(model)
    fast = torchssm.compile(engine)
    assert not torch.equal(fast(Y), fast(Y))
    agree(fast.eval(), engine)


def test_a_number_that_keeps_changing_is_pointed_out():
    fast = torchssm.compile(ExtendedKalmanFilter(walk(lambda x: Normal(rate * x, 1.0))))
    rate = 0.5
    fast(Y)
    rate = 0.6
    with (
        mock.patch.object(_driver, "_MOST_VERSIONS", 1),
        pytest.warns(match="put that number in a"),
    ):
        fast(Y)


@pytest.mark.parametrize(
    ("function", "problem"),
    [
        (lambda x: x if x.sum() > 0 else -x, "branch on a tensor's value"),
        (lambda x: x * float(x.detach().sum()), "into a Python number"),
        (lambda x: x + torch.tensor(x.tolist()), "hand a tensor to Python"),
        (lambda x: x + x[x > 0].sum(), "mask that depends on values"),
        (lambda x: torch.special.bessel_j0(x), "aten.special_bessel_j0"),
        (lambda x: x + torch.poisson(x.detach().exp()), "aten.poisson"),
        (lambda x: x + ZERO.add_(0 * x.detach().sum()), "in place"),
    ],
)
def test_what_cannot_be_compiled_is_named_with_the_users_line(function, problem):
    fast = torchssm.compile(ParticleFilter(walk(lambda x: Normal(function(x), 1.0)), 9))
    line = function.__code__.co_firstlineno
    with pytest.raises(CompileError, match=rf"{problem}.*test_guards.py, line {line}:"):
        fast(Y)


@pytest.mark.parametrize(
    "dynamics",
    [
        lambda x, time: Normal(x, 4.5 - time),
        lambda x, time: Normal(x + (4.5 - time).log(), 1.0),
        lambda x, time: MultivariateNormal(x, (4.5 - time)[..., None]),
    ],
)
@pytest.mark.parametrize("make", [ExtendedKalmanFilter, lambda model: ParticleFilter(model, 9)])
def test_a_failure_inside_the_loop_gives_the_eager_error(make, dynamics):
    engine, messages = make(walk(dynamics)), []
    for model in (engine, torchssm.compile(engine)):
        with pytest.raises(ValueError, match="step 5") as error:
            model(Y, [2, 6, 6], seed=0)
        messages.append(str(error.value))
    assert messages[0] == messages[1]


def test_a_warning_of_the_eager_filter_is_given_too():
    start = torch.zeros(2, dtype=torch.float64)
    model = walk(
        emission=lambda x: Normal(x.sum(-1, True), 0.1), initial=lambda: Normal(start, 3e4)
    )
    with pytest.warns(RuntimeWarning, match="sequence 0, step 0 shrinks a variance"):
        torchssm.compile(ExtendedKalmanFilter(model))(Y)


def test_a_parameter_that_only_a_gradient_pass_reads_is_found():
    weight = nn.Parameter(ZERO + 0.5)
    model = walk(lambda x: Normal(x * weight if torch.is_grad_enabled() else x, 1.0))
    engine = ParticleFilter(model, 9)
    agree(torchssm.compile(engine), engine, also=[weight])


@torch.no_grad()
def test_a_solve_is_linearised_with_no_gradient_too():
    engine = ExtendedKalmanFilter(
        walk(lambda x: Normal(torch.linalg.solve(2 + x[..., None].sin(), x), 1.0))
    )
    agree(torchssm.compile(engine), engine)


def test_a_model_that_reads_the_batch_size_runs_eagerly_and_says_so():
    engine = ExtendedKalmanFilter(walk(lambda x: Normal(x / len(x), 1.0)))
    fast = torchssm.compile(engine)
    with pytest.warns(RuntimeWarning, match="differ from the eager ones"):
        assert_close(fast(Y), engine(Y))


def test_a_model_that_mixes_sequences_runs_eagerly_and_says_so():
    engine = ExtendedKalmanFilter(walk(lambda x: Normal(x - x.mean(0).detach(), 1.0)))
    fast = torchssm.compile(engine)
    agree(fast, engine, Y[:1])
    with pytest.warns(RuntimeWarning, match="mixes sequences"):
        assert_close(fast(Y), engine(Y))
    assert explain(fast).startswith("eager")


@pytest.mark.parametrize(("make", "axis"), [(ExtendedKalmanFilter, 0), (ParticleFilter, 1)])
def test_mixing_is_found_before_it_shows_in_numbers(make, axis):
    coupling = torch.zeros_like(ZERO)
    fast = torchssm.compile(make(walk(lambda x: Normal(x + coupling * x.mean(axis, True), 1.0))))
    with pytest.warns(RuntimeWarning, match="mixes sequences or particles"):
        fast(Y)
    assert explain(fast).startswith("eager")


def test_tensors_that_a_law_builds_are_not_frozen():
    rate, table = ZERO + 0.5, np.array([0.1])

    def dynamics(x, dt):
        matrix = torch.tensor([[rate[0], 1.0]], dtype=x.dtype) * dt.new_tensor([1, dt[0, 0, 0]])
        return Normal(x * matrix.prod() + torch.from_numpy(table), 1.0)

    engine = ExtendedKalmanFilter(walk(dynamics))
    fast, data = torchssm.compile(engine), {"y": Y[:1], "times": torch.tensor([[0, 1, 2, 3, 5, 9]])}
    for _ in range(2):
        assert_compiled_equals_eager(engine, "forward", data, fast=fast)
        rate += 0.2
        table += 1
    engine.model.dynamics = lambda x, dt: Normal(x * torch.DoubleTensor([dt[0, 0, 0]]), 1.0)
    with pytest.raises(CompileError, match="into a Python number"):
        fast(**data)


def test_what_only_the_gradient_shows_is_guarded():
    layer, learns = nn.Linear(1, 1).double(), False

    def dynamics(x):
        with torch.set_grad_enabled(learns and torch.is_grad_enabled()):
            shift = layer.bias.exp()
        return Normal(layer(x) + shift, 1.0)

    engine = filters.UnscentedKalmanFilter(walk(dynamics))
    fast = torchssm.compile(engine)
    for learns in (False, True):  # noqa: B007
        agree(fast, engine, also=[layer.bias])
    layer.register_full_backward_hook(
        lambda _, grads, __: (grads[0] if grads[0] is None else 0 * grads[0],)
    )
    with pytest.warns(RuntimeWarning, match="a hook or an autograd.Function"):
        found = torch.autograd.grad(fast(Y).sum(), layer.bias)
    assert_close(found, torch.autograd.grad(engine(Y).sum(), layer.bias))


def test_autocast_inside_a_law_runs_eagerly_and_says_so():
    layer = nn.Linear(1, 1)

    def dynamics(x):
        with torch.autocast("cpu", torch.bfloat16):
            moved = layer(x)
        return Normal(moved.float(), 1.0)

    model = walk(dynamics, initial=lambda: Normal(torch.zeros(1), 1.0))
    engine, y = filters.UnscentedKalmanFilter(model), Y.float()
    with pytest.warns(RuntimeWarning, match="under autocast"):
        assert_close(torchssm.compile(engine)(y), engine(y), rtol=0, atol=0)


def test_the_first_calls_check_reaches_no_hook():
    rate, seen = (ZERO + 0.5).requires_grad_(), []
    rate.register_hook(seen.append)
    fast = torchssm.compile(ExtendedKalmanFilter(walk(lambda x: Normal(rate * x, 1.0))))
    fast(Y).sum().backward()
    assert len(seen) == 1


def test_a_distribution_with_inverse_transforms_compiles():
    engine = ParticleFilter(walk(emission=lambda x: torch.distributions.Gumbel(x, 2.0)), 9)
    agree(torchssm.compile(engine), engine)


def test_an_option_with_no_compiled_loop_runs_eagerly_and_says_so():
    engine = ParticleFilter(walk(), 9, auxiliary=True)
    with pytest.warns(RuntimeWarning, match="auxiliary=True has no compiled loop"):
        assert_close(torchssm.compile(engine)(Y, seed=0), engine(Y, seed=0))


def test_a_large_network_runs_eagerly():
    layers = nn.Sequential(nn.Linear(1, 700), nn.Linear(700, 700), nn.Linear(700, 1)).double()
    engine = ExtendedKalmanFilter(walk(lambda x: Normal(layers(x), 1.0)))
    fast = torchssm.compile(engine)
    assert_close(fast(Y), engine(Y))
    assert "torch's own matrix products" in explain(fast)


def test_another_device_and_a_transform_run_eagerly():
    engine = ExtendedKalmanFilter(models.Oscillator())
    y = engine.sample(4, num_samples=2, seed=0).y.detach()
    fast = torchssm.compile(copy.deepcopy(engine))
    assert_close(torch.vmap(fast)(y), engine(y))
    assert "transforming" in explain(fast)
    with Accelerator():
        found = fast.to(DEVICE)(y.to(DEVICE)).cpu()
    assert_close(found, engine(y))
    assert "not on the CPU" in explain(fast)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.autocast])
def test_a_first_call_in_any_mode_spoils_no_later_one(mode):
    engine, y = ExtendedKalmanFilter(Pendulum()), torch.ones(2, 4, 2)
    fast = torchssm.compile(engine)
    with mode("cpu") if mode is torch.autocast else mode():
        assert_close(fast(y.clone()), engine(y))
    assert explain(fast).startswith("compiled")
    assert_compiled_equals_eager(engine, "forward", {"y": y}, 1e-4, fast)


@pytest.mark.parametrize(
    "model", [torchssm.LinearGaussianSSM(1, 1), walk(), filters.EnsembleKalmanFilter(walk())]
)
def test_a_model_with_no_loop_to_compile_is_refused(model):
    with pytest.raises(TypeError, match=f"got {type(model).__name__}"):
        torchssm.compile(model)


def test_it_is_a_module_like_its_engine(tmp_path):
    engine = ExtendedKalmanFilter(models.Oscillator()).double()
    y = engine.sample(30, num_samples=2, seed=0).y.detach()
    twin, fast = copy.deepcopy(engine), torchssm.compile(engine)
    assert (explain(engine), explain(fast)) == (
        "eager: the model is not compiled",
        "not called yet",
    )
    assert list(fast.state_dict()) == list(engine.state_dict())
    with pytest.warns(filters.ConvergenceWarning):
        fits = [torchssm.fit(x, y, method="lbfgs", max_iter=2, seed=0) for x in (fast, twin)]
    assert fits[0].history == pytest.approx(fits[1].history)
    torchssm.save(fast, tmp_path / "model.safetensors")
    copies = copy.deepcopy(fast), pickle.loads(pickle.dumps(fast))
    for model in (engine, torchssm.load(tmp_path / "model.safetensors"), *copies):
        assert_close(model(y), twin(y))
    assert all(explain(model).startswith("compiled") for model in (fast, *copies))


def test_distributed_data_parallel_takes_it():
    engine, y = ExtendedKalmanFilter(Pendulum().double()), messy()["y"].detach()
    expected = torch.autograd.grad(engine(y).sum(), list(engine.parameters()))
    torch.distributed.init_process_group(
        "gloo", store=torch.distributed.HashStore(), rank=0, world_size=1
    )
    try:
        wrapped = nn.parallel.DistributedDataParallel(torchssm.compile(engine))
        for _ in range(2):
            wrapped.zero_grad()
            wrapped(y).sum().backward()
            assert_close([p.grad for p in engine.parameters()], list(expected))
    finally:
        torch.distributed.destroy_process_group()


def test_machine_code_comes_from_disk_unless_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    engine = ExtendedKalmanFilter(walk())

    def compilations():
        kept.append(machine._loaded)  # An earlier call's code may still be needed.
        monkeypatch.setattr(machine, "_loaded", {})
        with mock.patch.object(machine, "_assembled", wraps=machine._assembled) as spy:
            agree(torchssm.compile(engine), engine)
        return spy.call_count

    kept = []
    assert (compilations(), compilations()) == (2, 0)
    path = next(tmp_path.rglob("*.o"))
    path.write_bytes(path.read_bytes()[:-9])
    assert compilations() == 1


def test_no_name_of_the_users_reaches_the_source():
    model = walk(lambda x: Normal(model.unmistakable * x, 1.0))
    model.unmistakable = nn.Parameter(ZERO + 0.5)
    with mock.patch("torchssm.compiler._phase.addresses", wraps=machine.addresses) as spy:
        torchssm.compile(ExtendedKalmanFilter(model))(Y)
    assert spy.call_count == 2
    assert not any("unmistakable" in call.args[0] for call in spy.call_args_list)


@pytest.mark.slow
def test_a_new_process_compiles_nothing_again():
    code = (
        "import torch, torchssm;"
        "engine = torchssm.UnscentedKalmanFilter(torchssm.models.Oscillator());"
        "torchssm.compile(engine)(torch.zeros(5, engine.obs_dim)).backward()"
    )
    runs = [
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True) for _ in "ab"
    ]
    assert [run.returncode for run in runs] == [0, 0]
    assert "compiling" not in runs[1].stderr
