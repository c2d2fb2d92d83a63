"""Kalman recursions on NumPy arrays: padding, memory and threads around the kernels."""

from collections.abc import Sequence

import numpy as np

from torchssm.kernels.cpu import threads
from torchssm.kernels.cpu.kalman import kernels, sized_kernels
from torchssm.kernels.cpu.kalman.conditioning import SHARP
from torchssm.kernels.cpu.kalman.layout import WIDTH, padded_size
from torchssm.kernels.cpu.kalman.records import Array, Indices, Moments, Parts, Problem
from torchssm.kernels.cpu.memory import aligned

# What the calls of one step cost, in arithmetic operations, however small the matrices.
_STEP_OVERHEAD = 200
# The fewest steps and operations, and the largest size, that get kernels of their own.
_SIZED_STEPS, _SIZED_WORK, _SIZED_LIMIT = 2048, 2e6, 16

_Sizes = tuple[tuple[int, ...], ...]


def prepare(y: Array, lengths: Indices, system: Sequence[Array]) -> Problem:
    """Lay out operands of either float dtype and any strides for the kernels."""
    initial_mean, initial_cov, *others = system
    padded = map(_padded, [initial_mean[:, None], initial_cov[:, None], *others])
    parts = Parts(np.ascontiguousarray(y, np.float64), *padded)
    transition, _, observation, *_ = others
    return Problem(
        parts,
        _padded(transition.swapaxes(2, 3)),
        _padded(observation.swapaxes(2, 3)),
        np.ascontiguousarray(lengths),
        float(np.finfo(y.dtype).eps),
    )


def infer(problem: Problem, kind: str, num_threads: int) -> tuple[Array, Moments]:
    """Return log-likelihoods, and the moments of the `kind` "filter" or "smooth" (else none)."""
    batch, steps, _ = problem.parts.y.shape
    n, smooth = problem.parts.transition.shape[2], kind == "smooth"
    kept = batch if smooth or kind == "filter" else 0
    out = Moments(
        np.zeros((kept, steps, n)),
        np.zeros((kept, steps, n, n)),
        np.zeros((batch if smooth else 0, steps - 1, n, n)),
    )
    log_likelihood, sizes = np.zeros(batch), _sizes_to_compile(problem)

    def task(first: int, stop: int) -> None:
        if sizes:
            wanted = out if kind == "filter" else None, out if smooth else None
            arguments = problem, *_sized_memory(problem), *sizes, log_likelihood, *wanted
            first = sized_kernels.infer(first, stop, *arguments)
            if first == stop:
                return
        memory, doubts = _memory(problem, stop - first), np.zeros((len(out.cross_cov), steps))
        # The two rare cases have kernels of their own, which most users never compile.
        if kernels.infer(first, stop, problem, *memory, smooth, log_likelihood, out, doubts):
            kernels.rule_out(first, stop, problem, *memory, np.zeros(batch), log_likelihood)
        if smooth and doubts[first:stop].any():
            kernels.mend(first, stop, problem, *memory, out, doubts)

    threads.run(task, batch, threads=num_threads, work=_work(problem))
    return log_likelihood, out


def gradients(
    problem: Problem,
    needed: Sequence[bool],
    weights: Array | None,
    seeds: Sequence[Array | None],
    smooth: bool,
    num_threads: int,
) -> list[Array]:
    """Return the `needed` gradients of `Parts`, still padded, with covariances not yet symmetric.

    `weights` is the gradient with respect to the log-likelihoods, and `seeds` holds those with
    respect to the filtered or smoothed `Moments`.
    """
    grads = [_zero_gradient(part, need) for part, need in zip(problem.parts, needed, strict=True)]
    weights = None if weights is None else np.array(weights, np.float64)
    sizes = _sizes_to_compile(problem)
    private: dict[int, Parts] = {}

    def task(first: int, stop: int) -> None:
        # Threads write different rows of a batched gradient, but need their own shared ones.
        own = [np.zeros(grad.shape) if first and len(grad) == 1 else grad for grad in grads]
        private[first] = Parts(*own)
        if weights is not None:
            _likelihood_gradient(first, stop, problem, sizes, private[first], weights)
        if moments is not None:
            _moment_gradient(first, stop, problem, sizes, private[first], moments, smooth)

    moments = _dense_seeds(seeds) if any(seed is not None for seed in seeds) else None
    threads.run(task, len(problem.lengths), threads=num_threads, work=3 * _work(problem))
    for first in sorted(private)[1:]:
        for total, grad in zip(grads, private[first], strict=True):
            if grad is not total:
                total += grad
    return [grad for grad, need in zip(grads, needed, strict=True) if need]


