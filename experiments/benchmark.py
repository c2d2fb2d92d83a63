"""Race torchssm against other libraries on the same numbers, and print Markdown tables.

    python experiments/benchmark.py [workload ...]

A workload may be a pattern, such as 'kalman-*'. Times are medians of warm calls. The problems, the
peers and the operation counts are in experiments/workloads/; docs/performance.md explains them.

To install the peers:

    pip install '.[bench]'
    pip install --no-deps particles    # it pins an old NumPy, but runs on the new one
"""

import argparse
import os
import statistics
import sys
from fnmatch import fnmatch
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from workloads import (
    hmm,
    hmm_smoothing,
    kalman,
    kalman_smoothing,
    machine,
    nonlinear,
    particle,
    particle_learning,
    streaming,
    switching,
    training,
    transport,
    viterbi,
)
from workloads.common import Run, Target
from workloads.report import Row, print_report

COMPILED = (nonlinear, particle_learning, switching)  # Their first calls are reported too.
FAMILIES = (
    *(hmm, hmm_smoothing, viterbi, training, kalman, kalman_smoothing, streaming, particle),
    *(*COMPILED, transport),
)
WORKLOADS = {name: family for family in FAMILIES for name in family.WORKLOADS}
TOLERANCES = {"float32": 1e-4, "float64": 1e-7}  # relative; a family may state its own
STANDARD_ERRORS = 6  # allowed on top, between estimates; many, as few calls gauge them roughly
ROUNDS = 3  # but only one for a contender whose call outlasts PATIENCE
CALLS = 7  # at least; but a peer may stop sooner once it has run for PATIENCE
PATIENCE = 0.5  # seconds
COMPILING = {"torchssm", "eager", "dynamax", "jax", "particles"}  # Their first call never counts.
SLOW = 1.0  # seconds; for any other peer, a first call this long is the only one


class Measurement(NamedTuple):
    milliseconds: float  # the median
    values: list[np.ndarray]  # each a value and any gradient; all alike for an exact method
    first_call: float  # seconds
    faults: int = 0  # a call; many mean that the allocator returns its memory between calls


def measure(package: str, run: Run, seconds: float) -> Measurement:
    first_call, value = machine.timed(run)
    if first_call > SLOW and package not in COMPILING:
        return Measurement(1e3 * first_call, [numbers(value)], first_call)
    patience = np.inf if package == "torchssm" else PATIENCE
    times: list[float] = []
    values: list[np.ndarray] = []
    before = machine.page_faults()
    while sum(times) < seconds or (len(times) < CALLS and sum(times) < patience):
        elapsed, value = machine.timed(run)
        times.append(elapsed)
        if len(values) < 3 * CALLS:
            values.append(numbers(value))
    faults = (machine.page_faults() - before) // len(times)
    return Measurement(1e3 * statistics.median(times), values, first_call, faults)


def numbers(value: Any) -> np.ndarray:
    value = value() if callable(value) else value
    return value if isinstance(value, np.ndarray) and value.ndim else np.array([float(value)])


def disagreement(ours: list[np.ndarray], theirs: list[np.ndarray], tolerance: float) -> float:
    """Return the largest relative difference of medians that is too large, or else 0.

    A peer may have made one call, so our own spread stands for both. The entries of a gradient are
    relative to its largest. A mean would follow the rare run in which a few particles lose track.
    """
    middle = np.median(ours, 0)
    scale = np.full_like(middle, abs(middle[1:]).max(initial=0))
    scale[0] = abs(middle[0])
    error = np.std(ours, 0, ddof=1) * (1 / len(ours) + 1 / len(theirs)) ** 0.5
    difference = abs(np.median(theirs, 0) - middle)
    is_allowed = difference <= tolerance * scale + STANDARD_ERRORS * error
    return (difference / scale)[~is_allowed].max(initial=0)


