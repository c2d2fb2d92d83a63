"""The name that each class goes by in a file. No name depends on where its class is defined."""

from collections.abc import Iterator
from functools import cache

from torch import distributions, nn

from torchssm import emissions, filters, models, parameters, transitions
from torchssm.models import structural
from torchssm.parameters import ConditionalNormal, Constrained, InverseWishart, Part
from torchssm.parameters.internal import is_library

EXTERNAL = "external."

DISTRIBUTIONS: dict[str, type] = {
    name: cls
    for name in distributions.__all__
    if isinstance(cls := getattr(distributions, name), type)
    and issubclass(cls, distributions.Distribution | distributions.Transform)
} | {"ConditionalNormal": ConditionalNormal, "InverseWishart": InverseWishart}

# An exported class goes by the name that users import it under.
_PACKAGES = {
    "parameters": parameters,
    "emissions": emissions,
    "transitions": transitions,
    "models": models,
    "models.structural": structural,
    "filters": filters,
}

# Every other class that a file may hold. Files keep the right side, so only the left may change.
PRIVATE_NAMES = {
    "Context": "Context",
    "MLP": "MLP",
    "Standardize": "Standardize",
    "Coefficients": "parameters.Coefficients",
    "InvertibleCoefficients": "parameters.InvertibleCoefficients",
    "StableMatrix": "parameters.StableMatrix",
    "StationaryCoefficients": "parameters.StationaryCoefficients",
    "BernoulliHead": "emissions.BernoulliHead",
    "Bounded": "emissions.Bounded",
    "CategoricalHead": "emissions.CategoricalHead",
    "_Classifier": "emissions.Classifier",
    "Intercept": "emissions.Intercept",
    "NormalHead": "emissions.NormalHead",
    "PoissonHead": "emissions.PoissonHead",
    "Probability": "emissions.Probability",
    "Rate": "emissions.Rate",
    "CustomDrive": "transitions.CustomDrive",
    "LinearDrive": "transitions.LinearDrive",
    "_LogitWeights": "transitions.LogitWeights",
    "MLPDrive": "transitions.MLPDrive",
    "_Rates": "transitions.Rates",
    "Additive": "models.Additive",
    "Decoder": "models.Decoder",
    "Encoder": "models.Encoder",
    "_Shifts": "models.Shifts",
    "Stacked": "models.Stacked",
    "Scores": "training.Scores",
    "SequenceTask": "training.SequenceTask",
    "ForecastMetrics": "training.ForecastMetrics",
    "IntervalCoverage": "training.IntervalCoverage",
    "MatchedAccuracy": "training.MatchedAccuracy",
    "NegativeLogLikelihood": "training.NegativeLogLikelihood",
}


def class_name(cls: type) -> str:
    """Name a class, as "emissions.Gaussian"."""
    if not is_library(cls):
        return EXTERNAL + cls.__name__
    if name := _exported().get(cls) or PRIVATE_NAMES.get(cls.__name__):
        return name
    raise TypeError(
        f"A {cls.__name__} is a working part of torchssm that no file can hold. "
        "Save the model that it serves."
    )


def is_exported(cls: type) -> bool:
    return cls in _exported()


def registry() -> dict[str, type[nn.Module]]:
    """Return all that `load` can make: the library's exported parts, and its kinds of parameter."""
    parts = (cls for cls in _exported() if issubclass(cls, Part))
    return {class_name(cls): cls for cls in (*parts, *filter(is_library, family(Constrained)))}


def importable() -> dict[str, type]:
    """Return the exported classes that models are made of, under each of their public paths."""
    kinds = nn.Module, distributions.Distribution
    packages = {f"torchssm.{prefix}": package for prefix, package in _PACKAGES.items()}
    return {
        f"{prefix}.{name}": cls
        for prefix, package in (packages | {"torchssm.structural": structural}).items()
        for name in package.__all__
        if isinstance(cls := getattr(package, name), type) and issubclass(cls, kinds)
    }


def family(cls: type[nn.Module]) -> Iterator[type[nn.Module]]:
    yield cls
    for subclass in cls.__subclasses__():
        yield from family(subclass)


@cache
def _exported() -> dict[type[nn.Module], str]:
    return {
        cls: f"{prefix}.{name}"
        for prefix, package in _PACKAGES.items()
        for name in package.__all__
        if isinstance(cls := getattr(package, name), type) and issubclass(cls, nn.Module)
    }