def _likelihood_gradient(
    first: int, stop: int, problem: Problem, sizes: _Sizes, grads: Parts, weights: Array
) -> None:
    if sizes:
        arguments = problem, *_sized_memory(problem), *sizes, grads, weights
        first = sized_kernels.likelihood_gradient(first, stop, *arguments)
    if first < stop:
        memory, unused = _memory(problem, stop - first), np.zeros(stop)
        kernels.likelihood_gradient(first, stop, problem, *memory, grads, unused, weights)


def _moment_gradient(
    first: int,
    stop: int,
    problem: Problem,
    sizes: _Sizes,
    grads: Parts,
    seeds: Moments,
    smooth: bool,
) -> None:
    if sizes:
        arguments = problem, *_sized_memory(problem), *sizes, grads, seeds
        cross_seeds = seeds.cross_cov if smooth else None
        first = sized_kernels.moment_gradient(first, stop, *arguments, cross_seeds)
    if first < stop:
        memory, unused = _memory(problem, stop - first), np.zeros(stop)
        padded = _padded_seeds(problem, seeds, first, stop)
        kernels.moment_gradient(first, stop, problem, *memory, grads, unused, smooth, padded)


def _sizes_to_compile(problem: Problem) -> _Sizes:
    """Return (n, m) as `sized_kernels` take them, or () if compiling those would not pay."""
    parts = problem.parts
    (batch, steps, m), n = parts.y.shape, parts.transition.shape[2]
    if batch * steps < _SIZED_STEPS or _work(problem) < _SIZED_WORK or max(n, m) > _SIZED_LIMIT:
        return ()
    # Under a vague start or a noiseless sensor they would give up at the first step.
    design = parts.observation[0, 0]
    signal = (design[:, :n] @ parts.initial_cov[0, 0] * design).sum(1)
    if (signal >= SHARP * parts.observation_cov[0, 0].diagonal()).any():
        return ()
    return (0,) * n, (0,) * m


def _padded(array: Array) -> Array:
    last = array.shape[-1]
    if last % WIDTH == 0:
        return np.ascontiguousarray(array, np.float64)
    out = np.zeros((*array.shape[:-1], padded_size(last)))
    out[..., :last] = array
    return out


def _zero_gradient(part: Array, needed: bool) -> Array:
    batch, *sizes, last = part.shape
    return np.zeros((batch if needed else 0, *sizes, padded_size(last)))


def _dense_seeds(seeds: Sequence[Array | None]) -> Moments:
    dense = (
        np.zeros((0,) * ndim) if seed is None else np.ascontiguousarray(seed, np.float64)
        for seed, ndim in zip(seeds, (3, 4, 4), strict=True)
    )
    return Moments(*dense)


def _padded_seeds(problem: Problem, seeds: Moments, first: int, stop: int) -> Moments:
    """Return a padded copy of a range's seeds. The pages before the range stay untouched."""
    steps, (n, width) = problem.parts.y.shape[1], problem.parts.transition.shape[2:]
    cross_cov = np.zeros((stop if len(seeds.cross_cov) else 0, steps - 1, n, width))
    out = Moments(np.zeros((stop, steps, width)), np.zeros((stop, steps, n, width)), cross_cov)
    for padded, seed in zip(out, seeds, strict=True):
        if len(seed):
            padded[first:, ..., :n] = seed[first:stop]
    return out


def _memory(problem: Problem, num_sequences: int) -> tuple[Indices, Array]:
    return _allocate(problem, kernels.memory_needed(problem, num_sequences))


def _sized_memory(problem: Problem) -> tuple[Indices, Array]:
    (_, steps, m), n = problem.parts.y.shape, problem.parts.transition.shape[2]
    return _allocate(problem, sized_kernels.memory_needed(steps, n, m))


def _allocate(problem: Problem, size: int) -> tuple[Indices, Array]:
    """Return a thread's memory. A steady state leaves most of its pages untouched."""
    return np.empty((2, problem.parts.y.shape[1]), np.int64), aligned(np.empty, size)


def _work(problem: Problem) -> float:
    batch, steps, m = problem.parts.y.shape
    n = problem.parts.transition.shape[2]
    return batch * steps * (_STEP_OVERHEAD + (n + m) ** 3)
