"""Fitting models to data."""

from torchssm.learning._analysis.ordering import order_states
from torchssm.learning._analysis.selection import Selection, choose_num_states
from torchssm.learning._analysis.standard_errors import standard_errors
from torchssm.learning._fit.fit import FitResult, fit
from torchssm.learning._inla.report import INLAReport
from torchssm.learning._inla.sequential import SequentialINLA
from torchssm.learning._sampling.changepoint import (
    ChangepointPosterior,
    gibbs_changepoint,
    poisson_changepoint,
)
from torchssm.learning._sampling.draws import Draws
from torchssm.learning._sampling.gibbs import gibbs
from torchssm.learning._sampling.importance import WeightedDraws, importance_sample
from torchssm.learning._sampling.metropolis import metropolis
from torchssm.learning._sampling.posterior import LogPosterior
from torchssm.learning._variational.ascent import VariationalResult, variational_bayes

__all__ = [
    "ChangepointPosterior",
    "Draws",
    "FitResult",
    "INLAReport",
    "LogPosterior",
    "Selection",
    "SequentialINLA",
    "VariationalResult",
    "WeightedDraws",
    "choose_num_states",
    "fit",
    "gibbs",
    "gibbs_changepoint",
    "importance_sample",
    "metropolis",
    "order_states",
    "poisson_changepoint",
    "standard_errors",
    "variational_bayes",
]
