"""Torch's random operators in terms of one source of uniform numbers.

A compiled loop computes each such number from its place, so the backward pass need not store it,
and an eager step can be given the very same ones.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchssm._core import OperatorMode, compound_kernel, same_generator, this_thread
from torchssm.compiler._errors import refusal

_GAMMA_TRIES = 8  # Each is accepted at least 19 times in 20.


class Drawing(OperatorMode):
    """Answers random operators. A draw's entries belong, in order, to `num_rows` particles."""

    def __init__(self, num_rows: int) -> None:
        super().__init__()
        self.num_rows, self.num_drawn = num_rows, 0

    def numbers(self, first: int, count: int) -> Tensor:
        """Return each row's uniform numbers (rows, count) in float64, from its `first` on."""
        raise NotImplementedError

    def answer(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        """Run an operator that is not random, nor made of others."""
        return func(*args, **kwargs)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if (compound := compound_kernel(func)) is not None:
            with self:
                return compound(*args, **kwargs)
        if torch.Tag.nondeterministic_seeded in func.tags:
            with self:
                return self._draw(func, args, kwargs)
        return self.answer(func, args, kwargs)

    def _draw(self, func: Any, args: tuple, kwargs: dict[str, Any]) -> Tensor:
        name, generator = func.overloadpacket.__name__, kwargs.get("generator")
        is_ours = generator is None or any(
            same_generator(generator, own) for own in this_thread.generators.values()
        )
        if name not in _DRAWS or not is_ours:
            raise refusal(
                f"A compiled step cannot draw by {func}",
                "Draw from a normal, uniform, gamma, Bernoulli or categorical distribution, with "
                "no generator of your own",
            )
        kind = kwargs.get("dtype") or next((x.dtype for x in args if torch.is_tensor(x)), None)
        given = (x for x in args if x is not None and not isinstance(x, torch.Generator))
        drawn = _DRAWS[name](self, *given)
        if name.endswith("_"):
            return args[0].copy_(drawn)
        return drawn if name == "multinomial" else drawn.to(kind or torch.get_default_dtype())

    def uniform(self, shape: Sequence[int]) -> Tensor:
        return self._next(self._each(shape)).reshape(shape)

    def normal(self, shape: Sequence[int]) -> Tensor:
        """Box and Muller's transform, which gives two for the price of one."""
        count = self._each(shape)
        radius = (-2 * self._next((count + 1) // 2).log()).sqrt()
        angle = math.tau * self._next((count + 1) // 2)
        return torch.cat([radius * angle.cos(), radius * angle.sin()], 1)[:, :count].reshape(shape)

    def gamma(self, concentration: Tensor) -> Tensor:
        """Marsaglia and Tsang's rejection method, with a fixed number of tries."""
        shape, is_small = concentration.shape, concentration < 1
        centre = concentration + is_small - 1 / 3
        drawn = centre
        for _ in range(_GAMMA_TRIES):
            noise = self.normal(shape)
            cube = (1 + noise / (9 * centre).sqrt()) ** 3
            bound = noise * noise / 2 + centre * (1 - cube + cube.log())
            drawn = (centre * cube).where(self.uniform(shape).log() < bound, drawn)
        boost = (self.uniform(shape).log() / concentration).exp().where(is_small, 1.0)
        return (drawn * boost).clamp(min=torch.finfo(concentration.dtype).tiny)

    def categorical(self, weights: Tensor, count: int, replacement: bool = False) -> Tensor:
        if count > 1 and not replacement:
            raise refusal("A compiled step cannot draw without replacement", "Draw with it")
        edges = weights.double().cumsum(-1)
        points = self.uniform((*weights.shape[:-1], count)) * edges[..., -1:]
        return (points[..., None] >= edges[..., None, :-1]).sum(-1)

    def _each(self, shape: Sequence[int]) -> int:
        count, left_over = divmod(math.prod(shape), self.num_rows)
        if left_over:
            raise refusal(
                "A compiled step cannot share a draw among particles or sequences (its shape is "
                f"{tuple(shape)})",
                "Draw for each of them, as torch.randn_like(x) does",
            )
        return count

    def _next(self, count: int) -> Tensor:
        self.num_drawn += count
        return self.numbers(self.num_drawn - count, count)


def _bernoulli(source: Drawing, like: Tensor, p: Any = None) -> Tensor:
    return source.uniform(like.shape) < (like if p is None else p)


def _normal(source: Drawing, mean: Any, std: Any = 1.0, size: Any = None) -> Tensor:
    tensors = [x.shape for x in (mean, std) if torch.is_tensor(x)]
    return mean + std * source.normal(size or max(tensors, key=math.prod))


_DRAWS: dict[str, Callable[..., Tensor]] = {
    "rand": Drawing.uniform,
    "rand_like": lambda source, like: source.uniform(like.shape),
    "uniform_": lambda source, like, low=0.0, high=1.0: (
        low + (high - low) * source.uniform(like.shape)
    ),
    "randn": Drawing.normal,
    "randn_like": lambda source, like: source.normal(like.shape),
    "normal": _normal,
    "normal_": lambda source, like, mean=0.0, std=1.0: _normal(source, mean, std, like.shape),
    "exponential_": lambda source, like, rate=1.0: -source.uniform(like.shape).log() / rate,
    "cauchy_": lambda source, like, median=0.0, scale=1.0: (
        median + scale * (math.pi * (source.uniform(like.shape) - 0.5)).tan()
    ),
    "bernoulli": _bernoulli,
    "bernoulli_": lambda source, like, p=0.5: _bernoulli(source, like, p),
    "multinomial": Drawing.categorical,
    "_standard_gamma": Drawing.gamma,
    "_sample_dirichlet": lambda source, sizes: (parts := source.gamma(sizes)) / parts.sum(-1, True),
}
