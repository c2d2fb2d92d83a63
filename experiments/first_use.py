"""What a model's first calls cost in a new process: with an empty kernel cache, then a full one.

    python experiments/first_use.py [model ...]

The clock starts after `import torch`, and counts the import of torchssm and Numba. The cache is a
temporary folder, so the usual one is left as it is.
"""

import os
import subprocess
import sys
import tempfile
import time
from importlib import import_module

# The model and the shape of its data, which decides the kernels that it needs.
MODELS = {
    "hmm-batch": (lambda ssm: ssm.HMM(ssm.emissions.Gaussian(8, 2)), (64, 200, 2)),
    "hmm-wide": (lambda ssm: ssm.HMM(ssm.emissions.Gaussian(64, 2)), (4, 200, 2)),
    "kalman-batch": (lambda ssm: ssm.LinearGaussianSSM(4, 2), (64, 200, 2)),
    "kalman-wide": (lambda ssm: ssm.LinearGaussianSSM(16, 8), (1, 200, 8)),
    "particle": (lambda ssm: ssm.ParticleFilter(ssm.models.StochasticVolatility(), 100), (50, 1)),
}
VERBS = "filter", "smooth", "decode", "sample_posterior"
# The benchmark's rows that go through `torchssm.compile`, and their modules in workloads/.
COMPILED = {
    **dict.fromkeys(["ekf-long", "ukf-long", "ekf-neural"], "nonlinear"),
    "particle-few": "particle_learning",
    "switching": "switching",
}
NAMES = [*MODELS, *COMPILED]


def first_calls(name: str) -> None:
    """Print the seconds until the first gradient, and until every verb has answered."""
    import torch

    start = time.perf_counter()
    import torchssm

    torch.manual_seed(0)
    if name in COMPILED:
        problem = import_module(f"workloads.{COMPILED[name]}").WORKLOADS[name]()
        model, y, verbs = torchssm.compile(problem.engine), torch.tensor(problem.y), VERBS[:1]
    else:
        build, shape = MODELS[name]
        model, y = build(torchssm), torch.randn(shape)
        verbs = VERBS[:1] if name == "particle" else VERBS
    model(y).sum().backward()
    print(time.perf_counter() - start)
    if name in COMPILED and not (path := torchssm.compiler.explain(model)).startswith("compiled"):
        sys.exit(f"{name} did not run compiled, but {path}.")
    for verb in verbs:
        with torch.no_grad():
            getattr(model, verb)(y)
    print(time.perf_counter() - start)


def in_new_process(name: str, cache: str) -> tuple[list[str], int]:
    """Return the two times, and the number of notices."""
    command, environment = [sys.executable, __file__, "--child", name], {"NUMBA_CACHE_DIR": cache}
    child = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if child.returncode:
        sys.exit(child.stderr)
    seconds = [f"{float(line):.1f}" for line in child.stdout.split()]
    return seconds, child.stderr.count("compiling")


def main(names: list[str]) -> None:
    if unknown := [name for name in names if name not in NAMES]:
        sys.exit(f"Unknown model {unknown[0]!r}; choose from {', '.join(NAMES)}.")
    stages = [
        f"{cache}: {what} (s)" for cache in ("cold", "cached") for what in ("gradient", "all")
    ]
    print(f"| model | {' | '.join(stages)} | notices: cold, cached |\n|---|{'--:|' * 5}")
    for name in names or NAMES:
        with tempfile.TemporaryDirectory() as cache:
            (cold, first), (cached, second) = (in_new_process(name, cache) for _ in range(2))
        print(f"| {name} | {' | '.join(cold + cached)} | {first}, {second} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        first_calls(sys.argv[2])
    else:
        main(sys.argv[1:])
