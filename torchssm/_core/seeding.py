"""One way to make any computation repeatable."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchssm._core.checks import check_count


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
