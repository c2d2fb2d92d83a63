"""Constrained parameters that can be set by value, frozen, tied and given priors."""

from torchssm.parameters._conditional_normal import ConditionalNormal
from torchssm.parameters._constrained import Constrained
from torchssm.parameters._covariance import DiagonalCovariance, FullCovariance, SphericalCovariance
from torchssm.parameters._covariance_base import Covariance
from torchssm.parameters._elementwise import Interval, Positive, Real
from torchssm.parameters._inverse_wishart import InverseWishart
from torchssm.parameters._low_rank import LowRankCovariance
from torchssm.parameters._part import Part, Statistics
from torchssm.parameters._simplex import Simplex

__all__ = [
    "ConditionalNormal",
    "Constrained",
    "Covariance",
    "DiagonalCovariance",
    "FullCovariance",
    "Interval",
    "InverseWishart",
    "LowRankCovariance",
    "Part",
    "Positive",
    "Real",
    "Simplex",
    "SphericalCovariance",
    "Statistics",
]
