"""Run a kernel over ranges of work on several threads.

Torch's OpenMP workers spin for a while after each operator and would compete with a pool of our
own, so the work goes to those same workers wherever their runtime can be reached.
"""

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch

from torchssm._core import NATIVE_LIBRARY

# Arithmetic operations that repay the cost of waking one more thread.
_WORK_PER_THREAD = 400_000
_FORKED_WITHOUT_EXEC = 0x40
_Callback = ctypes.CFUNCTYPE(None, ctypes.py_object)
_IMPORTING_PROCESS = os.getpid()
_worker = threading.local()


def run(kernel: Callable[..., Any], count: int, *args: Any, threads: int, work: float) -> None:
    """Call `kernel(start, stop, *args)` on disjoint ranges that cover `range(count)`.

    `work` is a rough count of the job's arithmetic operations: small jobs run in the caller.
    """
    threads = min(threads, count, int(work // _WORK_PER_THREAD))
    if threads <= 1:
        kernel(0, count, *args)
        return
    ranges = deque(pairwise(count * part // threads for part in range(threads + 1)))
    errors: list[BaseException] = []

    def drain() -> None:
        # OpenMP may grant fewer threads than asked for, so each takes ranges until none is left.
        try:
            while bounds := _take(ranges):
                kernel(*bounds, *args)
        except BaseException as error:  # It cannot cross the C frames; raised again below.
            errors.append(error)

    _on_team(drain, threads)
    if errors:
        raise errors[0]


def _take(ranges: deque[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return ranges.popleft()
    except IndexError:
        return None


def _on_team(task: Callable[[], None], threads: int) -> None:
    if parallel := _openmp(os.getpid()):
        # A team of another size than torch's would make the runtime end and restart workers.
        size = max(threads, torch.get_num_threads())
        # Other threads' teams end with them, and would leave their kept states behind.
        lasting = threading.get_ident() == threading.main_thread().ident
        parallel(_call_and_stay if lasting else _call, task, size, 0)
        return
    others = [_pool(os.getpid()).submit(task) for _ in range(threads - 1)]
    task()
    for other in others:
        other.result()


@_Callback
def _call(task: Callable[[], None]) -> None:
    task()


@_Callback
def _call_and_stay(task: Callable[[], None]) -> None:
    """Keep a worker's Python thread state, which ctypes would build and free for every task."""
    if not hasattr(_worker, "kept"):
        ctypes.pythonapi.PyGILState_Ensure()
        _worker.kept = True
    task()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's pool: a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchssm")


@cache
def _openmp(process: int) -> Any:
    """Return torch's `GOMP_parallel`, or None where it is absent or, after a fork, would hang."""
    if process != _IMPORTING_PROCESS or _is_forked():
        return None
    try:
        parallel = ctypes.CDLL(NATIVE_LIBRARY).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [_Callback, ctypes.py_object, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def _is_forked() -> bool:
    """Ask Linux about a fork that came before this module was imported."""
    try:
        flags = Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]
    except OSError:
        return False
    return bool(int(flags) & _FORKED_WITHOUT_EXEC)
