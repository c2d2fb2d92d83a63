"""One way to make any computation repeatable, and the source of a step's random numbers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchssm._core.checks import check_count


class Noise:
    """Where a step of a filter gets its random numbers: torch's default generator.

    A step that draws in no other way is a pure function of its arguments. Pass it a subclass to
    record or replay its draws.
    """

    def normal(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
        return torch.randn(shape, dtype=dtype, device=device)

    def uniform(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
        """Draw from [0, 1)."""
        return torch.rand(shape, dtype=dtype, device=device)

    def integers(self, bound: int, shape: Sequence[int], device: torch.device) -> Tensor:
        """Draw from 0, ..., `bound` - 1."""
        return torch.randint(bound, tuple(shape), device=device)

    def sample(self, distribution: Distribution) -> Tensor:
        """Draw from any distribution, reparameterised if it can be."""
        return distribution.rsample() if distribution.has_rsample else distribution.sample()


@contextmanager
def random_scope(
    generator: torch.Generator | None, seed: int | None, device: torch.device
) -> Iterator[None]:
    """Seed torch's default generators for a block, and put them back afterwards.

    `torch.distributions`, dropout and users' own modules take no generator, so this is the only
    way to reach them. With neither a generator nor a seed, the block draws as torch normally does.
    """
    if generator is not None and seed is not None:
        raise ValueError("Both generator and seed were given; pass one of them.")
    if generator is not None:
        if not isinstance(generator, torch.Generator):
            raise TypeError(
                f"generator must be a torch.Generator, got {generator!r}. Pass one, or an integer "
                "as seed."
            )
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
    if seed is None:
        yield
        return
    seed = check_count("seed", seed, least=0)
    accelerators = [] if device.type in ("cpu", "meta") else [device]
    with torch.random.fork_rng(accelerators, device_type=device.type if accelerators else "cpu"):
        torch.default_generator.manual_seed(seed)
        for accelerator in accelerators:
            seeded = torch.Generator(accelerator).manual_seed(seed)
            torch.get_device_module(accelerator).set_rng_state(seeded.get_state(), accelerator)
        yield
