"""One way to make any computation repeatable, and the source of a step's random numbers."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchssm._core.checks import check_count
from torchssm._core.private_draws import PrivateDraws, this_thread
from torchssm._core.torch_private import thread_ids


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
    generator: torch.Generator | None, seed: int | None, device: torch.device, position: int = 0
) -> Iterator[None]:
    """Seed all that a block draws, and leave the draws after it and other threads' as they were.

    That covers `torch.distributions`, dropout and users' own modules, which take no generator.
    With neither a generator nor a seed, the block draws as torch normally does. Each `position`
    in a stream gives a seed other numbers.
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
    if position and generator is None:
        seed = int(np.random.SeedSequence([seed, position]).generate_state(1, np.uint64)[0])
    with _drawing_from([torch.Generator(x).manual_seed(seed) for x in _devices(device)], device):
        yield


def repeating(function: Callable[..., Any], device: torch.device) -> Callable[..., Any]:
    """Make every later call of a function draw the numbers that its first one did."""
    state: list[Tensor] = []

    def run(*args: Any) -> Any:
        if not state and (this_thread.generators or _is_only_thread()):
            state.extend(random_state(device))
            return function(*args)
        if not state:  # Other threads' draws would fall between the function's own.
            with random_scope(None, int(torch.randint(2**62, (), device="cpu")), device):
                return run(*args)
        pairs = zip(_devices(device), state, strict=True)
        with _drawing_from([torch.Generator(x).set_state(saved) for x, saved in pairs], device):
            return function(*args)

    return run


def random_state(device: torch.device) -> list[Tensor]:
    """Return the state of the generator that this thread draws from, on the CPU and the device."""
    own = this_thread.generators
    return [
        own[x.type].get_state() if x.type in own else _default_module(x).get_rng_state(*_named(x))
        for x in _devices(device)
    ]


def set_random_state(state: list[Tensor], device: torch.device) -> None:
    own = this_thread.generators
    for x, saved in zip(_devices(device), state, strict=False):
        if x.type in own:
            own[x.type].set_state(saved)
        else:
            _default_module(x).set_rng_state(saved, *_named(x))


@contextmanager
def _drawing_from(generators: list[torch.Generator], device: torch.device) -> Iterator[None]:
    """Private generators slow every operator, so a lone thread borrows the default ones."""
    outer = this_thread.generators
    if not outer and _is_only_thread():
        before = random_state(device)
        set_random_state([generator.get_state() for generator in generators], device)
        try:
            yield
        finally:
            set_random_state(before, device)
        return
    this_thread.generators = outer | {x.device.type: x for x in generators}
    try:
        with PrivateDraws():
            yield
    finally:
        this_thread.generators = outer


def _is_only_thread() -> bool:
    """Tell whether no other thread runs Python, bar the one that watches tqdm's progress bars."""
    running = thread_ids()
    if len(running) > 1:
        running -= {x.ident for x in threading.enumerate() if type(x).__name__ == "TMonitor"}
    return len(running) == 1


def _devices(device: torch.device) -> list[torch.device]:
    return [torch.device("cpu"), *([] if device.type in ("cpu", "meta") else [device])]


def _default_module(device: torch.device) -> Any:
    return torch if device.type == "cpu" else torch.get_device_module(device)


def _named(device: torch.device) -> tuple[torch.device, ...]:
    """Return the arguments by which that module's functions know the device."""
    return () if device.type == "cpu" else (device,)
