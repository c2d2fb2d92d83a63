"""What every sampler returns."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchssm._core import check_memory


class Draws(dict[str, Tensor]):
    """Posterior draws by name, each (chains, draws, ...): the layout that ArviZ reads.

    Attributes:
        stats: What the sampler noted at each draw, in the same layout.
    """

    def __init__(
        self, values: Mapping[str, Tensor], stats: Mapping[str, Tensor] | None = None
    ) -> None:
        super().__init__(values)
        self.stats = dict(stats or {})

    def to_arviz(self) -> Any:
        """Return an `arviz.InferenceData`, with the groups `posterior` and `sample_stats`."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        posterior, stats = (
            {name: value.detach().cpu().numpy() for name, value in group.items()}
            for group in (self, self.stats)
        )
        return arviz.from_dict(posterior=posterior, sample_stats=stats or None)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}: {tuple(value.shape)}" for name, value in self.items())
        return f"Draws({shapes})"


def check_draws(width: int, like: Tensor, **counts: int) -> None:
    """Refuse draws that cannot fit: `width` numbers like `like`, times all the `counts`."""
    check_memory("Sampling", math.prod(counts.values()) * width * like.itemsize, like, **counts)


def collect(
    sweeps: Iterator[dict[str, Tensor]], names: list[str], warmup: int, num_draws: int
) -> Draws:
    """Stack the named values (chains, ...) of the sweeps that follow the warm-up."""
    kept: dict[str, list[Tensor]] = {name: [] for name in names}
    for values in islice(sweeps, warmup, warmup + num_draws):
        for name in names:
            kept[name].append(values[name])
    return Draws({name: torch.stack(draws, dim=1) for name, draws in kept.items()})
