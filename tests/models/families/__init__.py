"""The table behind the conformance test. Each module here lists its models in `FAMILIES`."""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass

import pytest
import torch

VERBS = (
    *("forward", "initialize", "filter", "advance", "step", "smooth"),
    *("decode", "impute", "forecast", "sample", "sample_posterior"),
)
# Every row answers every verb in the quick tier. Only these meet all the other checks there.
QUICK = (
    *("gaussian-full", "categorical", "poisson", "regression-lags", "driven", "markov-chain"),
    *("factorial", "switching-hmm", "semi-markov-poisson", "classifier", "object-counter"),
    *("linear-inputs", "linear-diffuse", "structural", "arma", "bayesian-regression"),
    *("switching-lds", "neural-kalman", "extended", "ensemble", "volatility"),
)


@dataclass(frozen=True)
class Family:
    name: str
    make: Callable  # returns a new, unfitted model
    timed: bool = False  # needs `times`
    lacks: tuple[str, ...] = ()  # verbs that must raise NotImplementedError
    truth: Callable | None = None  # sets clear-cut values on a new model, for recovery
    data: Callable | None = None  # (model, (B, T), generator) -> y, for a model that cannot sample
    tolerance: float = 0.0  # how far two runs of a stochastic model may differ
    shortest: int = 1  # the steps that it takes to identify a diffuse start
    slow: bool = False  # loops over time in Python, so it is fitted only briefly
    bound: bool = False  # scores whole sequences by a bound, which is no sum over steps

    @property
    def verbs(self):
        """Those that it answers. A diffuse start cannot be sampled."""
        refused = self.lacks + (("sample",) if self.shortest > 1 else ())
        return [verb for verb in VERBS if verb not in refused]

    def new(self, seed=0):
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            return self.make().double()

    def model(self, seed=0):
        """A model in float64 with generic values: no symmetry hides a transposed axis."""
        model, generator = self.new(seed), torch.Generator().manual_seed(seed)
        with torch.no_grad():
            for parameter in model.parameters():
                if parameter.requires_grad:
                    parameter += 0.2 * torch.randn(parameter.shape, generator=generator)
        return model.eval()

    def instance_to_load_into(self):
        """A new model if this one holds code from outside the library, and otherwise None."""
        model = self.make()
        homes = {type(module).__module__.partition(".")[0] for module in model.modules()}
        return model if homes - {"torch", "torchssm"} else None

    def simulate(self, model, size, num_steps, seed=0):
        """Return `y` and the other keyword arguments of a verb."""
        generator = torch.Generator().manual_seed(seed)
        shape, conditions = (size, num_steps), {}
        if model.input_dim:
            conditions["inputs"] = torch.randn(
                *shape, model.input_dim, generator=generator
            ).double()
        if self.timed:
            conditions["times"] = (2 * torch.rand(shape, generator=generator).double()).cumsum(1)
        if self.data:
            return self.data(model, shape, generator), conditions
        count = None if conditions else size
        y = model.sample(num_steps, **conditions, num_samples=count, seed=seed).y
        return y.detach().double(), conditions


def all_families():
    modules = (
        importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)
    )
    return [family for module in modules for family in module.FAMILIES]


def over(families, quick=QUICK):
    """Run a test on each family, as a slow test unless `quick` names it."""
    rows = [
        pytest.param(family, id=family.name, marks=() if family.name in quick else pytest.mark.slow)
        for family in families
    ]
    return pytest.mark.parametrize("family", rows)
