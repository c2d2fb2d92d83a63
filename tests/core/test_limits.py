"""Work that cannot fit is refused with its size, and work that fits is not."""

import json
import subprocess
import sys

import pytest
import torch

from torchssm import HMM, LinearGaussianSSM, ParticleFilter, emissions, models
from torchssm._core import check_memory, limits

# Each line runs under a cap of 6 GB, with what its refusal must mention.
TOO_LARGE = {
    "hmm.forecast(y, 10**9)": "horizon=1000000000",
    "linear.forecast(y, 10**9)": "horizon=1000000000",
    "particles(10).forecast(y, 10**8).mean": "horizon=100000000",
    "particles(10).sample(10**8)": "steps=100000000",
    "hmm.sample(10**400)": "num_steps=1000",
    "hmm.sample(10, num_samples=10**9)": "num_samples=1000000000",
    "hmm.sample_posterior(y, num_samples=10**9)": "num_samples=1000000000",
    "hmm.forecast(y, 5, num_samples=10**9).draws": "num_samples=1000000000",
    "hmm.forecast(y, 5).symbol_probs(10**9)": "num_symbols=1000000000",
    "HMM(emissions.Poisson(1000, 1)).forecast(y.abs().round(), 10**7)": "num_states=1000",
    "particles(10**9)(y)": "num_particles=1000000000",
    "particles(10**6)(torch.randn(10**4, 1))": "graph",
    "particles(10**6).requires_grad_(False).smooth(torch.randn(1000, 1))": "Smoothing",
    "particles(10**5, gradient='transport', ess_threshold=1)(y)": "num_particles=100000",
    "filters.RaoBlackwellizedFilter(SwitchingLDS(2, 1, 1), 10**9)(y)": "num_particles",
    "EnsembleKalmanFilter(models.Lorenz96(4), 10**9)(y.expand(-1, 4))": "num_members",
    "EnsembleKalmanFilter(models.Lorenz96(4), 10**5, rotate=True)(y.expand(-1, 4))": "num_members",
    "HMM(emissions.Gaussian(10**5, 1))": "(100000, 100000)",
    "transitions.LeftToRight(10**5)": "num_states=100000",
    "transitions.ContinuousTime(10**5)": "(100000, 100000)",
    "emissions.Gaussian(2, 10**5)": "(2, 100000, 100000)",
    "emissions.Categorical(2, 10**10)": "10000000000",
    "emissions.Neural(2, 1, 1, hidden=[10**5, 10**5])": "(100000, 100000)",
    "LinearGaussianSSM(10**5, 1)": "(100000, 100000)",
    "LinearGaussianSSM(200, 1).filter(torch.randn(10**6, 1))": "state_dim=200",
    "models.VAR(100, 10**6)": "VAR",
    "models.ARMA(10**6, 0)": "ARMA",
    "HMM(emissions.Autoregressive(2, 1, 10**5))(torch.randn(10**5, 1))": "order=100000",
    "structural.Seasonal(10**6)": "Seasonal",
    "data.load_dataset('nile').future_times(10**9)": "horizon=1000000000",
}
FITTING = [
    "hmm.forecast(y, 5, num_samples=10**9).mean",
    "particles(10**9).sample(5)",
    "emissions.Gaussian(2, 10**5, 'diagonal')",
    "emissions.Gaussian(2, 10**5, 'low_rank', rank=2)",
    "structural.Seasonal(10**6, harmonics=2)",
    "emissions.Gaussian(2, 1000)",
    "LinearGaussianSSM(1000, 1000, stable=True)",
    "particles(10**4).decode(y[:3])",
    "particles(10**4, smoother='backward').requires_grad_(False).smooth(y[:3])",
]
SCRIPT = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, 6 * 10**9))
import torch
from torchssm import *

torch.set_num_threads(1)
y, hmm, linear = torch.randn(7, 1), HMM(emissions.Gaussian(2, 1)), LinearGaussianSSM(1, 1)
particles = lambda count, **options: ParticleFilter(models.StochasticVolatility(), count, **options)
hmm.forecast(y, 2), linear.forecast(y, 2), particles(10).decode(y)
outcomes = {}
for line in json.loads(sys.argv[1]):
    before, message = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, ""
    try:
        eval(line)
    except ValueError as error:
        message = str(error)
    outcomes[line] = message, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3
print(json.dumps(outcomes))
"""


@pytest.fixture(autouse=True)
def no_override(monkeypatch):
    monkeypatch.delenv("TORCHSSM_MAX_GIGABYTES", raising=False)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_under_a_memory_cap():
    command = [sys.executable, "-c", SCRIPT, json.dumps([*FITTING, *TOO_LARGE])]
    outcomes = json.loads(subprocess.check_output(command, timeout=600))
    for line in FITTING:
        message, megabytes = outcomes[line]
        assert not message, line
        assert megabytes < 300, line
    for line, size in TOO_LARGE.items():
        for expected in (size, "GB", "TORCHSSM_MAX_GIGABYTES"):
            assert expected in outcomes[line][0], line


def test_the_variable_sets_the_limit(monkeypatch):
    model = HMM(emissions.Gaussian(2, 1))
    monkeypatch.setenv("TORCHSSM_MAX_GIGABYTES", "0.01")
    with pytest.raises(ValueError, match=r"0\.028 GB, and TORCHSSM_MAX_GIGABYTES is 0\.01 GB"):
        model.sample(10**6)
    assert len(model.sample(2 * 10**5).y) == 2 * 10**5
    monkeypatch.setenv("TORCHSSM_MAX_GIGABYTES", "inf")
    check_memory("Anything", 10**400)
    for wrong in ("lots", "0", "nan"):
        monkeypatch.setenv("TORCHSSM_MAX_GIGABYTES", wrong)
        with pytest.raises(ValueError, match="must be a number above 0"):
            model.sample(10**6)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/memory.limit_in_bytes")],
)
def test_a_control_group_above_the_process_limits_it(tmp_path, monkeypatch, line, file):
    contents = {"self/cgroup": f"1:cpu:/\n{line}\n", "meminfo": "SwapTotal: 0 kB\n"}
    for name, text in (contents | {file: "50000000\n", "job/step/memory.max": "max\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_PROC", tmp_path)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    check_memory("This", 50_000_000)
    with pytest.raises(ValueError, match=r"container or job is 0\.05 GB"):
        check_memory("This", 50_000_001)


def test_the_shortcuts_for_diagonal_values_agree_with_the_general_way():
    model = LinearGaussianSSM(3, 2, stable=True).double()
    diagonal = torch.diag(torch.tensor([0.9, 0.0, 0.3], dtype=torch.float64))
    for name, value in (("transition", -diagonal), ("transition_cov", diagonal)):
        setattr(model, name, value)
        torch.testing.assert_close(getattr(model, name), value)
    with pytest.raises(ValueError, match="semi-definite"):
        model.transition_cov = -diagonal


def test_blocks_do_not_change_a_decoded_path(monkeypatch):
    model, y = ParticleFilter(models.StochasticVolatility(), 50), torch.randn(2, 5, 1)
    whole = model.decode(y, seed=0)
    monkeypatch.setattr("torchssm.filters._particle.smoothing._PAIR_ENTRIES", 700)
    torch.testing.assert_close(model.decode(y, seed=0).log_prob, whole.log_prob)
