"""The benchmark's results as Markdown."""

import platform
import re
import sys
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import torch

from workloads import machine
from workloads.common import Target

LABELS = {"torch": "torch loop", "torch_kf": "torch-kf", "pyro": "Pyro", "jax": "JAX scan"}
DISTRIBUTIONS = {"pyro": "pyro-ppl", "torch_kf": "torch-kf"}
SYMBOLS = {
    "batch": "B",
    "steps": "T",
    "states": "K",
    "dim": "D",
    "own_noise": "own R",
    "particles": "N",
}


class Row(NamedTuple):
    name: str
    dtype: str
    sizes: dict[str, Any]
    times: dict[str, float]  # milliseconds, by package
    disagreements: dict[str, float]  # relative errors, of the packages whose value is not ours
    limit: machine.Limit | None
    first_calls: dict[str, float]  # seconds, by package; empty unless the row compiles a model


def print_report(rows: list[Row]) -> None:
    packages = list(dict.fromkeys(package for row in rows for package in row.times))
    header = "workload", "work", "torchssm (ms)", "fastest peer (ms)", "lead", "limit (ms)", "share"
    print_table(header, map(summary, rows), text_columns=2)
    if peers := packages[1:]:
        print("Every peer, in ms:\n")
        cells = ([row.name, *(peer_time(row, peer) for peer in peers)] for row in rows)
        print_table(["workload", *map(label, peers)], cells)
    if compilers := list(dict.fromkeys(package for row in rows for package in row.first_calls)):
        print("The first call, with tracing and compiling, in s:\n")
        cells = (first_calls(row, compilers) for row in rows if row.first_calls)
        print_table(["workload", *map(label, compilers)], cells)
    for row in rows:
        for peer, error in row.disagreements.items():
            print(f"\\* On {row.name}, a result of {label(peer)} is off by {error:.1e} of ours.\n")
    print(conditions(packages))


def print_table(header: Any, rows: Iterable[list[str]], text_columns: int = 1) -> None:
    rule = ["---"] * text_columns + ["--:"] * (len(header) - text_columns)
    for cells in (header, rule, *rows):
        print(f"| {' | '.join(cells)} |")
    print()


def summary(row: Row) -> list[str]:
    ours, race, limit = row.times["torchssm"], ["-", "-"], ["-", "-"]
    if peers := [package for package in row.times if package != "torchssm"]:
        best = min(peers, key=row.times.__getitem__)
        race = [f"{label(best)} {peer_time(row, best)}", f"{row.times[best] / ours:.1f}x"]
    if row.limit:
        least, resource = row.limit
        limit = [f"{resource} {least:.2g}", f"{least / ours:.1%}"]
    work = ", ".join([row.dtype, *(describe(*item) for item in row.sizes.items())])
    return [row.name, work, figure(ours), *race, *limit]


def first_calls(row: Row, packages: list[str]) -> list[str]:
    seconds = row.first_calls
    return [row.name, *(f"{seconds[name]:.1f}" if name in seconds else "-" for name in packages)]


def describe(name: str, value: Any) -> str:
    if name == "missing":
        return f"{value:.0%} missing"
    return SYMBOLS.get(name, name) + ("" if value is True else f"={value}")


def peer_time(row: Row, peer: str) -> str:
    mark = "\\*" if peer in row.disagreements else ""
    return figure(row.times[peer]) + mark if peer in row.times else "-"


def figure(milliseconds: float) -> str:
    return f"{milliseconds:.3g}" if milliseconds < 100 else f"{milliseconds:.0f}"


def label(package: str) -> str:
    return LABELS.get(package, package)


def conditions(packages: list[str]) -> str:
    peers = [package for package in packages[1:] if package not in ("eager", "jax")]
    names = [DISTRIBUTIONS.get(package, package) for package in ["torch", "numba", *peers]]
    versions = [f"{name} {version(name)}" for name in dict.fromkeys(names)]
    if jax := sys.modules.get("jax"):
        versions.append(f"JAX {jax.__version__} on the {jax.default_backend().upper()}")
    single, double = (machine.peak_arithmetic(dtype) / 1e9 for dtype in ("float32", "float64"))
    return (
        f"Measured on {hardware()}.\nIts peak was {single:.0f} GFLOP/s in float32 and {double:.0f} "
        f"in float64; it copied at {machine.bandwidth(2**22) / 1e9:.0f} GB/s within 4 MB and "
        f"{machine.bandwidth(2**28) / 1e9:.0f} GB/s within 256 MB.\n"
        f"Versions: {', '.join(versions)}."
    )


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    cpu = f"{torch.get_num_threads()} threads of {names[0] if names else platform.machine()}"
    cpu += f" ({torch.backends.cpu.get_cpu_capability()})"
    return cpu if Target.device.type == "cpu" else f"{torch.cuda.get_device_name()}, with {cpu}"
