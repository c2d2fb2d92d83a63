"""Cut a batch into windows that fill the lanes, run them, and check that neighbours agree."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchssm.kernels.cpu import threads
from torchssm.kernels.cpu.hmm_lanes.intrinsics import MAX_STATES
from torchssm.kernels.cpu.hmm_lanes.sweeps import SEAMS, TILE, scratch_rows, sweep_windows
from torchssm.kernels.cpu.memory import aligned
from torchssm.kernels.cpu.simd import VECTOR_BYTES, lane_count

_OVERLAPS = (3 * TILE, 24 * TILE)  # for each attempt in float32; twice as long in float64
_SEAM_ROUNDINGS = 16  # how far neighbours may differ, in units of the machine epsilon
_CORE_OVERLAPS = 12  # the longest core, in overlaps
_BLOCK_BYTES = 4 << 20  # the most that a thread stores in order to leave sequences whole
_MAX_WASTE = 1.8  # lane steps for each step of the batch; this also bounds the scratch memory
_ENTRIES_PER_THREAD = 20_000


class Marginals(NamedTuple):
    """Results for a batch. Those of a sequence whose score is NaN mean nothing."""

    scores: NDArray  # (B,)
    probs: NDArray  # (B, T, K), or empty
    pairs: NDArray  # (B, K, K) summed over time, or empty


class _Plan(NamedTuple):
    groups: int
    overlap: int  # 0 leaves sequences whole
    span: int


def marginals(potentials: tuple[NDArray, ...], smooth: bool, num_threads: int) -> Marginals:
    """Return what the lanes can vouch for, given contiguous potentials with one matrix in time."""
    emission, lengths = potentials[2:]
    batch, steps, size = emission.shape
    kept, dtype = batch * smooth, emission.dtype
    found = Marginals(
        np.full(batch, np.nan, dtype),
        np.empty((kept, steps, size), dtype),
        np.empty((kept, size, size), dtype),
    )
    if size > MAX_STATES:
        return found
    pending = np.arange(batch)
    for overlap in _OVERLAPS:
        plan = _plan(lengths[pending], emission, overlap * dtype.itemsize // 4, num_threads)
        if plan is None or not len(pending := _attempt(potentials, pending, plan, found)):
            break
    return found


def _plan(lengths: NDArray, emission: NDArray, overlap: int, num_threads: int) -> _Plan | None:
    """Choose between whole sequences and windows, or neither if too many lanes would idle."""
    _, steps, size = emission.shape
    batch, total, longest = len(lengths), int(lengths.sum()), int(lengths.max())
    for groups in range(max(1, min(num_threads, total * size // _ENTRIES_PER_THREAD)), 0, -1):
        slots = groups * lane_count(emission.dtype)
        # Each sequence may end in a short window.
        rounds = (total // (_CORE_OVERLAPS * overlap) + batch) // slots + 1
        span = max(-(-total // (rounds * slots - batch)), TILE) + 2 * overlap
        plan, cost = _Plan(groups, overlap, span), rounds * span
        whole_cost = -(-batch // slots) * longest
        # Whole sequences need no second attempt, which is worth a little time.
        if whole_cost <= 1.25 * cost and 2 * longest * size * VECTOR_BYTES <= _BLOCK_BYTES:
            plan, cost = _Plan(groups, 0, longest), whole_cost
        if cost * slots <= _MAX_WASTE * batch * steps:
            return plan
    return None


def _attempt(
    potentials: tuple[NDArray, ...], chosen: NDArray, plan: _Plan, found: Marginals
) -> NDArray:
    """Fill in the `chosen` sequences, and return those that need a longer overlap."""
    size = found.probs.shape[2]
    if not plan.overlap:
        scores, records = _sweep(potentials, chosen, np.zeros_like(chosen), plan, found.probs)
        pairs, unsettled = records[:, :size], chosen[:0]
    else:
        core = plan.span - 2 * plan.overlap
        counts = np.maximum((potentials[3][chosen] - 2 * plan.overlap - 1) // core + 1, 1)
        firsts = counts.cumsum() - counts
        starts = (np.arange(firsts[-1] + counts[-1]) - firsts.repeat(counts)) * core
        scores, records = _sweep(potentials, chosen.repeat(counts), starts, plan, found.probs)
        with np.errstate(all="ignore"):  # Records hold anything where they are not needed.
            scores = np.add.reduceat(scores, firsts)
            pairs = np.add.reduceat(records[:, :size], firsts, dtype=np.float64)
            torn = _torn(records[:, size:], len(found.probs) > 0) & (starts > 0)
        retry = np.logical_or.reduceat(torn, firsts) & ~np.isnan(scores)
        scores[retry], unsettled = np.nan, chosen[retry]
    with np.errstate(over="ignore"):  # The caller reports a score that overflows.
        found.scores[chosen] = scores
        if len(found.pairs):
            found.pairs[chosen] = pairs
    return unsettled


def _torn(seams: NDArray, smooth: bool) -> NDArray:
    """Tell for each window whether its messages differ from the previous one's where they meet."""
    info, torn = np.finfo(seams.dtype), np.zeros(len(seams), bool)
    ours, theirs = seams[1:, : 1 + smooth], seams[:-1, 2 : 3 + smooth]
    allowed = _SEAM_ROUNDINGS * info.eps * theirs + info.smallest_normal
    torn[1:] = ~(abs(ours - theirs) <= allowed).all((1, 2))
    return torn


def _sweep(
    potentials: tuple[NDArray, ...], owners: NDArray, starts: NDArray, plan: _Plan, probs: NDArray
) -> tuple[NDArray, NDArray]:
    """Return each window's score, and its pair sums followed by its seams."""
    size, dtype, (groups, overlap, span) = probs.shape[2], probs.dtype, plan
    scores, records = np.empty(len(owners)), np.empty((len(owners), (size + SEAMS) * size), dtype)
    rows, row = scratch_rows(size, span), size * lane_count(dtype)
    scratch = aligned(np.empty, groups, rows, row, dtype=dtype)
    arrays = scratch, *potentials, owners, starts, overlap, span, scores, records, probs
    threads.run(sweep_windows, groups, *arrays, threads=groups, work=1e12)
    return scores, records.reshape(len(owners), -1, size)
