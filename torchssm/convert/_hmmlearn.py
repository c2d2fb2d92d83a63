"""Hidden Markov models from hmmlearn."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchssm import emissions
from torchssm.convert._peers import classes_from, library_of
from torchssm.models import HMM

Values = dict[str, tuple[str, Any]]
"""For each name, the letter that stands for it in hmmlearn's `params`, and its value."""

_STRUCTURES = {"full": "full", "diag": "diagonal", "spherical": "spherical", "tied": "tied"}
_LEAST_RATE = float(np.finfo(np.float32).tiny)  # stays positive after `.float()`


def from_hmmlearn(model: Any) -> HMM:
    """Return a float64 `HMM` with the values, and so the likelihood, of an hmmlearn model.

    What the model's `params` leaves out of training is frozen. Priors are not carried over. A
    Poisson rate of exactly 0 becomes 1e-38, as rates here are positive.

    Args:
        model: A `GaussianHMM`, `GMMHMM`, `CategoricalHMM`, `MultinomialHMM` or `PoissonHMM`,
            fitted or with every value assigned.
    """
    emission, values = _reader(model)(model)
    named = {f"emission.{name}": value for name, value in values.items()}
    named["transitions.initial"] = "s", _fitted(model, "startprob_")
    named["transitions.matrix"] = "t", _fitted(model, "transmat_")
    converted = HMM(emission).double()
    for name, (letter, value) in named.items():
        converted.constrained(name).assign(value, f"The {type(model).__name__}'s {name}")
        if letter not in model.params:
            converted.freeze(name)
    return converted


def _reader(model: Any) -> Callable[[Any], tuple[emissions.Emission, Values]]:
    name = type(model).__name__
    kinds = [kind for kind in classes_from("hmmlearn", model) if kind in _READERS]
    if not kinds:
        raise TypeError(
            f"from_hmmlearn takes an instance of {', '.join(_READERS)}; got {name}. "
            "For another model, build a torchssm.HMM and assign its values."
        )
    # hmmlearn's subclasses define their density under these private names.
    densities = model._compute_likelihood, model._compute_log_likelihood  # noqa: SLF001
    if any(library_of(density) != "hmmlearn" for density in densities):
        raise TypeError(
            f"{name} replaces the density of {kinds[0]}, and code cannot be converted. "
            "Write it as a subclass of torchssm.emissions.Emission."
        )
    return _READERS[kinds[0]]


def _fitted(model: Any, name: str) -> np.ndarray:
    if getattr(model, name, None) is None:
        raise ValueError(
            f"This {type(model).__name__} has no {name.lstrip('_')}. "
            "Fit it, or assign its values, before converting."
        )
    return np.array(getattr(model, name), dtype=np.float64)


def _gaussian(model: Any) -> tuple[emissions.Emission, Values]:
    # The public `covars_` repeats each matrix of a fitted spherical model once for each column.
    mean, cov = _fitted(model, "means_"), _fitted(model, "_covars_")
    structure = _STRUCTURES[model.covariance_type]
    emission = emissions.Gaussian(len(mean), mean.shape[-1], structure)
    return emission, {"mean": ("m", mean), "cov": ("c", _matrices(cov, mean, structure))}


def _mixture(model: Any) -> tuple[emissions.Emission, Values]:
    mean, cov = _fitted(model, "means_"), _fitted(model, "covars_")
    num_states, num_components, dim = mean.shape
    structure = _STRUCTURES[model.covariance_type]
    if structure == "tied":  # hmmlearn ties within each state, and "tied" here spans them all
        structure, cov = "full", cov[:, None].repeat(num_components, axis=1)
    return emissions.GaussianMixture(num_states, dim, num_components, structure), {
        "mean": ("m", mean),
        "cov": ("c", _matrices(cov, mean, structure)),
        "weights": ("w", _fitted(model, "weights_")),
    }


def _matrices(cov: np.ndarray, mean: np.ndarray, structure: str) -> np.ndarray:
    """Spread variances, one for each mean or each of its coordinates, over diagonals."""
    if structure in ("full", "tied"):
        return cov
    return cov.reshape(*mean.shape[:-1], -1, 1) * np.eye(mean.shape[-1])


def _categorical(model: Any) -> tuple[emissions.Emission, Values]:
    probs = _fitted(model, "emissionprob_")
    return emissions.Categorical(len(probs), probs.shape[-1]), {"probs": ("e", probs)}


def _multinomial(model: Any) -> tuple[emissions.Emission, Values]:
    probs = _fitted(model, "emissionprob_")
    totals = [] if model.n_trials is None else np.unique(model.n_trials).tolist()
    num_trials = int(totals[0]) if len(totals) == 1 else None
    return emissions.Multinomial(len(probs), probs.shape[-1], num_trials), {"probs": ("e", probs)}


def _poisson(model: Any) -> tuple[emissions.Emission, Values]:
    rate = _fitted(model, "lambdas_")
    rate[rate == 0] = _LEAST_RATE
    return emissions.Poisson(len(rate), rate.shape[-1]), {"rate": ("l", rate)}


_READERS = {
    "GaussianHMM": _gaussian,
    "GMMHMM": _mixture,
    "CategoricalHMM": _categorical,
    "MultinomialHMM": _multinomial,
    "PoissonHMM": _poisson,
}
