"""Run the kernels over a batch: allocate, deal sequences to threads, and redo the hard ones."""

from typing import Any, NamedTuple

import numpy as np

from torchssm.kernels.cpu import threads
from torchssm.kernels.cpu.hmm import exact
from torchssm.kernels.cpu.hmm.backward import pull_back_scaled
from torchssm.kernels.cpu.hmm.expectation import expect_scaled
from torchssm.kernels.cpu.hmm.forward import filter_scaled
from torchssm.kernels.cpu.hmm.pack_backward import pull_back_packs
from torchssm.kernels.cpu.hmm.pack_expectation import expect_packs
from torchssm.kernels.cpu.hmm.pack_forward import filter_packs
from torchssm.kernels.cpu.hmm.panels import PACK
from torchssm.kernels.cpu.hmm.rows import TILE, Array
from torchssm.kernels.cpu.hmm.sampling import sample_exact, sample_scaled
from torchssm.kernels.cpu.hmm.viterbi import best_paths
from torchssm.kernels.cpu.memory import aligned
from torchssm.kernels.cpu.simd import lane_count

# Operations that a step could have done while it waits for the one before it.
_STEP_LATENCY = 200
_LOG_SPACE_COST = 10
_SPACING = 24  # Numbers that keep two threads' tallies off each other's cache lines.


class Filtered(NamedTuple):
    """What the forward pass leaves for the passes that follow."""

    probs: Array  # (B, T, K)
    predicted: Array  # (B, T, K), under the shifted transitions; zeros where `in_log_space`
    in_log_space: Array  # (B,) bool


