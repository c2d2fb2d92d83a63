"""A sum of parts, seen through noise."""

import re
from collections.abc import Container, Sequence
from itertools import accumulate, count
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchssm import functional as F
from torchssm._core import Batch, robust_scale
from torchssm.models._linear.base import KalmanModel, read_out
from torchssm.models._protocol.hooks import verb_scope
from torchssm.models._protocol.prepare import Data
from torchssm.models.structural._continuous_predict import new_steps, signal_at
from torchssm.models.structural._summand import Contribution, Summand
from torchssm.parameters import Positive


class Structural(KalmanModel):
    """Observations that are the sum of some parts and of white noise.

    `Level() + Seasonal(12)` is short for `Structural(Level(), Seasonal(12))`. A part becomes an
    attribute under its keyword, or else under its class's name in snake case: `level`, `seasonal`,
    `seasonal_2`. The state is that of all the parts, in their order.

    Args:
        backend, square_root: Passed to `torchssm.functional`.

    Attributes:
        noise_variance: (D,), of the white noise.
    """

    noise_variance: Any

    def __init__(
        self,
        *parts: Summand,
        backend: str = "auto",
        square_root: bool = False,
        **named: Summand,
    ) -> None:
        members = _checked([*parts, *named.values()])
        state_dim = sum(part.state_dim for part in members)
        super().__init__(state_dim, members[0].obs_dim, backend, square_root)
        self.input_dim = max(part.input_dim for part in members)
        self.noise_variance = Positive(torch.ones(self.obs_dim))
        taken = set(named)
        for part in parts:
            self._attach(name := _free_name(part, taken), part)
            taken.add(name)
        for name, part in named.items():
            self._attach(name, part)
        # A part that is already in float64, or on another device, takes the rest with it.
        tensors = [tensor for part in members for tensor in part.parameters()]
        if tensors:
            self.to(max(tensors, key=Tensor.element_size))

    @property
    def parts(self) -> dict[str, Summand]:
        """The parts by name, in the order of their states."""
        return {name: part for name, part in self.named_children() if isinstance(part, Summand)}

    @property
    def state_slices(self) -> dict[str, slice]:
        """Where each part lies in the state, by name."""
        sizes = {name: part.state_dim for name, part in self.parts.items()}
        stops = zip(sizes, accumulate(sizes.values()), strict=True)
        return {name: slice(stop - sizes[name], stop) for name, stop in stops}

    def __add__(self, other: "Summand | Structural") -> "Structural":
        """Return a model that shares the parts of both, and this one's noise and options."""
        if not isinstance(other, Summand | Structural):
            raise TypeError(
                f"{type(other).__name__} is not a structural part, so it cannot be added. Use the "
                "classes of torchssm.structural, such as structural.AR in place of models.AR."
            )
        return _joined(self, other, like=self)

    def __radd__(self, other: Summand) -> "Structural":
        if not isinstance(other, Summand):
            return NotImplemented
        return _joined(Structural(other), self, like=self)

    def decompose(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
    ) -> dict[str, Contribution]:
        """Return each part's smoothed `.mean` and `.variance` (*batch, T, D), by name.

        The means add up to the data less its noise. The variances do not add up, because the
        parts' errors are correlated.
        """
        batch = self.prepare_batch(y, lengths, inputs, times)
        contributions = {}
        with verb_scope(batch, None, None):
            states, rows = self._smooth_unrounded(batch), self.build_system(batch).observation
            for name, own in self.state_slices.items():
                moments = states.mean[..., own], states.cov[..., own, own]
                contributions[name] = Contribution(*read_out(rows[..., own], *moments))
        return {name: batch.unflatten(value) for name, value in contributions.items()}

    def predict(
        self,
        y: Data,
        new_times: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        new_inputs: Data | None = None,
    ) -> Contribution:
        """Return the `.mean` and `.variance` (*batch, N, D) of the signal, given all the data.

        `new_times` is (N,), (*batch, N) or a list of unequal sequences, past whose ends results
        are 0. They may lie anywhere, in any order. `new_inputs` is (*batch, N, U). For the
        variance of a new observation, add `noise_variance`.
        """
        if times is None:
            raise ValueError("predict needs the times of y too; pass times of shape (*batch, T).")
        batch = self.prepare_batch(y, lengths, inputs, times)
        new = new_steps(batch, new_times, new_inputs, self.input_dim)
        with verb_scope(batch, None, None):
            return batch.unflatten(signal_at(self._states_and_rows, self.parts, batch, new))

    def build_system(self, batch: Batch) -> F.LinearGaussian:
        blocks = [part.block(batch) for part in self.parts.values()]
        means, initial_covs, transitions, covs, rows = zip(*blocks, strict=True)
        return F.LinearGaussian(
            _side_by_side(means),
            _block_diagonal(initial_covs),
            _block_diagonal(transitions),
            _block_diagonal(covs),
            _side_by_side(rows),
            F.Diagonal(self.noise_variance),
        )

    def diffuse_mask(self, batch: Batch) -> Tensor | None:
        mask, level_taken = [], False
        for part in self.parts.values():
            # No data could tell two free constants apart, so all but the first start at 0.
            known = part.obs_dim if part.has_level and level_taken else 0
            mask += [False] * known + [part.diffuse] * (part.state_dim - known)
            level_taken |= part.has_level and part.diffuse
        return torch.tensor(mask, device=batch.y.device) if any(mask) else None

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        parts = list(self.parts.values())
        shares = batch.y.new_ones(len(parts) + 1, 1)
        if attempt:
            shares = (2 * torch.randn_like(shares)).exp()
        noise, *variances = shares / shares.sum() * _change_variance(batch.y) / 2
        self.constrained("noise_variance").update(noise)
        for part, variance in zip(parts, variances, strict=True):
            part.initialize(batch, variance, attempt)

    def _states_and_rows(self, batch: Batch) -> tuple[F.KalmanSmoothed, Tensor | None, Tensor]:
        return *self._smooth_centred(batch), self.build_system(batch).observation

    def _attach(self, name: str, part: Summand) -> None:
        if hasattr(self, name):
            raise ValueError(f"A part cannot be called {name!r}, which the model uses. Rename it.")
        self.add_module(name, part)


