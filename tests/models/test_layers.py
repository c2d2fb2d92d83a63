"""HMM and Kalman layers inside a network: compiled, transformed and under autocast."""

from itertools import cycle

import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, stack_module_state, vmap
from torch.testing import assert_close

from tests.models.families import all_families

FAMILIES = {family.name: family for family in all_families()}
VERBS = ("smooth", "filter", "forward")
LENGTHS = torch.tensor([4, 3])
DISCRETE = ["categorical", "poisson", "bernoulli", "multinomial", "product-table"]
CONTINUOUS = [
    *("gaussian-full", "gaussian-diagonal", "student-t", "mixture-full", "regression-lags"),
    *("neural-inputs", "left-to-right", "driven", "driven-network", "jumps"),
    *("linear-inputs", "linear-stable-diagonal"),
]


class Network(nn.Module):
    """An encoder, a sequence layer, and a head that reads what one verb returns."""

    def __init__(self, family, verb, seed=0):
        super().__init__()
        self.layer, self.verb = family.model(seed), verb
        size, encodes = self.layer.obs_dim, family.name not in DISCRETE
        width = getattr(self.layer, "num_states", None) or self.layer.state_dim
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            self.encoder = nn.Linear(size, size).double() if encodes else nn.Identity()
            self.head = nn.Linear(width, 1, bias=False).double()

    def encode(self, x):
        return self.encoder(x.nan_to_num(0.0)).where(~x.isnan(), torch.nan)

    def forward(self, x, lengths, conditions):
        y = self.encode(x)
        if self.verb == "forward":
            return self.head.weight.sum() * self.layer(y, lengths, **conditions)
        result = getattr(self.layer, self.verb)(y, lengths, **conditions)
        return self.head(result[0]).tanh().sum((-2, -1)) - result.log_likelihood


def setting(name, verb="smooth"):
    network = Network(FAMILIES[name], verb)
    x, conditions = FAMILIES[name].simulate(network.layer, 2, 4)
    x[0, 1, 0] = torch.nan
    return network, x, conditions


def trainable(network):
    return {name: p for name, p in network.named_parameters() if p.requires_grad}


def gradients(network, losses):
    return torch.autograd.grad(losses.sum(), list(trainable(network).values()))


@pytest.mark.parametrize(
    ("name", "verb"),
    [
        ("categorical", "forward"),
        pytest.param("linear-inputs", "filter", marks=pytest.mark.slow),
        pytest.param("gaussian-full", "smooth", marks=pytest.mark.slow),
    ],
)
def test_compiles_to_one_graph_that_keeps_its_checks(name, verb):
    network, x, conditions = setting(name, verb)
    torch.compiler.reset()
    compiled = torch.compile(network, fullgraph=True, backend="aot_eager")
    found, expected = compiled(x, LENGTHS, conditions), network(x, LENGTHS, conditions)
    assert_close(found, expected)
    assert_close(gradients(network, found), gradients(network, expected))
    with pytest.raises(ValueError, match="lengths must be from 1"):
        compiled(x, LENGTHS + 1, conditions)
    if name == "categorical":
        x[1, 2] = 7
        with pytest.raises(ValueError, match="got 7 at sequence 1, step 2"):
            compiled(x, LENGTHS, conditions)


@pytest.mark.parametrize(("name", "verb"), list(zip(DISCRETE + CONTINUOUS, cycle(VERBS))))
def test_vmap_of_grad_gives_each_sequences_gradient(name, verb):
    network, x, conditions = setting(name, verb)

    def loss(parameters, *data):
        return functional_call(network, parameters, data)

    each = vmap(grad(loss), in_dims=(None, 0, 0, 0))(trainable(network), x, LENGTHS, conditions)
    expected = gradients(network, network(x, LENGTHS, conditions)[1])
    assert_close([found[1] for found in each.values()], list(expected))


@pytest.mark.parametrize("name", ["gaussian-full", "categorical", "linear"])
def test_vmap_over_an_ensemble(name):
    _, x, conditions = setting(name)
    members, data = (
        [Network(FAMILIES[name], "filter", seed) for seed in (0, 1)],
        (x, LENGTHS, conditions),
    )
    found = vmap(lambda state: functional_call(members[0], state, data))(
        stack_module_state(members)
    )
    assert_close(found, torch.stack([member(*data) for member in members]))


def test_checks_raise_under_vmap():
    network, x, _ = setting("gaussian-full")
    x[1, 2] = torch.inf
    with pytest.raises(ValueError, match=r"y must be finite.*step 2"):
        vmap(network.layer)(x)


@pytest.mark.parametrize("name", DISCRETE + CONTINUOUS)
def test_autocast_stops_at_the_layer(name):
    network, x, conditions = setting(name)
    network, x = network.float(), x.float()
    with torch.autocast("cpu", torch.bfloat16):
        losses, y = network(x, LENGTHS, conditions), network.encode(x)
        inside = network.layer.smooth(y, LENGTHS, **conditions)
    assert inside.log_likelihood.dtype == torch.float32
    assert_close(inside, network.layer.smooth(y.float(), LENGTHS, **conditions))
    assert all(found.isfinite().all() for found in gradients(network, losses))
