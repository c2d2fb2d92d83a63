"""Time and peak memory of value plus gradient, and their growth at 10x T and 10x B. Linux only.

    python experiments/scaling.py [workload ...]

Peak memory is how far the process's resident size rises during one call, so it counts the gradients
and every workspace, but not the operands. Its unit is the emission tensor for an HMM, and B T
beliefs for a filter: n^2 numbers for each Gaussian, or n + 1 for each particle.
"""

import ctypes
import gc
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import torch
from workloads import engines, hmm, kalman, machine, nonlinear, particle_learning, switching
from workloads.common import Run
from workloads.report import figure, print_table

COMPILED = nonlinear.WORKLOADS | particle_learning.WORKLOADS | switching.WORKLOADS
NAMES = (
    *("hmm-batch", "hmm-wide", "hmm-long", "hmm-left-to-right"),
    *("kalman-shared", "kalman-each", "kalman-missing", "kalman-long", "kalman-wide"),
    *COMPILED,
)
LIBC = ctypes.CDLL(None)
PR_SET_THP_DISABLE, M_ARENA_MAX = 41, -8


def status(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def peak_bytes(run: Run) -> int:
    gc.collect()
    LIBC.prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0)  # Huge pages would round each array up to 2 MB.
    LIBC.malloc_trim(0)  # Reuse of freed pages would go unseen.
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = status("VmRSS")
    run()
    LIBC.prctl(PR_SET_THP_DISABLE, 0, 0, 0, 0)
    return status("VmHWM") - before


def sizes(name: str) -> Iterator[tuple[Run, int]]:
    """Yield the work and its unit of memory: as in the benchmark, at 10x T, and at 10x B."""
    make = (hmm.WORKLOADS | kalman.WORKLOADS | COMPILED)[name]
    for larger in ((), ("steps",), ("batch",)):
        problem = make(**{axis: 10 * make.keywords[axis] for axis in larger})
        if name in COMPILED:
            yield engines.torchssm_compiled(problem), problem.y[..., 0].nbytes * problem.belief_size
        elif isinstance(problem, hmm.Chain):
            yield hmm.torchssm_hmm(problem), problem.log_emission.nbytes
        else:
            yield (
                kalman.torchssm_kalman(problem),
                problem.y[..., 0].nbytes * problem.transition.size,
            )


def row(name: str) -> list[str]:
    seconds, peaks, shares = [], [], []
    for run, unit in sizes(name):
        seconds.append(sorted(machine.timed(run)[0] for _ in range(7))[3])
        peaks.append(peak_bytes(run))
        shares.append(f"{peaks[-1] / unit:.2f}")
    growth = [f"{values[at] / values[0]:.1f}x" for values in (seconds, peaks) for at in (1, 2)]
    return [name, figure(1e3 * seconds[0]), f"{peaks[0] / 1e6:.1f}", *growth, ", ".join(shares)]


def main(names: list[str]) -> None:
    if unknown := [name for name in names if name not in NAMES]:
        sys.exit(f"Unknown workload {unknown[0]!r}; choose from {', '.join(NAMES)}.")
    LIBC.mallopt(M_ARENA_MAX, 1)  # malloc_trim would leave the tops of other threads' heaps.
    torch.set_num_threads(2)
    growth = [f"{what}, 10x {axis}" for what in ("time", "peak") for axis in "TB"]
    header = ["workload", "time (ms)", "peak (MB)", *growth, "peak in units, at the three sizes"]
    print_table(header, [row(name) for name in names or NAMES])


if __name__ == "__main__":
    main(sys.argv[1:])