def _joined(first: Structural, other: Summand | Structural, like: Structural) -> Structural:
    """Return the sum, with the noise and the options of `like`."""
    parts = first.parts
    added = other.parts if isinstance(other, Structural) else {_free_name(other, parts): other}
    for name, part in added.items():
        parts[_free_name(part, parts) if name in parts else name] = part
    total = Structural(backend=like.backend, square_root=like.square_root, **parts)
    widest = max(total.reference_tensor(), like.reference_tensor(), key=Tensor.element_size)
    total.noise_variance = like.constrained("noise_variance")
    return total.to(widest)


def _checked(parts: list[Summand]) -> list[Summand]:
    if not parts:
        raise ValueError("A structural model needs at least one part, as in Structural(Level()).")
    for part in parts:
        if not isinstance(part, Summand):
            raise TypeError(
                f"Structural takes parts such as Level(), got {type(part).__name__}. Separate "
                "them by commas; a sum of parts is a model already."
            )
    if len(set(parts)) < len(parts):
        raise ValueError("The same part was added twice. Build a second one, and `tie` its values.")
    if len(dims := {part.obs_dim for part in parts}) > 1:
        raise ValueError(f"All parts must have the same dim, got {sorted(dims)}.")
    if len(widths := {part.input_dim for part in parts} - {0}) > 1:
        raise ValueError(f"All parts must have the same input_dim, got {sorted(widths)}.")
    return parts


def _free_name(part: Summand, taken: Container[str]) -> str:
    base = re.sub("(?<=[a-z])(?=[A-Z])", "_", type(part).__name__).lower()
    names = (base if number == 1 else f"{base}_{number}" for number in count(1))
    return next(name for name in names if name not in taken)


def _change_variance(y: Tensor) -> Tensor:
    """(D,): the variance of the change from one observed value of (B, T, D) to the next."""
    gaps_last = y.gather(1, y.isnan().to(torch.uint8).argsort(dim=1, stable=True))
    changes = gaps_last.diff(dim=1, prepend=torch.full_like(y[:, :1], torch.nan))
    return robust_scale(changes).square()


def _side_by_side(blocks: Sequence[Tensor]) -> Tensor:
    shape = torch.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    return torch.cat([block.expand(*shape, -1) for block in blocks], dim=-1)


def _block_diagonal(blocks: Sequence[Tensor]) -> Tensor:
    columns, before, size = [], 0, sum(block.shape[-1] for block in blocks)
    for block in blocks:
        columns.append(pad(block, (0, 0, before, size - before - block.shape[-1])))
        before += block.shape[-1]
    return _side_by_side(columns)
