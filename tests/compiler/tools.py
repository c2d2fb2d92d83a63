"""Holding a compiled model against the eager loop."""

from collections import namedtuple
from unittest import mock

import torch
from torch import nn
from torch.distributions import Normal
from torch.testing import assert_close

import torchssm
from torchssm.compiler import _driver, explain
from torchssm.compiler._program import FaultError
from torchssm.filters import StateSpaceEngine

Nothing = namedtuple("Nothing", "steps", defaults=[None])
Applied = namedtuple("Applied", "value log_likelihood")


class Pendulum(torchssm.StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.gravity = nn.Parameter(torch.tensor(9.8))
        self.log_noise = nn.Parameter(torch.tensor(-1.0))
        self.register_buffer("start", torch.tensor([1.0, 0.0]))

    def initial(self):
        return Normal(self.start, 0.3)

    def dynamics(self, x, dt, inputs=None):
        angle, speed = x.split(1, -1)
        pull = self.gravity * angle.sin() + (0 if inputs is None else inputs)
        return Normal(torch.cat([angle + 0.1 * dt * speed, speed - 0.1 * dt * pull], -1), 0.1)

    def emission(self, x, time):
        return Normal(x.sin() + 0.01 * time, self.log_noise.exp())


def messy(size=3, count=7, dtype=torch.float64):
    """Return ragged data for a `Pendulum`, with whole and partial gaps, inputs and times."""
    generator = torch.Generator().manual_seed(0)
    y, inputs, gaps = (
        0.5 * torch.randn(size, count, width, generator=generator, dtype=dtype)
        for width in (2, 1, 1)
    )
    y[0, 1], y[-1, 2, 0], y[-1, 0] = torch.nan, torch.nan, torch.nan
    lengths = (count - 2 * torch.arange(size)) % count + 1
    lengths[0] = count
    times = (0.5 + gaps[..., 0].abs()).double().cumsum(1)
    return {
        "y": y.requires_grad_(),
        "lengths": lengths,
        "inputs": inputs.requires_grad_(),
        "times": times,
    }


class Apply(StateSpaceEngine):
    """Applies a function to each observation (B, D), to try operators one by one."""

    def __init__(self, function, size):
        zeros = torch.zeros(size, dtype=torch.float64)
        model = torchssm.StateSpaceModel(
            lambda: Normal(zeros, 1.0), lambda x: Normal(x, 1.0), lambda x: Normal(x, 1.0)
        )
        super().__init__(model)
        self.function = function

    def step_belief(self, model, belief, frame, noise):
        values = self.function(frame.y[:, 0])
        values = values if isinstance(values, tuple | list) else [values]
        joined = torch.cat([x.reshape(len(frame.y), -1).double() for x in values], 1)
        return Nothing(), Applied(joined, frame.y.new_zeros(len(frame.y)))


def outcome(model, verb, data, also=()):
    """Return a verb's tensors, and the gradients of a fixed random sum of them."""
    result = getattr(model, verb)(**data, seed=0)
    fields = [x for x in (result if isinstance(result, tuple) else [result]) if torch.is_tensor(x)]
    generator = torch.Generator().manual_seed(1)
    loss = sum((x * torch.randn(x.shape, generator=generator).to(x)).sum() for x in fields)
    sources = [*model.parameters(), *data.values(), *also]
    sources = [x for x in sources if torch.is_tensor(x) and x.requires_grad]
    if not loss.requires_grad:
        return fields
    return [*fields, *torch.autograd.grad(loss, sources, materialize_grads=True)]


def assert_compiled_equals_eager(engine, verb, data, tolerance=1e-9, fast=None, also=()):
    """A model that draws is compared with the eager loop on the compiled loop's numbers."""
    fast = fast or torchssm.compile(engine)
    found = outcome(fast, verb, data, also)
    assert explain(fast).startswith("compiled"), explain(fast)
    if engine.is_stochastic:
        with mock.patch.object(_driver, "_run", side_effect=FaultError):
            expected = outcome(fast, verb, data, also)
        assert explain(fast).startswith("eager")
    else:
        expected = outcome(engine, verb, data, also)
    assert_close(found, expected, rtol=tolerance, atol=tolerance)
