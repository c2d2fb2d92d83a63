"""The Triton kernels: on a GPU if there is one, and otherwise in Triton's interpreter."""

import math
import os
import subprocess
import sys

import pytest
import torch

from tests.functional.cases import assert_close, double, leaves, random_potentials, seeded
from tests.functional.test_hmm import banded
from tests.oracles import enumerate_paths
from torchssm import functional as F
from torchssm.functional._hmm import accelerator, scan, triton
from torchssm.functional._hmm.checks import prepare

kernels = pytest.importorskip("torchssm.kernels.triton.hmm", exc_type=ImportError)
DEVICE = "cpu" if kernels.INTERPRETED else "cuda"

COMPILE = """
import runpy, sys, triton
from triton.backends.compiler import GPUTarget

kernels = runpy.run_path(sys.argv[1])
for capability, dtype, block, flag in [(80, "fp32", 8, False), (90, "fp64", 32, True)]:
    for kernel in kernels["forward"], kernels["backward"]:
        fixed = {x: block if x == "BLOCK" else flag for x in kernel.arg_names if x.isupper()}
        types = {
            x: "i32" if x.endswith(("steps", "size", "stride")) else "*" + dtype
            for x in kernel.arg_names
        }
        types |= {"lengths": "*i64"} | dict.fromkeys(fixed, "constexpr")
        source = triton.compiler.ASTSource(kernel, types, fixed)
        target, warps = GPUTarget("cuda", capability, 32), max(1, block * block // 512)
        built = triton.compile(source, target, {"num_warps": warps})
        assert built.asm["cubin"] and f".target sm_{capability}" in built.asm["ptx"]
        print(capability, built.name)
"""


def answers(operands, lengths, backend):
    inputs = leaves(x.to(DEVICE) for x in operands)
    total = F.hmm_log_likelihood(*inputs, lengths, backend=backend)
    probs, again = F.hmm_filter(*inputs, lengths, backend=backend)
    weights = torch.rand(probs.shape, generator=seeded()).to(probs)
    losses = total @ weights[:, 0, 0], (probs * weights).sum() + again.sum()
    grads = [torch.autograd.grad(x, inputs, materialize_grads=True) for x in losses]
    with torch.no_grad():
        smoothed = [
            F.hmm_smooth(*inputs, lengths, pairwise=x, backend=backend) for x in (True, "sum")
        ]
    return total, probs, grads, smoothed


def test_equals_enumeration():
    operands = [x.to(DEVICE) for x in random_potentials(4, 3)]
    exact = enumerate_paths(*random_potentials(4, 3))
    found = [x.cpu() for x in F.hmm_smooth(*operands, pairwise=True, backend="triton")]
    assert_close(found, (exact.probs, exact.log_likelihood, exact.pairwise))
    assert_close(F.hmm_log_likelihood(*operands, backend="triton").cpu(), exact.log_likelihood)
    assert_close(F.hmm_viterbi(*operands, backend="triton").log_prob.cpu(), exact.scores.max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("num_steps", "size", "sequences", "steps"),
    [(1, 1, None, None), (4, 3, None, None), (3, 5, 1, None), (3, 4, None, 1), (3, 64, 1, 1)],
)
def test_values_and_gradients_on_ragged_batches(num_steps, size, sequences, steps):
    initial, moves, emitted = random_potentials(num_steps, size, (2,))
    lengths = [num_steps, (num_steps + 1) // 2]
    emitted[1, lengths[1] :] = moves[1, lengths[1] - 1 :] = math.nan
    operands = initial[:sequences], moves[:sequences, :steps].mT, emitted
    assert_close(answers(operands, lengths, "triton"), answers(operands, lengths, "torch"))


def test_float32_with_zeros_far_apart_emissions_and_an_impossible_sequence():
    emitted = -300 * torch.rand(2, 5, 3, generator=seeded())
    emitted[0, 1, :2] = -math.inf
    emitted[1, 2] -= 5000
    operands = double([0, -math.inf, -math.inf]).float(), banded(3, ring=False).float(), emitted
    found = answers(operands, None, "triton")
    assert found[0][0] == -math.inf
    assert_close(found, answers([x.double() for x in operands], None, "torch"), 1e-4)


def test_second_derivatives_and_those_of_the_smoother():
    inputs, results = leaves(x.to(DEVICE) for x in random_potentials(3, 2)), []
    for backend in ("triton", "torch"):
        total = F.hmm_log_likelihood(*inputs, backend=backend)
        (probs,) = torch.autograd.grad(total, inputs[2], create_graph=True)
        loss = (probs * F.hmm_smooth(*inputs, backend=backend).probs).sum()
        results.append(torch.autograd.grad(loss, inputs))
    assert_close(*results)


@pytest.mark.filterwarnings("ignore:invalid value", "ignore:All-NaN")  # NumPy's, in the interpreter
@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("operand", [1, 2])
def test_a_bad_potential_is_located(value, operand):
    operands = [x.to(DEVICE) for x in random_potentials(3, 3)]
    operands[operand][1, 0] = value
    with pytest.raises(ValueError, match=f"got {value} in sequence 0 at step 1"):
        F.hmm_log_likelihood(*operands, backend="triton")


def test_too_many_states_or_the_wrong_device(monkeypatch):
    with pytest.raises(ValueError, match="at most 64 states, got 65"):
        F.hmm_filter(*random_potentials(2, 65), backend="triton")
    monkeypatch.setattr(kernels, "INTERPRETED", False)
    with pytest.raises(ValueError, match="needs CUDA tensors, got cpu"):
        F.hmm_filter(*random_potentials(2, 3), backend="triton")


@pytest.fixture
def potentials(monkeypatch):
    monkeypatch.setattr(accelerator, "_has_triton", lambda device: True)
    accelerator._triton_agrees.cache_clear()
    yield prepare(*(x.to(DEVICE) for x in random_potentials(20, 3)), None)[0]
    accelerator._triton_agrees.cache_clear()


def test_auto_takes_triton_after_one_comparison(potentials):
    random_state = torch.get_rng_state()
    with torch.inference_mode():
        assert accelerator.choose(potentials) is triton
    assert accelerator.choose(potentials) is triton
    assert accelerator._triton_agrees.cache_info().misses == 1
    assert torch.equal(random_state, torch.get_rng_state())


@pytest.mark.parametrize("fault", [lambda total: total + 0.01, lambda total: 1 / 0])
def test_auto_says_once_that_the_comparison_failed(potentials, monkeypatch, fault):
    for name in ("log_likelihood", "smooth"):
        monkeypatch.setattr(triton, name, getattr(scan, name))
    monkeypatch.setattr(triton, "filter", lambda x: [fault(y) for y in scan.filter(x)])
    with pytest.warns(RuntimeWarning, match="failed their comparison") as said:
        assert [accelerator.choose(potentials) for _ in range(2)] == [scan, scan]
    assert len(said) == 1


@pytest.mark.slow
def test_compiles_for_sm_80_and_sm_90(tmp_path):
    # A process cannot both interpret and compile. This one loads neither torch nor the library.
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", COMPILE, kernels.__file__]
    built = subprocess.check_output(command, env=environment, text=True).splitlines()
    assert built == ["80 forward", "80 backward", "90 forward", "90 backward"]
