"""The forward half of the smoother's adjoint, for packs that share one matrix."""

from torchssm.kernels.cpu.compact import kernel
from torchssm.kernels.cpu.hmm.expectation import settle, weigh
from torchssm.kernels.cpu.hmm.panels import PACK, add_pair_counts, cut_panels, multiply_pack
from torchssm.kernels.cpu.hmm.rows import (
    TILE,
    Array,
    clear,
    drain_counts,
    exponentiate,
    matrices_of,
)
from torchssm.kernels.cpu.simd import pointer


@kernel
def expect_packs(
    first: int,
    last: int,
    scratch: Array,
    spans: Array,
    order: Array,
    log_transition: Array,
    lengths: Array,
    filtered: Array,
    predicted: Array,
    smoothed: Array,
    rewards: Array,
    earned: Array,
    sources: Array,
    pairs: Array,
) -> None:
    """Do `expect_scaled` in the packs of `pull_back_packs`, where pairs earn no reward."""
    batch, steps, size = filtered.shape
    groups, _, width = scratch.shape
    given = pointer(filtered, 0), pointer(predicted, 0), pointer(smoothed, 0), pointer(rewards, 0)
    found, stride = (pointer(earned, 0), pointer(sources, 0)), (TILE + 1) * width
    for group in range(first, last):
        matrix, panels = pointer(scratch, (group, 0, 0)), pointer(scratch, (group, width, 0))
        past, span = pointer(panels, width * width), pointer(spans, (group, 0))
        values, lefts = pointer(past, PACK * width), pointer(past, 2 * PACK * width)
        ratios, counts = pointer(lefts, PACK * stride), pointer(lefts, 2 * PACK * stride)
        exponentiate(pointer(log_transition, 0), matrix, size, width)
        cut_panels(matrix, panels, span, size, width)
        for head in range(group * PACK, batch, groups * PACK):
            count = PACK if head + PACK < batch else batch - head
            clear(past, 0, PACK * width)
            for t in range(lengths[order[head]]):
                slot = (t - 1) % TILE
                if t:
                    left = pointer(lefts, slot * width)
                    multiply_pack(left, stride, panels, span, past, size, width, past, 0)
                for r in range(count):
                    b, own = order[head + r], r * stride
                    if t >= lengths[b]:
                        break
                    at, value = (b * steps + t) * size, pointer(values, r * width)
                    ratio = pointer(ratios, own + slot * width)
                    end, so_far = (b * steps + lengths[b]) * size, pointer(past, r * width)
                    settle(given, found, at, end, so_far, value, ratio, size, width)
                    if pairs.size > 0 and t > 0 and (slot == TILE - 1 or t == lengths[b] - 1):
                        left, right = pointer(lefts, own), pointer(ratios, own)
                        add_pair_counts(counts, left, right, slot + 1, span, width)
                    left = pointer(lefts, own + t % TILE * width)
                    weigh(pointer(filtered, at), value, left, size, width)
            for r in range(count):
                b = order[head + r]
                for target in found:
                    clear(target, (b * steps + lengths[b]) * size, (b + 1) * steps * size)
            if pairs.size > 0 and lengths[order[head]] > 1:
                drain_counts(counts, matrix, matrices_of(pairs, group)[0], size, width)