class Batch:
    """C-contiguous potentials of one dtype, and the recursions over them.

    Group g holds sequences g, g + groups, ..., which evens out batches sorted by length. A sum over
    the batch has one slot for each group, so threads never write to the same place.
    """

    def __init__(self, potentials: tuple[Array, ...], num_threads: int) -> None:
        self.potentials = potentials
        _, self.log_transition, log_emission, self.lengths = potentials
        self.shape, self.dtype = log_emission.shape, log_emission.dtype
        batch, steps, self.size = self.shape
        self.groups = max(1, min(num_threads, batch))
        self.work = batch * steps * (self.size**2 + _STEP_LATENCY)
        lanes = lane_count(self.dtype)
        self.width = -(-self.size // lanes) * lanes
        shared = self.log_transition.shape[:2] == (1, 1)
        self.packed = shared and self.size > lanes and batch >= (PACK - 1) * self.groups

    def filter(self, keep_probs: bool, keep_predicted: bool) -> tuple[Array, Filtered]:
        """Return the log-likelihoods and the forward pass, where what is not kept is empty."""
        scores = np.empty(self.shape[0], self.dtype)
        # As one block, these stay in glibc's heap between calls instead of faulting in anew.
        rows = self._output(len(scores) * (keep_probs + keep_predicted))
        split = len(scores) * keep_probs
        probs, predicted = rows[:split], rows[split:]
        arrays = *self.potentials, scores, probs, predicted
        if self.packed:
            tallies = np.empty((self.groups, 2 * PACK + _SPACING))
            self._run_packs(filter_packs, self.lengths, 0, tallies, *arrays)
        else:
            self._run_scaled(filter_scaled, *arrays)
        in_log_space = np.isnan(scores)
        self._redo_each(exact.filter_exact, in_log_space, scores, probs)
        return scores, Filtered(probs, predicted, in_log_space)

    def smooth(self, filtered: Filtered, pair_steps: int) -> tuple[Array, Array]:
        """Return marginals, and pairwise ones (B, pair_steps, K, K), summed if that is 1."""
        pairs = np.zeros((self.shape[0], pair_steps, self.size, self.size), self.dtype)
        return self._pull_back(filtered, np.ones(self.shape[0], self.dtype), None, pairs), pairs

    def filter_gradients(
        self, filtered: Filtered, weights: Array, sources: Array | None, paired: bool
    ) -> tuple[Array, Array]:
        """Return gradients of the emissions and, if `paired`, of the transitions.

        `weights` is the gradient of the scores. `sources` is that of the filter's unnormalised
        log-probabilities, and is overwritten.
        """
        pairs = self._pair_slots(paired)
        return self._pull_back(filtered, weights, sources, pairs), self._merge(pairs)

    def smooth_gradients(
        self,
        filtered: Filtered,
        smoothed: Array,
        weights: Array,
        rewards: Array,
        pair_rewards: Array,
        paired: bool,
    ) -> tuple[Array, Array]:
        """Like `filter_gradients`, given those of the scores and of both results of `smooth`."""
        earned, sources = self._output(self.shape[0]), self._output(self.shape[0])
        pairs = self._pair_slots(paired)
        arrays = smoothed, rewards, pair_rewards, earned, sources, pairs
        if self.packed and not pair_rewards.size:
            self._follow_packs(expect_packs, filtered, smoothed, rewards, earned, sources, pairs)
        else:
            self._run_scaled(expect_scaled, self.log_transition, self.lengths, *filtered, *arrays)
        self._redo_groups(exact.expect_exact, filtered.in_log_space, *arrays)
        earned += self._pull_back(filtered, weights, sources, pairs)
        return earned, self._merge(pairs)

    def viterbi(self) -> tuple[Array, Array]:
        """Return the best paths and their scores."""
        batch, steps, size = self.shape
        trellis = np.empty((self.groups, steps * size + lane_count(self.dtype)), self.dtype)
        states, scores = np.full((batch, steps), -1, np.int64), np.empty(batch, self.dtype)
        self._run_scaled(best_paths, self._spans(), *self.potentials, trellis, states, scores)
        return states, scores

    def sample(self, uniforms: Array) -> tuple[Array, Array]:
        """Return a posterior path for each row of `uniforms` (S, B, T), and the log-likelihoods."""
        scores, (probs, _, in_log_space) = self.filter(keep_probs=True, keep_predicted=False)
        states = np.full(uniforms.shape, -1, np.int64)
        arrays = self.log_transition, self.lengths, probs, in_log_space, uniforms, states
        self._run_scaled(sample_scaled, *arrays)
        self._redo_each(sample_exact, in_log_space, uniforms, states)
        return states, scores

    def _pull_back(
        self, filtered: Filtered, weights: Array, sources: Array | None, pairs: Array
    ) -> Array:
        masses = self._output(self.shape[0]) if sources is None else sources
        arrays = weights, sources is not None, masses, pairs
        if self.packed and pairs.shape[1] <= 1:
            self._follow_packs(pull_back_packs, filtered, *arrays)
        else:
            self._run_scaled(
                pull_back_scaled, self.log_transition, self.lengths, *filtered, *arrays
            )
        self._redo_groups(exact.pull_back_exact, filtered.in_log_space, weights, masses, pairs)
        return masses

    def _pair_slots(self, paired: bool) -> Array:
        sequences, *rest = self.log_transition.shape
        if not paired:
            return np.zeros((0, 1, self.size, self.size), self.dtype)
        return np.zeros((self.groups if sequences == 1 else sequences, *rest), self.dtype)

    def _merge(self, pairs: Array) -> Array:
        return pairs.sum(0, keepdims=True) if len(pairs) > len(self.log_transition) else pairs

    def _scratch(self, matrices: int, tiles: int) -> Array:
        """Return zeros for each group: padded matrices, and tiles of rows."""
        # The spare rows also keep neighbouring groups off each other's cache lines.
        rows = matrices * self.width + tiles * TILE + 16
        return aligned(np.zeros, self.groups, rows, self.width, dtype=self.dtype)

    def _output(self, count: int) -> Array:
        shape, dtype = (count, *self.shape[1:]), self.dtype
        return aligned(np.empty, *shape, dtype=dtype) if self.packed else np.empty(shape, dtype)

    def _spans(self) -> Array:
        """Return room for each group's spans of a matrix and of its transpose."""
        return np.empty((self.groups, 2 * (self.width // lane_count(self.dtype) + 1)), np.int64)

    def _run_scaled(self, kernel: Any, *args: Any) -> None:
        scratch = self._scratch(3, 3)
        threads.run(kernel, self.groups, scratch, *args, threads=self.groups, work=self.work)

    def _run_packs(self, kernel: Any, lengths: Array, counts: int, *args: Any) -> None:
        """Run a kernel over packs of like lengths, with room for `counts` sums of pairs."""
        scratch = self._scratch(2 + counts, 2 * PACK + 1 if counts else 1)
        shared = scratch, self._spans(), (-lengths).argsort(kind="stable")
        threads.run(kernel, self.groups, *shared, *args, threads=self.groups, work=self.work)

    def _follow_packs(self, kernel: Any, filtered: Filtered, *args: Any) -> None:
        """Run a kernel that reads the forward pass, and whose last argument sums the pairs."""
        lengths = np.where(filtered.in_log_space, 0, self.lengths)
        counts = PACK if len(args[-1]) > self.groups else 1
        self._run_packs(kernel, lengths, counts, self.log_transition, lengths, *filtered[:2], *args)

    def _run_exact(self, kernel: Any, count: int, *args: Any) -> None:
        threads.run(kernel, count, *args, threads=self.groups, work=self.work * _LOG_SPACE_COST)

    def _redo_each(self, kernel: Any, chosen: Array, *args: Any) -> None:
        if len(indices := chosen.nonzero()[0]):
            self._run_exact(kernel, len(indices), indices, self.potentials, *args)

    def _redo_groups(self, kernel: Any, chosen: Array, *args: Any) -> None:
        if np.count_nonzero(chosen):
            self._run_exact(kernel, self.groups, self.groups, self.potentials, chosen, *args)
