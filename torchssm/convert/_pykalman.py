"""Linear-Gaussian models from pykalman."""

from typing import Any

import numpy as np

from torchssm.convert._peers import classes_from
from torchssm.models import LinearGaussianSSM

# pykalman's name, ours, and the number of axes of one step's value; in pykalman's order.
_FIELDS = (
    ("transition_matrices", "transition", 2),
    ("transition_offsets", "transition_offset", 1),
    ("transition_covariance", "transition_cov", 2),
    ("observation_matrices", "observation", 2),
    ("observation_offsets", "observation_offset", 1),
    ("observation_covariance", "observation_cov", 2),
    ("initial_state_mean", "initial_mean", 1),
    ("initial_state_covariance", "initial_cov", 2),
)
_TRAINED_BY_DEFAULT = (
    "transition_covariance",
    "observation_covariance",
    "initial_state_mean",
    "initial_state_covariance",
)


def from_pykalman(model: Any) -> LinearGaussianSSM:
    """Return a float64 `LinearGaussianSSM` with the values of a pykalman filter.

    What the filter's `em_vars` leaves out of training is frozen. Likelihoods and states agree,
    except at a step with only some coordinates missing: pykalman drops all of it.

    Args:
        model: A `KalmanFilter`, `CholeskyKalmanFilter` or `BiermanKalmanFilter` whose values do
            not vary in time. Those never set take pykalman's defaults.
    """
    if "KalmanFilter" not in classes_from("pykalman", model):
        raise TypeError(
            f"from_pykalman takes an instance of pykalman's linear KalmanFilter, got "
            f"{type(model).__name__}. Write a nonlinear model as a torchssm.StateSpaceModel, and "
            "pass it to torchssm.UnscentedKalmanFilter."
        )
    converted = LinearGaussianSSM.from_parameters(**_values(model))
    trained = _TRAINED_BY_DEFAULT if model.em_vars is None else model.em_vars
    for theirs, ours, _ in _FIELDS:
        if trained != "all" and theirs not in trained:
            converted.freeze(ours)
    return converted


def _values(model: Any) -> dict[str, Any]:
    values = {}
    # The attributes themselves may be None, or numbers that stand for matrices.
    resolved = model._initialize_parameters()  # noqa: SLF001 (pykalman has no public way)
    for (theirs, ours, axes), value in zip(_FIELDS, resolved, strict=True):
        if value.ndim > axes:
            raise ValueError(
                f"{theirs} varies in time, with shape {value.shape}, and a LinearGaussianSSM is "
                "the same at every step. Pass the arrays to torchssm.functional.LinearGaussian "
                "and kalman_smooth, which take a value for each step."
            )
        values[ours] = np.array(value, dtype=np.float64)
    return values
