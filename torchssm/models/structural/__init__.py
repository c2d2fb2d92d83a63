"""Parts of a linear model that add up with `+`."""

from torchssm.models.structural._component import Component
from torchssm.models.structural._integrated import (
    ConstantAcceleration,
    ConstantVelocity,
    IntegratedWiener,
    Wiener,
)
from torchssm.models.structural._matern import Matern32, Matern52, OrnsteinUhlenbeck
from torchssm.models.structural._model import Structural
from torchssm.models.structural._periodic import Cycle, Seasonal
from torchssm.models.structural._regressions import AR, Regression
from torchssm.models.structural._sde import SDE
from torchssm.models.structural._summand import Block, Contribution
from torchssm.models.structural._trends import Level, Trend

__all__ = [
    "AR",
    "SDE",
    "Block",
    "Component",
    "ConstantAcceleration",
    "ConstantVelocity",
    "Contribution",
    "Cycle",
    "IntegratedWiener",
    "Level",
    "Matern32",
    "Matern52",
    "OrnsteinUhlenbeck",
    "Regression",
    "Seasonal",
    "Structural",
    "Trend",
    "Wiener",
]