def best_rounds(entries: list[tuple[str, Run]], seconds: float) -> list[Measurement]:
    """Let contenders take turns, and keep each one's best median and all its values.

    A shared machine can run at half speed for longer than a turn, which would fall on one of them.
    """
    best = [measure(package, run, seconds) for package, run in entries]
    for _ in range(ROUNDS - 1):
        for index, (package, run) in enumerate(entries):
            if best[index].milliseconds < 1e3 * PATIENCE:
                earlier, again = best[index], measure(package, run, seconds)
                faster = min(earlier, again, key=lambda result: result.milliseconds)
                values = earlier.values + again.values
                best[index] = faster._replace(values=values, first_call=earlier.first_call)
    return best


def race(name: str, packages: list[str], seconds: float) -> Row:
    """Time each package's fastest way, and check every way's value against torchssm's."""
    family = WORKLOADS[name]
    problem, entries = family.WORKLOADS[name](), []
    dtype, threads = problem[0].dtype, torch.get_num_threads()
    for package, ways in family.CONTENDERS:
        runs = [way(problem) for way in ways if package in packages]
        entries += [(package, run) for run in runs if run is not None]
    torch.set_num_threads(threads)  # Importing a peer can change it.
    results = best_rounds(entries, seconds)
    ours = results[0]
    print(f"{name}: {ours.milliseconds:.2f} ms, {ours.faults} page faults a call", file=sys.stderr)
    times: dict[str, float] = {}
    disagreements: dict[str, float] = {}
    first_calls: dict[str, float] = {}
    tolerance = getattr(family, "TOLERANCE", TOLERANCES[dtype.name])
    for (package, _), result in zip(entries, results, strict=True):
        if error := disagreement(ours.values, result.values, tolerance):
            disagreements[package] = error
        if result.milliseconds < times.get(package, np.inf):
            times[package] = result.milliseconds
            if family in COMPILED and package != "eager":
                first_calls[package] = result.first_call
    limit = machine.limit(family.cost(problem), dtype) if hasattr(family, "cost") else None
    sizes = family.WORKLOADS[name].keywords
    return Row(name, dtype.name, sizes, times, disagreements, limit, first_calls)


def installed_packages() -> list[str]:
    packages = dict.fromkeys(entry.package for family in FAMILIES for entry in family.CONTENDERS)
    missing = [package for package in packages if package != "eager" and not find_spec(package)]
    if missing:
        print(f"Not installed: {', '.join(missing)}. See --help.", file=sys.stderr)
    return [package for package in packages if package not in missing]


def use_machine(device: str, threads: int) -> None:
    Target.device = torch.device(device)
    torch.set_num_threads(threads)
    if hasattr(os, "sched_setaffinity"):  # JAX sizes its thread pool by the cores it may use
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:threads])
    if device == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
    else:
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or JAX leaves torch no memory


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; default all")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=0.25, help="a contender's time a round")
    parser.add_argument(
        "--peers", nargs="*", help="import names, such as dynamax, or eager; default all"
    )
    options = parser.parse_args()
    for pattern in options.workloads:
        if not any(fnmatch(name, pattern) for name in WORKLOADS):
            parser.error(f"unknown workload {pattern!r}; choose from {', '.join(WORKLOADS)}")
    if options.threads < 1 or options.seconds <= 0:
        parser.error("--threads and --seconds must be positive")
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error(
            f"torch {torch.__version__} finds no CUDA device. Use a CUDA build of torch on a "
            "machine with an NVIDIA GPU, or pass --device cpu."
        )
    installed = installed_packages()
    if unknown := [peer for peer in options.peers or [] if peer not in installed]:
        parser.error(f"no peer {unknown[0]!r}; choose from {', '.join(installed[1:])}")
    options.packages = installed if options.peers is None else ["torchssm", *options.peers]
    return options


def main() -> None:
    options, rows = parse_options(), []
    use_machine(options.device, options.threads)
    for name in WORKLOADS:
        if any(fnmatch(name, pattern) for pattern in options.workloads or ["*"]):
            rows.append(race(name, options.packages, options.seconds))
    print_report(rows)
    if disputed := [row.name for row in rows if row.disagreements]:
        sys.exit(f"The values disagree on {', '.join(disputed)}: see the starred times.")


if __name__ == "__main__":
    main()
